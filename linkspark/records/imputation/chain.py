"""A Markov chain on the permutations of large blocks, which moves many rows of every block in each step.

Its target is Π f(response π(i) | row i) · Π odds_i/k!, with the second product over the k rows that π moves. Every
step swaps the responses of disjoint pairs of rows, and leaves that target exactly as it is:

- `swap` pairs any rows. It is all that a block of dozens needs, but in a larger one it hardly ever changes k.
- `swap_near` pairs rows with like predictors, which are all that can swap where the signal is strong.
- `reshuffle` pairs the moved rows with each other.
- `insert` puts rows that are in place into the cycles of the moved ones, and takes others out.

Only k! ties the pairs of a block together. So each pair decides by itself, at the present k, and the block then
accepts or refuses all its swaps by Metropolis and Hastings's rule. It nearly always accepts.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from linkspark.arrays import Array
from linkspark.engine.segments import Segments
from linkspark.records.imputation.affinity import Affinity, Randomness

_DECOYS = 24
_ORDER_BITS = 44
"""Of a sort key. The others hold the block."""

CountWeight = Callable[[Array], tuple[Array, Array]]
"""By block, for a change in k: the log of the part of the target that depends on k alone, and about its slope."""


class PermutationChain:
    def __init__(
        self, affinity: Affinity, blocks: Segments, log_odds: Array, randomness: Randomness, start: Array | None = None
    ) -> None:
        self._pairing, self._blocks, self._log_odds, self._uniform = affinity, blocks, log_odds, randomness.uniform
        self._rows, self._block = np.arange(len(log_odds)), blocks.index
        self._first, self._size = blocks.spread(blocks.starts), blocks.spread(blocks.sizes)
        self._turn = blocks.spread((self._uniform(blocks.starts) * blocks.sizes).astype(np.int64))
        self.source = self._start() if start is None else start
        """By row: the response that it has."""
        self._held = self._log_weight(self._rows, self.source)

    def _start(self) -> Array:
        """Near the target: links are wrong with the mixture's probabilities, and the wrong ones are sorted."""
        rows, log_likelihood = self._rows, self._pairing.log_likelihood
        place, phase, elsewhere = rows - self._first, self._uniform(rows), np.full(len(rows), -np.inf)
        for decoy in range(_DECOYS):
            ahead = 1 + ((self._size - 1) * (decoy + phase) / _DECOYS).astype(np.int64)
            elsewhere = np.logaddexp(elsewhere, log_likelihood(self._first + (place + ahead) % self._size, rows))
        doubt = special.expit(self._log_odds + elsewhere - np.log(_DECOYS) - log_likelihood(rows, rows))
        wrong, source = np.flatnonzero(self._uniform(rows) < doubt), rows.copy()
        source[wrong] = wrong[np.lexsort((phase[wrong], self._pairing.response_level[wrong], self._block[wrong]))]
        return source

    def swap(self) -> None:
        """A round robin: in as many steps as a block has rows, each pair meets once."""
        self._turn += 1
        partner = self._first + (self._turn - self._rows + self._first) % self._size
        left = np.flatnonzero(self._rows < partner)
        self._try(left, partner[left], self._by_moved())

    def swap_near(self, reach: float) -> None:
        """Partners are a random distance apart, of up to this share of the block's order."""
        starts, sizes = self._blocks.starts, self._blocks.sizes
        distance = 1 + (self._uniform(starts) * reach * sizes).astype(np.int64)
        phase = (self._uniform(starts) * 2 * distance).astype(np.int64)
        distance, place = self._blocks.spread(distance), self._rows - self._first
        leads = (place + self._blocks.spread(phase)) % (2 * distance) < distance
        left = np.flatnonzero(leads & (place + distance < self._size))
        self._try(left, left + distance[left], self._by_moved())

    def reshuffle(self, reach: float) -> None:
        """Partners are within about this share of the block's order."""
        moved = np.flatnonzero(self.source != self._rows)
        place = (moved - self._first[moved]) / self._size[moved]
        moved = self._sorted(moved, (place + reach * self._uniform(moved)) / (1 + reach))
        rank, count = self._ranks(moved)
        firsts = np.flatnonzero((rank % 2 == 0) & (rank + 1 < count[self._block[moved]]))
        left, right = moved[firsts], moved[firsts + 1]
        stay_moved = (self.source[left] != right) & (self.source[right] != left)
        self._try(left[stay_moved], right[stay_moved], None)

    def insert(self) -> None:
        """Half the rows are guests, and the moved rows among the others are hosts.

        A host whose response is a lone guest's may give it back. One whose response is another host's is matched at
        random with a guest that is in place. That matching has a chance proportional to 1/N!, where N counts the
        more numerous of its two sides, and this joins the target.
        """
        rows, source = self._rows, self.source
        is_guest, is_moved = self._uniform(rows) < 0.5, source != rows
        hosts = np.flatnonzero(is_moved & ~is_guest)
        has_guest, beyond = is_guest[source[hosts]], source[source[hosts]]
        full = hosts[has_guest & ~is_guest[beyond] & (beyond != hosts)]
        empty, waiting = (
            self._sorted(side, self._uniform(side))
            for side in (hosts[~has_guest], np.flatnonzero(is_guest & ~is_moved))
        )
        (empty_rank, empties), (waiting_rank, waiters) = self._ranks(empty), self._ranks(waiting)
        left = np.concatenate([full, empty[empty_rank < waiters[self._block[empty]]]])
        right = np.concatenate([source[full], waiting[waiting_rank < empties[self._block[waiting]]]])
        by_moved, most = self._by_moved(), np.maximum(empties, waiters)

        def by_counts(change: Array) -> tuple[Array, Array]:
            value, slope = by_moved(change)
            return value - special.gammaln(most - change + 1), slope + np.log(most - change + 0.5)

        self._try(left, right, by_counts)

    def _by_moved(self) -> CountWeight:
        moved = np.add.reduceat(self.source != self._rows, self._blocks.starts, dtype=np.int64)
        return lambda change: (-special.gammaln(moved + change + 1), -np.log(moved + change + 1))

    def _try(self, left: Array, right: Array, by_count: CountWeight | None) -> None:
        """Offer each pair the swap of its responses. `by_count` may be None if no swap would change k."""
        to_left, to_right = self.source[right], self.source[left]
        new_left, new_right = self._log_weight(left, to_left), self._log_weight(right, to_right)
        gain = new_left + new_right - self._held[left] - self._held[right]
        if by_count is None:
            swaps = self._uniform(left) < special.expit(gain)
        else:
            moves = 1.0 * (to_right == left) + (to_left == right) - (to_left == left) - (to_right == right)
            swaps = self._decide(left, gain, moves, by_count)
        for rows, responses, weight in ((left, to_left, new_left), (right, to_right, new_right)):
            self.source[rows[swaps]], self._held[rows[swaps]] = responses[swaps], weight[swaps]

    def _decide(self, left: Array, gain: Array, moves: Array, by_count: CountWeight) -> Array:
        """`moves` is what each swap would add to k."""
        block, blocks = self._block[left], len(self._blocks)
        before, slope = by_count(np.zeros(blocks))
        forward = gain + moves * slope[block]
        chance = special.expit(forward)
        swaps = self._uniform(left) < chance
        change = np.bincount(block, moves * swaps, blocks)
        after, slope_after = by_count(change)
        # The way back is proposed at the new k, and so each pair's two chances have another sum.
        sums = np.log1p(chance * np.expm1(moves * (slope_after - slope)[block]))
        log_ratio = after - before - slope * change - np.bincount(block, sums, blocks)
        return swaps & (np.log(self._uniform(self._blocks.starts)) < log_ratio)[block]

    def _log_weight(self, rows: Array, responses: Array) -> Array:
        return self._pairing.log_likelihood(rows, responses) + self._log_odds[rows] * (rows != responses)

    def _sorted(self, rows: Array, fraction: Array) -> Array:
        """By block, and then by a number below 1."""
        return rows[np.argsort((self._block[rows] << _ORDER_BITS) + (fraction * 2.0**_ORDER_BITS).astype(np.int64))]

    def _ranks(self, rows: Array) -> tuple[Array, Array]:
        """For rows in the order of their blocks: each one's place among those of its block, and each block's count."""
        block = self._block[rows]
        count = np.bincount(block, minlength=len(self._blocks))
        return np.arange(len(rows)) - (np.cumsum(count) - count)[block], count
