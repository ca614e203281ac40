"""Everything that a formula may call. Formulas are stored in model files, so nothing else may be reachable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from linkspark.formula.transforms import STATEFUL
from linkspark.frozen import frozen


@frozen
class Elementwise:
    compute: Callable[..., Any]
    arguments: int = 1
    """Exactly this many, since NumPy takes one more as an array to overwrite."""


@frozen
class ResponseForm:
    """A left side of several columns."""

    parts: tuple[str, ...]
    """What each argument is."""
    families: tuple[str, ...]
    longer: tuple[str, ...] = ()
    """The same, where there is one argument more."""


_AS_IN_NUMPY = "log log2 log10 log1p exp exp2 expm1 sqrt abs square sin cos tan tanh floor ceil round sign"
ELEMENTWISE = {
    **{name: Elementwise(getattr(np, name)) for name in _AS_IN_NUMPY.split()},
    "minimum": Elementwise(np.minimum, 2),
    "maximum": Elementwise(np.maximum, 2),
    "power": Elementwise(np.float_power, 2),
    "where": Elementwise(np.where, 3),
    "clip": Elementwise(np.clip, 3),
    "as.numeric": Elementwise(np.positive),
    "as.integer": Elementwise(np.trunc),
    "as.Date": Elementwise(np.floor),
    "is.na": Elementwise(pd.isna),
}

SYNONYMS = {"as.factor": "factor", "ifelse": "where", "pmin": "minimum", "pmax": "maximum", "ceiling": "ceil"}

_CODINGS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
CONTRASTS = {
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CODINGS},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
}

CATEGORY_WRAPPERS = ("C", "factor", "relevel")
"""They leave values as they are, and say how to order and code them. One may hold another, or `cut`."""
CATEGORY_MAKERS = (*CATEGORY_WRAPPERS, "cut")

SPECIAL_TERMS = {"offset": "number", "strata": "category", "cluster": "category"}
"""Terms of the right side that give no column of the design, and how each reads an argument that is a bare column."""

RESPONSE_FORMS = {
    "cbind": ResponseForm(parts=("successes", "failures"), families=("binomial",)),
    "Surv": ResponseForm(parts=("time", "event"), families=("cox", "weibull"), longer=("entry", "time", "event")),
}

OUTERMOST = (
    *CATEGORY_MAKERS,
    *SPECIAL_TERMS,
    *RESPONSE_FORMS,
    *(name for name, transform in STATEFUL.items() if transform.several_columns),
)
"""These give something other than one number for each row, so no arithmetic can take them."""

FUNCTIONS = sorted({"I", "Q", *ELEMENTWISE, *SYNONYMS, *CONTRASTS, *STATEFUL, *OUTERMOST})


def exact_arguments(name: str, given: int = 0) -> int | None:
    """How many arguments a function takes, if all are data. The others take data first, and then options."""
    if name in ELEMENTWISE:
        return ELEMENTWISE[name].arguments
    if name in RESPONSE_FORMS:
        form = RESPONSE_FORMS[name]
        return len(form.longer if given == len(form.longer) > 0 else form.parts)
    if name == "strata":
        return max(given, 1)
    return 1 if name == "I" or name in SPECIAL_TERMS else None
