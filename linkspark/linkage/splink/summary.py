"""What became of the responses and the pairs."""

from linkspark.frozen import frozen

_OVERSTATED_BY, _OVERSTATED_POINTS = 1.15, 0.005
"""By this factor, and by this share of the links. Less would not move a correction."""
DOUBT_ADVICE = (
    "A correction that goes by them will go too far. If no covariate record has two responses, set one_to_one in "
    "from_splink; otherwise check some links and give them as audit."
)


@frozen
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
    expected_wrong_rescaled: float | None = None
    """Without `one_to_one`: the same as `expected_wrong`, once the odds allow for how many responses have a partner."""

    @property
    def doubt_overstated(self) -> bool:
        rescaled = self.expected_wrong_rescaled
        return rescaled is not None and self.expected_wrong > max(
            _OVERSTATED_BY * rescaled, rescaled + _OVERSTATED_POINTS * self.linked
        )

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
        if self.doubt_overstated:
            warnings.append(
                f"Splink's probabilities overstate doubt: by them {self.expected_wrong / self.linked:.1%} of the links "
                f"are wrong, but as little as {(self.expected_wrong_rescaled or 0) / self.linked:.1%} once they allow "
                f"for how many responses have a partner. {DOUBT_ADVICE}"
            )
        for file, names in self.renamed.items():
            if names:
                listed = ", ".join(f"{old!r} is now {new!r}" for old, new in names.items())
                warnings.append(f"Of the {file}' columns, {listed}.")
        return warnings
