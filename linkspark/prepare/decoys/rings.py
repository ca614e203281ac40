"""Who lends a record to whom.

Links are ordered by a seeded hash, their *turn*, and stand in *rings*: a small block is one ring, and a large one is
cut into many. Each link borrows from the next few in its ring, so every record lends as often as it borrows. In a ring
of no more than those few, that gives all pairs. Nothing here depends on how the rows arrived.
"""

from typing import NamedTuple

import numpy as np

from linkspark.arrays import Array, ratio
from linkspark.engine.segments import Segments
from linkspark.prepare.blocks.hashing import mixed

RING_LINKS = 1024
"""On average, where a block is cut. So many that a ring has some doubtful links even where they are rare."""
_CHEAP_DECOYS, _MOST_DECOYS = 200_000, 16
_RATE_PER_DECOY = 0.05
"""With m decoys a link, their noise adds at most about 2·rate/m to a reported variance: 5% of a standard error."""
_RATE_IF_UNKNOWN = 0.2


class Loans(NamedTuple):
    """By pair."""

    borrower: Array
    lender: Array
    share: Array
    ring: Array


def decoys_per_link(rows: int, rate: float | None) -> int:
    """A small file can afford more than it needs."""
    needed = np.ceil(round((_RATE_IF_UNKNOWN if rate is None else rate) / _RATE_PER_DECOY, 9))
    return int(np.clip(max(needed, _CHEAP_DECOYS // rows), 2, _MOST_DECOYS))


def salted(hashes: Array, salt: int) -> Array:
    return mixed(hashes ^ mixed(np.array([(salt + 1) % 2**64], np.uint64)))


def told_apart(hashes: Array, order_among_equals: Array | None = None) -> Array:
    """A hash for each copy of a row. Copies that shared one would stand together, and be each other's decoys."""
    order = np.argsort(hashes) if order_among_equals is None else np.lexsort((order_among_equals, hashes))
    copy = np.empty(len(hashes), np.uint64)
    copy[order] = places_in(Segments.of_runs(hashes[order]))
    return hashes ^ mixed(copy)


def ring_numbers(turn: Array, links: Array | int) -> Array:
    """`links` are those of each one's whole block."""
    rings = np.maximum(np.asarray(links) // RING_LINKS, 1).astype(np.uint64)
    return ((turn >> np.uint64(32)) * rings >> np.uint64(32)).astype(np.int64)


def places_in(segments: Segments) -> Array:
    return np.arange(segments.bounds[-1]) - segments.spread(segments.starts)


def in_rings(block: Array, turn: Array, links: Array | int, most: int, doubt: Array | None = None) -> Loans:
    """Each link borrows from `most` others of its block, or from all if there are no more.

    Pairs of doubtful links carry most of the weight, so a link with k times its ring's mean `doubt` takes k seats.
    The shares undo that: in expectation they are equal over the ring's other links.
    """
    order = np.lexsort((turn, block))
    rings = Segments.of_runs(block[order], ring_numbers(turn, links)[order])
    seats = np.ones(len(order), np.int64)
    if doubt is not None:
        times = ratio(doubt[order] * rings.spread(rings.sizes), rings.spread(rings.sum(doubt[order])))
        seats = np.where(rings.spread(rings.sizes > most + 1), np.maximum(np.round(times), 1), 1).astype(np.int64)
    seated = Segments.of_sizes(seats)
    holder, ring = seated.index, rings.index[seated.index]
    if len(holder) > len(order):
        holder = holder[np.lexsort((salted(turn[order][holder] + places_in(seated).astype(np.uint64), 0), ring))]
    circles = Segments.of_runs(ring)
    loans = Segments.of_sizes(circles.spread(np.minimum(circles.sizes - 1, most)))
    seat, ring = loans.index, ring[loans.index]
    first, size = circles.starts[ring], circles.sizes[ring]
    borrower, lender = holder[seat], holder[first + (seat - first + 1 + places_in(loans)) % size]
    share = (size - 1) / (rings.sizes[ring] - 1) / (seats[borrower] * seats[lender] * loans.sizes[seat])
    other = borrower != lender
    return Loans(order[borrower[other]], order[lender[other]], share[other], ring[other])


def from_pool(
    block: Array, turn: Array, links: Array, pool_block: Array, pool_turn: Array, pool_weight: Array, most: int
) -> tuple[Loans, Array]:
    """Each link borrows from `most` rows of its block's pool, spread evenly over it. `links` is by block.

    With the loans comes each lender's weight over its ring's mean.
    """
    rings_before = np.cumsum(np.maximum(links // RING_LINKS, 1)) - np.maximum(links // RING_LINKS, 1)
    ring, pool_ring = (rings_before[b] + ring_numbers(t, links[b]) for b, t in ((block, turn), (pool_block, pool_turn)))
    count = max(ring.max(initial=0), pool_ring.max(initial=0)) + 1
    borrowers, lenders = (Segments.of_sizes(np.bincount(r, minlength=count)) for r in (ring, pool_ring))
    order, pool_order = np.lexsort((turn, ring)), np.lexsort((pool_turn, pool_ring))
    loans = Segments.of_sizes(borrowers.spread(np.minimum(lenders.sizes, most)))
    borrower, own_ring = loans.index, borrowers.index[loans.index]
    size = lenders.sizes[own_ring].astype(np.int64)
    first = places_in(borrowers)[borrower] * size // borrowers.sizes[own_ring]
    lender = pool_order[lenders.starts[own_ring] + (first + places_in(loans)) % size]
    total = np.maximum(np.bincount(pool_ring, pool_weight, count), 1e-300)[own_ring]
    return Loans(order[borrower], lender, 1 / loans.sizes[borrower], own_ring), pool_weight[lender] * size / total


def matches(wanted: Array, among: Array) -> tuple[Array, Array]:
    """Every pair of positions at which the two hold the same value."""
    order = np.argsort(among, kind="stable")
    first, last = (np.searchsorted(among[order], wanted, side) for side in ("left", "right"))
    found = Segments.of_sizes(last - first)
    return found.index, order[first[found.index] + places_in(found)]
