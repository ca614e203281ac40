"""For any combination of the features: a linked file, the same file with every link right, and the settings."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from features import FEATURES
from scipy import special

ROWS, RATE, LINKED_SHARE, UNITS, REPLICATES = 1800, 0.2, 0.75, 60, 30
COVARIATES = "x + u + g"
OF_RATE = ("mismatch_rate", "link_probability", "audit", "agree_on")
DESIGN = ("survey_weights", "strata", "cluster", "fpc", "replicate_weights", "replicate_method", "subpopulation")


@dataclass(frozen=True)
class Job:
    frame: pd.DataFrame
    clean: pd.DataFrame
    """The whole sample, with every link right."""
    response: str
    settings: dict


def job_for(combination, seed=0):
    choices = [FEATURES[feature][name] for feature, name in combination.items()]
    file, settings = ({k: v for one in choices for k, v in getattr(one, part).items()} for part in ("file", "settings"))
    return linked_file(np.random.default_rng(seed), settings, **file)


def sample(rng, block_size):
    """Block-mates are alike in x, and clusters cut across blocks."""
    block, psu = np.arange(ROWS) // block_size, rng.integers(0, UNITS, ROWS)
    x, z, u = 0.5 * rng.normal(size=ROWS)[block] + rng.normal(size=ROWS), rng.normal(size=ROWS), rng.normal(size=ROWS)
    frame = pd.DataFrame({"id": np.arange(ROWS), "block": block, "x": x, "z": z, "u": u, "psu": psu})
    frame = frame.assign(area=(block % 4).astype(str), born=block // 4, stratum=psu % 5, w=50 * np.exp(0.2 * (x + z)))
    frame = frame.assign(g=rng.choice(list("abc"), ROWS), age=rng.integers(20, 70, ROWS), end=1.5)
    frame = frame.assign(month=rng.integers(0, 12, ROWS), filed=rng.random(ROWS) < special.expit(1 + x))
    draws = rng.multinomial(UNITS - 1, np.full(UNITS, 1 / UNITS), REPLICATES).T[psu]
    return frame.join(pd.DataFrame(draws * frame[["w"]].to_numpy()).add_prefix("rep"))


def responses(rng, frame):
    eta = (0.6 * frame["x"] - 0.4 * frame["u"] + 0.5 * (frame["g"] == "b")).to_numpy()
    time = rng.exponential(np.exp(-eta))
    return {
        "y": 1 + eta + 0.7 * rng.normal(size=ROWS),
        "count": rng.poisson(np.exp(0.5 + 0.7 * eta)),
        "died": 1 * (rng.random(ROWS) < special.expit(2 * eta - 0.5)),
        "cost": rng.gamma(3, np.exp(0.7 * eta) / 3),
        "visits": rng.negative_binomial(3, 3 / (3 + np.exp(1 + 0.7 * eta))),
        "kind": np.array(list("pqr"))[np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(ROWS, 3)), axis=1)],
        "time": np.minimum(time, frame["end"]),
        "event": 1 * (time < frame["end"]),
    }


def swapped(rng, source, group, chosen):
    """The chosen rows of each group pass their records round a ring."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.lexsort((rng.random(len(rows)), group[rows]))]
    ring, source = pd.Series(rows).groupby(group[rows]), source.copy()
    source[rows] = source[ring.shift(1).fillna(ring.transform("last")).astype(int)]
    return source


def sources(rng, frame, block_size, ties, by_group, stray_share):
    """For each row, whose record its link brought."""
    block, own = frame["block"].to_numpy(), np.arange(ROWS)
    if ties:
        source = np.lexsort((rng.random(ROWS), block))
        return swapped(rng, source, 0 * own, rng.random(ROWS) < stray_share * (1 - 1 / block_size))
    rate = RATE * (np.where(frame["g"] == "b", 1.8, 0.6) if by_group else 1)
    is_stray = rng.random(ROWS) < rate * stray_share
    chosen = rng.random(ROWS)[block] < RATE if block_size == 2 else rng.random(ROWS) < rate * (1 - stray_share)
    return swapped(rng, swapped(rng, own, block, chosen & ~is_stray), 0 * own, is_stray)


def with_evidence(rng, frame, wrong):
    score = rng.normal(size=ROWS) + 2.5 * ~wrong
    return frame.assign(
        rate=pd.Series(wrong).groupby(frame["g"] == "b").transform("mean"),
        probability=special.expit(special.logit(1 - wrong.mean()) + 2.5 * score - 2.5**2 / 2),
        checked=np.where(rng.random(ROWS) < 0.4, 1.0 * ~wrong, np.nan),
    )


def candidate_pairs(rng, frame, source, block_size):
    """Each link, and a runner-up: the right partner if the link is wrong, and otherwise a block-mate."""
    own = np.arange(ROWS)
    mate = own - own % block_size + (own + rng.integers(1, block_size, ROWS)) % block_size
    sides = (own, frame["probability"]), (np.where(source == own, mate, source), 1 - frame["probability"])
    return pd.concat([pd.DataFrame({"linked_id": own, "register_id": ids, "probability": p}) for ids, p in sides])


def with_event_errors(rng, frame, settings):
    """Counts lose and gain events one by one. A false event comes at a random time."""
    missed, false = settings["missed_rate"], settings["false_link_rate"]
    frame, odds = frame.copy(), false / (1 - false)
    found = rng.binomial(frame["count"], 1 - missed)
    frame["count"] = found + rng.poisson(odds * found.mean(), ROWS)
    for event in ("died", "event"):
        found = (frame[event] == 1) & (rng.random(ROWS) > missed)
        is_false = ~found & (rng.random(ROWS) < odds * found.sum() / (~found).sum())
        frame[event] = 1 * (found | is_false)
    frame["time"] = np.select([found, is_false], [frame["time"], rng.random(ROWS) * frame["end"]], frame["end"])
    return frame


def with_blanks_outside(frame):
    outside = frame["age"] < 30
    frame = frame.assign(x=frame["x"].mask(outside), g=frame["g"].mask(outside, "not asked"))
    return frame.assign(**{name: frame[name].mask(outside) for name in frame.filter(regex=r"^(w|rep\d+)$")})


def as_histories(frame):
    """Every fifth link has two rows."""
    frame = pd.concat([frame, frame[frame["id"] % 5 == 0]], ignore_index=True)
    return frame.assign(person=frame["id"], id=frame.index)


def linked_file(
    rng,
    settings,
    response,
    chosen="filed",
    block_size=ROWS,
    ties=False,
    by_group=False,
    events=False,
    stray_share=0.0,
    linked=("response",),
    linked_choice=False,
    missed=None,
    blanks_outside=False,
    histories=False,
    second_file=False,
):
    clean = sample(rng, block_size)
    clean = clean.assign(**responses(rng, clean))
    of_response = [name for name in re.findall(r"\w+", response) if name in clean]
    by_link = [column for name in linked for column in (of_response if name == "response" else [name])]
    chosen = chosen if "response" in linked else "filed"
    by_link += ["filed"] if linked_choice and chosen == "filed" else []

    source = sources(rng, clean, block_size, ties, by_group, stray_share)
    wrong = source != np.arange(ROWS)
    frame = clean.assign(**{name: clean[name].to_numpy()[source] for name in by_link})
    frame = with_evidence(rng, frame.assign(month_linked=clean["month"].to_numpy()[source]), wrong)
    if events:
        frame = with_event_errors(rng, clean, settings)
        settings = settings | ({"follow_up_end": "end"} if "time" in of_response else {})
    pairs = candidate_pairs(rng, frame, source, block_size) if "pairs" in settings else None
    placebo = []
    for _ in range(settings.get("placebo_runs", 0)):
        other = sources(rng, clean, block_size, ties, by_group, stray_share)
        is_found = (other != np.arange(ROWS)) & (rng.random(ROWS) < (LINKED_SHARE if missed else 1))
        placebo.append(clean.assign(**{name: clean[name].to_numpy()[other] for name in by_link})[is_found])
    if second_file:
        frame["u"] = frame["u"].to_numpy()[second := sources(rng, clean, block_size, False, False, stray_share)]
    if blanks_outside:
        frame, *placebo = map(with_blanks_outside, [frame, *placebo])
    register = frame.drop(columns=by_link)
    is_linked = rng.random(ROWS) < (LINKED_SHARE if missed else 1)
    if missed == "blank":
        frame = frame.assign(**{name: frame[name].where(is_linked) for name in by_link})
    frame = frame[is_linked] if missed == "absent" else frame

    given = {"the true rate": wrong[is_linked].mean(), "the pairs": pairs, "the register": register}
    given |= {"the linked choice": chosen, "the placebo links": pd.concat(placebo) if placebo else None}
    settings = {name: given.get(value, value) if isinstance(value, str) else value for name, value in settings.items()}
    settings |= {"id": "id"} | ({"linked_columns": by_link} if by_link != of_response else {})
    if second_file:
        first = {"columns": by_link} | {name: settings.pop(name) for name in OF_RATE if name in settings}
        settings.pop("linked_columns", None)
        second_rate = np.mean(second != np.arange(ROWS))
        settings["linkages"] = {"first": first, "second": {"columns": ["u"], "mismatch_rate": second_rate}}
    if histories:
        frame, clean = map(as_histories, (frame, clean))
    return Job(frame, clean, response, settings)
