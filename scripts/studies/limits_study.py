"""Moves each threshold of `linkspark.limits` down and up, and counts the recommendations on real files that change.

python scripts/studies/limits_study.py [--files ten,more] [--rows 5000] [--each]

A change is for the better or the worse if it moves the distance by more than half a standard error.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from types import ModuleType
from unittest import mock

import pandas as pd
from real_files import distance, files_named, generator, linked_file, real_file, sources, with_knowledge
from real_linkages import SEVEN, real_linkage

import linkspark
from linkspark import limits
from linkspark.advice import steps
from linkspark.advice.knowledge import Knowledge

MOVES = {
    "LEAST_ALLOWED": (0.5, 1.0),
    "LEAST_ALLOWED_OF_NEIGHBOURS": (0.5, 0.95),
    "BOUND_LEVEL": (1e-6, 0.05),
    "AUDIT_LEVEL": (1e-5, 0.1),
    "MOSTLY_SHARED": (0.0, 1.0),
    "SHIFT_THAT_MATTERS": (0.0, 4.0),
    "EVIDENT_BY_SAFE_MATCHES": (1.5, 3.5),
    "GROUPS_DIFFER_BY": (0.0, 0.05),
    "HINTED": (-9.0, 3.5),
    "BEYOND_CHANCE": (2.0, 5.0),
    "RELATED_FROM": (1.0, 1.3),
    "NO_ASSOCIATION": (1e-6, 0.05),
    "SMALL_BLOCK": (2, 16),
    "NEXT_TO_NONE": (0.0, 0.05),
    "STRONG_SHARE": (0.0, 0.4),
    "PLATEAU": (0.0, 9.0),
    "LEAST_IN_A_CORNER": (0, 33),
    "MISFIT": (2.5, 6.0),
    "LEVEL": (0.001, 0.05),
    "LEVEL_IF_SHARPER": (1e-6, 0.01),
    "BEATS_REFERENCE": (0.7, 0.97),
    "BEATS_EQUAL": (0.9, 1.0),
    "SHIFT_OVER_NOISE": (0.0, 6.0),
    "WORTH_TRIMMING": (0.0, 0.2),
}
_DESIGNS = [
    *[(blocks, links, "nothing") for blocks in ("none", "fine", "random") for links in ("clean", "15%")],
    *[(blocks, "shuffled", known) for blocks in ("fine", "random") for known in ("nothing", "ties")],
    *[(blocks, "15%", "rate") for blocks in ("none", "fine", "random")],
    *[("fine", links, "safe") for links in ("clean", "15%")],
]
_QUICK = {"records": False, "sensitivity": False, "prefactor": 0.3}
Case = tuple[str, pd.DataFrame, str, dict, linkspark.MethodResult]
"""Its name, the linked file, the formula, the settings, and the fit with every link right."""


def _cases(files: list[str], rows: int) -> Iterator[Case]:
    for name in SEVEN:
        real = real_linkage(name)
        audited, formula = real.audited(generator(name)), f"y ~ {real.terms}"
        for copies in ("", ", no copies"):
            frame = audited.filter(regex="^(?!.*_response)") if copies else audited
            for known in ({"mismatch_rate": real.rate}, {"audit": "checked"}):
                yield f"{name}, {[*known]}{copies}", frame, formula, known | {"family": real.family}, real.target()
    for name in files:
        file = real_file(name)
        frame = file.frame.sample(min(rows, len(file.frame)), random_state=0).reset_index(drop=True)
        target = file.target(frame)
        for blocks, links, known in _DESIGNS:
            rng = generator(name, blocks, links)
            block = file.blocks(blocks, rng, frame)
            linked, told = with_knowledge(rng, linked_file(frame, block, sources(rng, block, links)), known)
            settings = file.settings | told | {"block_by": None if blocks == "none" else "block"}
            yield f"{name}, {blocks}, {links}, {known}", linked, f"y ~ {file.terms}", settings, target


class _Watched(ModuleType):
    read: set[str] = set()  # noqa: RUF012

    def __getattribute__(self, name: str) -> object:
        _Watched.read.add(name)
        return super().__getattribute__(name)


def _outline(known: Knowledge) -> tuple:
    rate = known.rate and (known.rate.source, round(known.rate.share, 3), known.rate.by_decoys)
    return rate, known.is_given, known.partners_are_alike, known.blocks.mates_are_unrelated, known.totals_are_fair


def _changes(case: Case) -> Iterator[dict]:
    """Only where a move changes what is known, or the choice among the same fits, is the file fitted again."""
    name, frame, formula, settings, target = case

    def outcome() -> tuple[str, float]:
        result = linkspark.fit(frame, formula, **settings | _QUICK)
        return result.recommended, distance(result[result.recommended], target)

    _Watched.read.clear()
    with mock.patch.object(steps, "finish", wraps=steps.finish) as finish:
        method, before = outcome()
    begun, read = finish.call_args.args[0], _Watched.read & MOVES.keys()
    if begun.known is None:
        return
    analysis, suite = begun.suite.analysis, begun.suite
    _Watched.read.clear()
    known = _outline(steps.gather_knowledge(replace(analysis), False))
    for_knowledge = set(_Watched.read)
    for limit, value in [(moved, to) for moved in sorted(read) for to in MOVES[moved]]:
        with mock.patch.object(limits, limit, value):
            differs = limit in for_knowledge and _outline(steps.gather_knowledge(replace(analysis), False)) != known
            differs = differs or steps.recommend(suite, begun.chosen, begun.known, True).method != method
            other, after = outcome() if differs or limit == "WORTH_TRIMMING" else (method, before)
        if other != method or abs(after - before) > 0.05:
            yield {"limit": limit, "at": value, "case": name, "from": method, "to": other, "change": after - before}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", default="ten,more")
    parser.add_argument("--rows", type=int, default=5_000)
    parser.add_argument("--each", action="store_true", help="print a line for each change")
    options = parser.parse_args()
    limits.__class__, found, cases = _Watched, [], 0
    for case in _cases(files_named(options.files), options.rows):
        cases += 1
        for change in _changes(case):
            found.append(change)
            if options.each:
                print(change, flush=True)
    print(f"Of {cases} cases: changed, better, worse, and the worst change")
    for limit, values in MOVES.items():
        for value in values:
            moved = pd.Series([one["change"] for one in found if (one["limit"], one["at"]) == (limit, value)])
            counts = f"{len(moved):3} {(moved < -0.5).sum():3} {(moved > 0.5).sum():3} {max(moved, default=0):6.1f}"
            print(f"{limit:24} {getattr(limits, limit):6} -> {value:<6} {counts}")


if __name__ == "__main__":
    main()
