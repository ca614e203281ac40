"""What the report reads. It stands below `results`, so it states what it needs of a method's estimates."""

from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd

Model = Mapping[str, Any]
"""The content of `model.json`."""


class Estimates(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def params(self) -> pd.Series: ...

    @property
    def bse(self) -> pd.Series: ...

    @property
    def converged(self) -> bool: ...

    @property
    def passes(self) -> int: ...

    @property
    def warnings(self) -> list[str]: ...

    def critical_value(self, alpha: float = 0.05) -> float: ...

    def table(self) -> pd.DataFrame: ...


def led_by(methods: Mapping[str, Estimates], *leading: str) -> dict[str, Estimates]:
    return {name: methods[name] for name in (*leading, *methods) if name in methods}
