"""The lines that hand link weights to R, Stata and SAS, for a data set `linked` to which they have been joined."""

import re
from collections.abc import Mapping
from typing import Any

from linkspark.linkage.weights.variables import WEIGHT

Facts = Mapping[str, Any]


def usage(facts: Facts) -> dict[str, str]:
    """By the program's name."""
    if replicates := facts["replicates"]:
        return {"R": _r(replicates), "Stata": _stata(replicates), "SAS": _sas(replicates)}
    cluster, strata = (_plain_name(facts["settings"][role], role) for role in ("cluster", "strata"))
    r_strata = f", strata = ~{strata}, nest = TRUE" if strata else ""
    sas = [f"strata {strata};"] * bool(strata) + [f"cluster {cluster};"] * bool(cluster)
    return {
        "R": f"design <- svydesign(ids = ~{cluster or 1}{r_strata}, weights = ~{WEIGHT}, data = linked)",
        "Stata": f"svyset {cluster or '_n'} [pweight={WEIGHT}]" + (f", strata({strata})" if strata else ""),
        "SAS": "\n  ".join(["proc surveyreg data=linked;", *sas, f"weight {WEIGHT};"]),
    }


def _plain_name(column: str | None, role: str) -> str | None:
    """These lines will be run, so a name that is not plain gives way to its role's."""
    return column and (column if re.fullmatch(r"[A-Za-z]\w*", column, re.ASCII) else role)


def _scales(replicates: Facts, between: str) -> str:
    scales = [f"{scale:.10g}" for scale in replicates["scales"]]
    return scales[0] if len(set(scales)) == 1 else between.join(scales)


def _r(replicates: Facts) -> str:
    if replicates["fay"]:
        kind = f'type = "Fay", rho = {replicates["fay"]}'
    else:
        kind = f'type = "other", scale = 1, rscales = rep_len(c({_scales(replicates, ", ")}), {replicates["count"]})'
    return (
        f'design <- svrepdesign(data = linked, weights = ~{WEIGHT}, repweights = "^{WEIGHT}_[0-9]+$",\n'
        f"                      {kind}, mse = {'FALSE' if replicates['around_mean'] else 'TRUE'})\n"
        f"design$degf <- {replicates['degrees_of_freedom']}"
    )


def _columns(replicates: Facts) -> str:
    return f"{WEIGHT}_1-{WEIGHT}_{replicates['count']}"


def _stata(replicates: Facts) -> str:
    if replicates["fay"]:
        kind = f"brrweight({_columns(replicates)}) vce(brr) fay({replicates['fay']})"
    else:
        kind = f"jkrweight({_columns(replicates)}, multiplier({_scales(replicates, ' ')})) vce(jackknife)"
    centre = "" if replicates["around_mean"] else " mse"
    return f"svyset [pweight={WEIGHT}], {kind}{centre} dof({replicates['degrees_of_freedom']})"


def _sas(replicates: Facts) -> str:
    method, scales = f"brr(fay={replicates['fay']})", ""
    if not replicates["fay"]:
        method, scales = "jackknife", f" jkcoefs={_scales(replicates, ' ')}"
    return (
        f"proc surveyreg data=linked varmethod={method};\n  weight {WEIGHT};\n"
        f"  repweights {_columns(replicates)} / df={replicates['degrees_of_freedom']}{scales};"
    )
