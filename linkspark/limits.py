"""Every threshold that decides whether a file is corrected, and by which method, each with its reason.

Constants that only say how something is computed, such as the number of bands in a table, stay with their code.
"""

# Whether a correction that was asked for is contradicted.

LEAST_ALLOWED = 0.95
"""The data must have room for this share of a given rate, less two standard errors. Stated rates are rounded."""
BOUND_LEVEL = 0.001
"""The chance that the data's bound is too low. The regions tried are nested, so together they add little to it."""
AUDIT_LEVEL = 0.005
"""Of the test that audited wrong links still follow some variable, shared among the variables."""
MOSTLY_SHARED = 0.5
"""If wrong links keep this much of an effect, correcting it as for strangers errs more than leaving it."""
MOSTLY_BY_DECOYS = 0.5
"""Where fewer of the wrong links than this keep their weight, a correction is of use without its decoys."""
SHIFT_THAT_MATTERS = 2.0
"""Standard errors. An estimate that moves so far leaves its own 95% interval."""

# Whether the responses alone tell the rate.

EVIDENT = 3.3
"""Standard errors above zero, for a rate estimated from the responses. A clean file gets there once in 2,000."""
EVIDENT_BY_SAFE_MATCHES = 2.5
"""Less, as whoever marks some links as safe has reason to doubt the others."""
GROUPS_DIFFER_BY = 0.025
"""Slopes differ about this much between real groups, such as regions, from which safe matches may have come."""
EVIDENT_BY_LIKELIHOOD = 4.0
HINTED = 2.0
POSSIBLE_FROM = 0.5
BEYOND_CHANCE = 3.5
PLAINLY = 4.0
RELATED_FROM = 1.05
"""The variance between blocks, over that between random groups, up to which block-mates count as unrelated."""
NO_ASSOCIATION = 0.001
SMALL_BLOCK = 4
"""Where most rows are in blocks this small, their totals stay close to the row-level regression."""
NEXT_TO_NONE = 0.02
"""A rate. Real files have gross errors of their own in up to about 1% of rows, and those look just like wrong links."""
WORTH_SHARPENING = 0.03
STRONG_SHARE = 0.15
"""The signal is strong if this share of wrong links would lie far beyond the right ones."""
PLATEAU = 0.2
LEAST_FAR_ROWS = 30

# Which method is recommended.

MISFIT = 3.5
LEVEL = 0.01
LEVEL_IF_SHARPER = 0.001
BEATS_REFERENCE = 0.9
BEATS_EQUAL = 0.97
HINT_OF_MISFIT = 0.05
BEATS_DESPITE_HINT = 0.7
SHIFT_OVER_NOISE = 3.0
WORTH_TRIMMING = 0.05
