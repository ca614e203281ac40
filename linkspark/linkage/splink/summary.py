"""What became of the responses and the pairs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LinkageSummary:
    responses_dataset: str
    covariates_dataset: str
    responses: int
    """The sum of the next three."""
    linked: int
    without_candidate: int
    below_threshold: int
    expected_wrong: float
    """Of the links, by their own probabilities."""
    pairs_read: int
    pairs_of_other_datasets: int
    """Pairs within one data set, or with a third."""
    pairs_of_other_responses: int
    """Pairs whose response is not in the file."""
    pairs_repeated: int
    renamed: dict[str, dict[str, str]]
    """By file: the columns whose names clashed, and their new names."""

    def outcome(self) -> str:
        return (
            f"Linked {self.linked:,} of {self.responses:,} responses ({self.responses_dataset!r}) to covariates "
            f"({self.covariates_dataset!r}). By their probabilities, {self.expected_wrong / self.linked:.1%} of the "
            "links are wrong."
        )

    def warnings(self) -> list[str]:
        left_out = {
            "responses have no candidate, and are left out.": self.without_candidate,
            "responses have no link that reaches the threshold, and are left out.": self.below_threshold,
            "pairs are within one data set, or with a third, and were not used.": self.pairs_of_other_datasets,
            "pairs are of records that are not in the responses.": self.pairs_of_other_responses,
            "pairs repeat another, and were not used.": self.pairs_repeated,
        }
        warnings = [f"{count:,} {what}" for what, count in left_out.items() if count]
        for file, names in self.renamed.items():
            if names:
                listed = ", ".join(f"{old!r} is now {new!r}" for old, new in names.items())
                warnings.append(f"Of the {file}' columns, {listed}.")
        return warnings
