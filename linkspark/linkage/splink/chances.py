"""From Splink's odds, which weigh each pair alone, to the chance that a candidate is the response's partner.

A response has at most one partner, so a candidate with odds o has the chance o/(1 + Σo), summed over the
response's candidates. What is left of 1 is the chance that none is the partner.

If a covariate record also has at most one response, two more things follow. A candidate is less likely when
other responses claim it, which belief propagation allows for. And a pair whose records are both still free is
more likely than Splink's prior says, since that prior is spread over all pairs of records: the odds rise by
1/((share of responses without a partner) × (share of covariate records without one)).
"""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from linkspark.arrays import Array
from linkspark.engine.bags import Bag
from linkspark.engine.segments import Segments
from linkspark.engine.selection import Counts
from linkspark.engine.stats import Stats
from linkspark.frozen import frozen
from linkspark.linkage.splink.predictions import COVARIATE, ODDS, RESPONSE
from linkspark.prepare.blocks.meeting import gather
from linkspark.read.values import plain

CHANCE, IS_BEST = "§chance", "§is_best"
_FREE, _CLAIM = "§free", "§claim"
"""The chance that no other response has the candidate; and the odds that this response would take it."""
_ROUNDS = 2
"""Of belief propagation, at two shuffles each. On a real linkage, more changed the share wrong by under 0.1 point."""
_STEPS_A_DOUBLING = 64
"""How finely responses are tallied by their total odds."""
_MOST_ITERATIONS, _TOLERANCE = 1000, 1e-9


@frozen
class FileSizes:
    responses: int
    covariates: int


def by_response(pairs: Bag[pa.Table], buckets: int) -> Bag[pa.Table]:
    """Each response's pairs in one table. A pair that is listed twice counts once, at its higher odds."""

    def distinct(table: pa.Table) -> pa.Table:
        table = table.group_by([RESPONSE, COVARIATE], use_threads=False).aggregate([(ODDS, "max")])
        table = table.select([RESPONSE, COVARIATE, f"{ODDS}_max"]).rename_columns([RESPONSE, COVARIATE, ODDS])
        return table.append_column(_FREE, pa.array(np.ones(len(table))))

    return gather(RESPONSE, buckets, pairs).map(distinct).keep()


def with_chances(pairs: Bag[pa.Table], buckets: int, one_to_one: FileSizes | None) -> Bag[pa.Table]:
    """The pairs of `by_response` with their chances, and each response's best marked."""
    lift = 1.0
    for _ in range(_ROUNDS if one_to_one else 0):
        assert one_to_one
        claimed = gather(COVARIATE, buckets, pairs.map(partial(_with_claims, lift)))
        pairs = gather(RESPONSE, buckets, claimed.map(_with_freedom)).keep()
        lift = _lift(pairs.sum(_tally_total_odds)["totals"], astuple(one_to_one))
    return pairs.map(partial(_with_chance, lift))


def lift_for_partners(pairs: Bag[pa.Table], responses: int) -> float:
    """The part of the factor on the odds that holds whether or not a covariate record can have two responses."""
    return _lift(pairs.sum(_tally_odds)["totals"], [responses])


def lifted_chances(pairs: pa.Table, lift: float) -> Array:
    """Of each response's best candidate, had the odds been this much higher."""
    pairs, odds, responses = _ranked(pairs, RESPONSE, COVARIATE, pairs[ODDS].to_numpy())
    return np.asarray(lift * odds[responses.starts] / (1 + lift * responses.sum(odds)))


def _ranked(pairs: pa.Table, key: str, other: str, strength: Array) -> tuple[pa.Table, Array, Segments]:
    """Grouped by `key`, strongest first. Ties go to the other record's lowest id: the shortest, then as text."""
    keys = pa.table([pairs[key], -strength, pc.utf8_length(pairs[other]), pairs[other]], list("abcd"))
    order = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    pairs = pairs.take(order)
    return pairs, strength[order], Segments.of_runs(plain(pairs[key]).dictionary_encode().indices.to_numpy())


def _by_open_odds(pairs: pa.Table) -> tuple[pa.Table, Array, Segments]:
    return _ranked(pairs, RESPONSE, COVARIATE, pairs[ODDS].to_numpy() * pairs[_FREE].to_numpy())


def _sum_of_rivals(strength: Array, groups: Segments) -> Array:
    """The strongest may dwarf its rivals, so that taking it from the total would leave only rounding error."""
    lesser = strength.copy()
    lesser[groups.starts] = 0
    rivals = groups.spread(groups.sum(strength)) - strength
    rivals[groups.starts] = groups.sum(lesser)
    return rivals


def _with_claims(lift: float, pairs: pa.Table) -> pa.Table:
    pairs, open_odds, responses = _by_open_odds(pairs)
    claim = lift * pairs[ODDS].to_numpy() / (1 + lift * _sum_of_rivals(open_odds, responses))
    return pairs.drop_columns(_FREE).append_column(_CLAIM, pa.array(claim))


def _with_freedom(pairs: pa.Table) -> pa.Table:
    pairs, claim, covariates = _ranked(pairs, COVARIATE, RESPONSE, pairs[_CLAIM].to_numpy())
    return pairs.drop_columns(_CLAIM).append_column(_FREE, pa.array(1 / (1 + _sum_of_rivals(claim, covariates))))


def _tally_total_odds(pairs: pa.Table) -> Stats:
    return _tally_totals(*_by_open_odds(pairs)[1:])


def _tally_odds(pairs: pa.Table) -> Stats:
    return _tally_totals(*_ranked(pairs, RESPONSE, COVARIATE, pairs[ODDS].to_numpy())[1:])


def _tally_totals(odds: Array, responses: Segments) -> Stats:
    with np.errstate(divide="ignore"):
        steps = np.round(np.log2(responses.sum(odds)) * _STEPS_A_DOUBLING)
    return {"totals": Counts.of(np.exp2(steps / _STEPS_A_DOUBLING))}


def _lift(totals: Counts, sizes: Sequence[int]) -> float:
    """The least factor on the odds that agrees with the number of partners that it implies."""
    records, lift = np.array(sizes), 1.0
    for _ in range(_MOST_ITERATIONS):
        partners = totals.counts @ (lift * totals.values / (1 + lift * totals.values))
        # One more record without a partner, in each file, keeps the factor finite.
        unpartnered = (np.maximum(records - partners, 0) + 1) / (records + 1)
        before, lift = lift, float(1 / unpartnered.prod())
        if abs(lift - before) < _TOLERANCE * lift:
            break
    return lift


def _with_chance(lift: float, pairs: pa.Table) -> pa.Table:
    pairs, open_odds, responses = _by_open_odds(pairs)
    chance = lift * open_odds / (1 + lift * responses.spread(responses.sum(open_odds)))
    is_best = np.zeros(len(pairs), bool)
    is_best[responses.starts] = True
    return pairs.drop_columns(_FREE).append_column(CHANCE, pa.array(chance)).append_column(IS_BEST, pa.array(is_best))
