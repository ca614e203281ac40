"""The default job on real files enlarged by resampling: its short cuts against the exact fits.

Usage: large_files_study.py [NAME ...] [--rows N]
"""

import argparse
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from real_files import TEN, generator, linked_file, real_file, sources
from survival_study import COHORTS, cohort

import linkspark
from linkspark.inference import anchored
from linkspark.methods import pilot
from linkspark.methods.survival_mixture import estimator as mixture
from linkspark.models.survival.cox import estimator as cox
from linkspark.models.survival.methods import fitting

_THRESHOLDS = [
    (anchored, "LEAST_ROWS"),
    (pilot, "LEAST_ROWS"),
    (mixture, "_MANY_ROWS"),
    (cox, "MANY_ROWS"),
    (fitting, "MANY_ROWS"),
]
"""The sizes from which a fit takes short cuts."""
_CASES = [("15%", True), ("15%", False), ("clean", False)]
"""The links, and whether their rate is given. The files take these in turn."""
NAMES = [*TEN, "flchain", "rotterdam", "nafld"]


def job(name: str, rows: int, links: str, has_rate: bool) -> partial:
    rng = generator(name, rows)
    frame = cohort(name) if name in COHORTS else real_file(name).frame
    frame = frame.iloc[rng.integers(len(frame), size=rows)].reset_index(drop=True)
    block = rng.permutation(np.repeat(np.arange(rows), rng.integers(1, 5, rows))[:rows])
    source = sources(rng, block, links)
    known = {"block_by": "block", "id": "id", "quiet": True}
    if has_rate:
        known["mismatch_rate"] = np.mean((source != np.arange(rows))[np.bincount(block)[block] > 1])
    if name not in COHORTS:
        return partial(real_file(name).fit, linked_file(frame, block, source), **known)
    brought = {column: frame[f"true_{column}"].to_numpy()[source] for column in ("time", "event")}
    linked = frame.assign(id=np.arange(rows), block=block, **brought)
    return partial(linkspark.fit, linked, f"Surv(time, event) ~ {COHORTS[name]['terms']}", family="cox", **known)


def gaps(exact: linkspark.Result, quick: linkspark.Result) -> list[float]:
    """The largest: of estimates in standard errors, and of standard errors as shares; then the same for the curve."""
    details = quick.to_dict()["methods"]
    on_file = [name for name in exact if exact[name].converged and "sample_rows" not in details[name]]
    fits = [(exact[name].params, exact[name].bse, quick[name].params, quick[name].bse) for name in on_file]
    left, right = exact.sensitivity().dropna(subset="estimate"), quick.sensitivity()
    curve = [(left.estimate, left.std_error, right.estimate[left.index], right.std_error[left.index])]
    found = []
    for group in (fits, curve):
        estimates, errors, quick_estimates, quick_errors = map(np.concatenate, zip(*group, strict=True))
        found += [np.max(abs(quick_estimates - estimates) / errors), np.max(abs(quick_errors / errors - 1))]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--rows", type=int, default=600_000)
    options = parser.parse_args()
    print("| file | links | rate given | recommended | estimates | errors | curve | its errors | flags that differ |")
    for name in options.names:
        links, has_rate = _CASES[NAMES.index(name) % len(_CASES)]
        fit = job(name, options.rows, links, has_rate)
        quick = fit()
        with ExitStack() as stack:
            for module, threshold in _THRESHOLDS:
                stack.enter_context(mock.patch.object(module, threshold, np.inf))
            exact = fit()
        flags = [result.records().sort_values("id")["flagged"].to_numpy() for result in (exact, quick)]
        recommended = " against ".join(dict.fromkeys([quick.recommended, exact.recommended]))
        figures = " | ".join(f"{gap:.4f}" for gap in gaps(exact, quick))
        differ = f"{np.sum(flags[0] != flags[1])} of {flags[0].sum()}"
        print(f"| {name} | {links} | {has_rate} | {recommended} | {figures} | {differ} |", flush=True)


if __name__ == "__main__":
    main()
