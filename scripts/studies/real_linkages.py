"""The seven real Splink linkages of the reference data, with their truth. For the studies and their tests."""

import tomllib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from real_files import REFERENCE_DATA, distance

import linkspark

_FOLDER = REFERENCE_DATA / "linkages"
_LISTED = tomllib.loads((_FOLDER / "linkages.toml").read_text()) if _FOLDER.is_dir() else {}
SEVEN = list(_LISTED)
"""Empty where the reference data are absent."""


@dataclass(frozen=True)
class RealLinkage:
    name: str
    terms: str
    family: str
    linked: pd.DataFrame
    """Each response `y` with its best candidate, `match_probability`, and whether the link is `wrong`."""
    pairs: pd.DataFrame
    register: pd.DataFrame
    truth: pd.DataFrame
    """The same responses in the same order, each with its own covariates."""

    @classmethod
    def of(
        cls, name: str, terms: str, family: str, files: dict[str, pd.DataFrame], one_to_one: bool = False
    ) -> "RealLinkage":
        """`files` are the predictions, responses, covariates and truth."""
        sides = (files[part] for part in ("predictions", "responses", "covariates"))
        linked, pairs = linkspark.from_splink(*sides, one_to_one=one_to_one, return_pairs=True)
        truth = files["truth"].set_index("unique_id").loc[linked["unique_id"]].reset_index()
        linked["wrong"] = linked["unique_id_covariate"].to_numpy() != truth["true_partner"].to_numpy()
        return cls(name, terms, family, linked, pairs, files["covariates"], truth)

    @property
    def rate(self) -> float:
        return float(self.linked["wrong"].mean())

    @property
    def linked_on(self) -> list[str]:
        """What the linker saw, and ethnicity, which surnames carry."""
        return [column for column in ("sex", "yob", "area", "eth") if column in self.linked]

    @property
    def with_pairs(self) -> dict[str, object]:
        """The settings that give the runners-up."""
        return {"pairs": self.pairs, "register": self.register}

    def audited(self, rng: np.random.Generator, size: int = 1_000) -> pd.DataFrame:
        """The linked file with the column `checked`, for `audit`."""
        chosen = rng.permutation(len(self.linked)) < size
        return self.linked.assign(checked=np.where(chosen, ~self.linked["wrong"], np.nan))

    def fit(self, frame: pd.DataFrame | None = None, **settings: object) -> linkspark.Result:
        quick = {"family": self.family, "id": "unique_id", "records": False, "sensitivity": False}
        return linkspark.fit(self.linked if frame is None else frame, f"y ~ {self.terms}", **quick | settings)

    def plain(self, frame: pd.DataFrame | None = None) -> linkspark.MethodResult:
        return self.fit(frame, methods="naive")["naive"]

    def target(self) -> linkspark.MethodResult:
        """The fit with every link right."""
        return self.plain(self.truth)

    def distance(self, fitted: linkspark.MethodResult) -> float:
        return distance(fitted, self.target())


@cache
def real_linkage(name: str, one_to_one: bool = False) -> RealLinkage:
    parts = ("predictions", "responses", "covariates", "truth")
    files = {part: pd.read_parquet(_FOLDER / name / f"{part}.parquet") for part in parts}
    return RealLinkage.of(name, _LISTED[name]["terms"], _LISTED[name]["family"], files, one_to_one)


def harmed(corrected: float, plain: float) -> bool:
    """Of two distances."""
    return corrected > 1.1 * plain + 0.5
