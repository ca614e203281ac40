"""A few combinations of the features, among which every two choices meet."""

import itertools
import os
import random

from features import FEATURES, REFUSED

SEED = int(os.environ.get("LINKSPARK_COMBINATIONS", "0"))
"""Any other seed gives another covering, and runs every invariant on every combination, with every method."""
_TRIES = 12


def meets(combination, choices):
    return all(combination.get(feature) in names for feature, names in choices.items())


def is_refused(combination):
    return any(meets(combination, choices) for choices, _ in REFUSED)


def pairs_in(combination):
    return set(itertools.combinations(sorted(combination.items()), 2))


def all_pairs():
    choices = sorted((feature, name) for feature, names in FEATURES.items() for name in names)
    return {(one, other) for one, other in itertools.combinations(choices, 2) if one[0] != other[0]}


def _completed(start, wanted, rng):
    """Each other feature in turn gets the choice that meets the most of the `wanted` pairs."""
    combination = dict(start)
    for feature in rng.sample([name for name in FEATURES if name not in start], len(FEATURES) - len(start)):
        allowed = [name for name in FEATURES[feature] if not is_refused(combination | {feature: name})]
        if not allowed:
            return {}
        rng.shuffle(allowed)
        combination[feature] = max(allowed, key=lambda name: len(pairs_in(combination | {feature: name}) & wanted))
    return {feature: combination[feature] for feature in FEATURES}


def covering():
    """Greedy. A refused pair is in none, as it would hide the other pairs of its combination."""
    rng, found = random.Random(SEED), []
    wanted = {pair for pair in all_pairs() if not is_refused(dict(pair))}
    while wanted:
        start = max(sorted(wanted), key=lambda pair: len(FEATURES[pair[0][0]]) * len(FEATURES[pair[1][0]]))
        best = max(
            (_completed(dict(start), wanted, rng) for _ in range(_TRIES)), key=lambda c: len(pairs_in(c) & wanted)
        )
        assert best, f"Every combination with {start} is refused."
        found.append(best)
        wanted -= pairs_in(best)
    return found


def refused():
    """Each refused meeting, among the plainest choices of the other features, with its cause."""
    plainest = {feature: next(iter(names)) for feature, names in FEATURES.items()}
    plainest |= {"model": "poisson", "blocks": "of two"}
    return [
        (plainest | dict(zip(choices, names, strict=True)), cause)
        for choices, cause in REFUSED
        for names in itertools.product(*choices.values())
    ]


def name_of(combination):
    return "; ".join(f"{feature} {name}" for feature, name in combination.items() if name not in ("none", "response"))
