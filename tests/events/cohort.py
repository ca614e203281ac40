"""A cohort linked to a register of events, and the corrected figures worked out the long way."""

import numpy as np
import pandas as pd

MISSED, FALSE = np.array([0.08, 0.15, 0.3]), np.array([0.01, 0.03, 0.08])
RATES = {"missed_rate": "m", "false_link_rate": "f"}


def cohort(rows=400, seed=1):
    rng = np.random.default_rng(seed)
    x, group, end = rng.normal(size=rows), rng.integers(3, size=rows), rng.uniform(2, 6, rows)
    hazard = np.exp(-2.3 + 0.6 * x + 0.2 * group)
    death = rng.exponential(1 / hazard)
    found = (death < end) & (rng.random(rows) > MISSED[group])
    false = (death >= end) & (rng.random(rows) < FALSE[group] / 2)
    columns = {"x": x, "group": group, "m": MISSED[group], "f": FALSE[group], "end": end, "died": 1 * (found | false)}
    columns["time"] = np.select([found, false], [death, end * rng.random(rows)], end)
    columns |= {"visits": rng.poisson(4 * end * hazard), "sex": rng.choice(["f", "m"], rows)}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 4, rows), "psu": rng.integers(40, size=rows)})


def false_chances(frame, copies, m, f, counts=False):
    """By row. Each row counts `copies` times."""
    group, linked, exposure = frame["group"].to_numpy(), frame["visits" if counts else "died"], frame["end"]
    events, size = np.bincount(group, copies * linked), np.bincount(group, copies * (exposure if counts else 1))
    return (f * events / (size if counts else size - (1 - f) * events / (1 - m)))[group]


def true_events_and_time(frame, copies, m=MISSED, f=FALSE):
    """Solve, for each row, E[stand-in | truth] = truth over its two possible links."""
    q, m = false_chances(frame, copies, m, f), m[frame["group"]]
    died, time, end = (frame[name].to_numpy() for name in ("died", "time", "end"))

    def stand_in(observed, if_none, if_false):
        unlinked = ((1 - m) * if_none - q * if_false) / (1 - m - q)
        return np.where(died, (observed - m * unlinked) / (1 - m), unlinked)

    return stand_in(1, 0, 1), stand_in(time, end, end / 2)


def linearised(figures, rows):
    """A row for each row: how figures(copies, m, f) move with its number of copies."""
    at, step = figures(np.ones(rows), MISSED, FALSE), 1e-6
    return at, np.array([figures(1 + step * unit, MISSED, FALSE) - at for unit in np.eye(rows)]) / step


def audit_variance(figures, rows, size):
    rates, ones, step = np.append(MISSED, FALSE), np.ones(rows), 1e-6
    slopes = [figures(ones, *np.split(rates + step * unit, 2)) - figures(ones, MISSED, FALSE) for unit in np.eye(6)]
    return (rates * (1 - rates) / size) @ (np.array(slopes) / step) ** 2


def cluster_variance(moves, clusters):
    totals = pd.DataFrame(moves).groupby(clusters.to_numpy()).sum()
    return (totals.var() * len(totals)).to_numpy()
