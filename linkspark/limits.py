"""Every threshold that decides whether a file is corrected, and by which method, each with its reason.

Constants that only say how something is computed, such as the number of bands in a table, stay with their code.
scripts/studies/limits_study.py moves each of these on real files, and docs/accuracy.md has what it found.
"""

# Whether a correction that was asked for is contradicted.

LEAST_ALLOWED = 0.95
"""The data must have room for this share of a given rate, less two standard errors. Stated rates are rounded."""
LEAST_ALLOWED_OF_NEIGHBOURS = 2 / 3
"""The same with `linked_on`. Neighbours only approximate the wrong partners, which a large file always shows. Down to
this share the correction still removes half of the error or more, so it stands, with a warning."""
BOUND_LEVEL = 0.001
"""The chance that the data's bound is too low. The regions tried are nested, so together they add little to it."""
AUDIT_LEVEL = 0.005
"""Of the test that audited wrong links still follow some variable. To refuse by chance loses the whole correction."""
MOSTLY_SHARED = 0.5
"""If wrong links keep this much of an effect, correcting it as for strangers errs more than leaving it."""
MOSTLY_BY_DECOYS = 0.5
"""Where fewer of the wrong links than this keep their weight, a correction is of use without its decoys."""
SHIFT_THAT_MATTERS = 2.0
"""Standard errors. An estimate that moves so far leaves its own 95% interval."""

# Whether the responses alone tell the rate.

BEYOND_CHANCE = 3.3
"""Standard errors by which they must show anything. A clean file gets there once in 2,000."""
EVIDENT_BY_SAFE_MATCHES = 2.5
"""Less, as whoever marks some links as safe has reason to doubt the others."""
GROUPS_DIFFER_BY = 0.025
"""Slopes differ about this much between real groups, such as regions, from which safe matches may have come."""
HINTED = 2.0
"""Standard errors by which block totals must bear out a binary likelihood, which takes a wrong link function for
wrong links."""
RELATED_FROM = 1.05
"""The variance between blocks, over that between random groups, up to which block-mates count as unrelated. Without
this margin no large file would qualify."""
NO_ASSOCIATION = 0.001
"""The p-value within blocks above which links may be ties. It is low, as the slopes must look like ties too."""
SMALL_BLOCK = 4
"""Where most rows are in blocks this small, their totals stay close to the row-level regression."""
NEXT_TO_NONE = 0.02
"""A rate. Real files have gross errors of their own in up to about 1% of rows, and those look just like wrong links."""
STRONG_SHARE = 0.15
"""Wrong links are counted in the corners only if this share of them would lie there. Fewer drown in the tails."""
PLATEAU = 0.2
"""How far that count may differ between the parts of the corners, beyond chance. Right links thin out with distance."""
LEAST_IN_A_CORNER = 10
"""Rows. A file's own oddities, such as unrecorded zeros, lie on one side, and wrong links on both."""

# Which method is recommended.

MISFIT = 3.5
"""Standard errors at which a moment rejects a likelihood. Over eight, a right model fails once in 300 files."""
LEVEL = 0.01
"""Of the test against the reference. To reject by chance costs only precision."""
LEVEL_IF_SHARPER = 0.001
"""Rejecting a trimmed fit or a survival mixture by chance can cost a tenfold error, and their own bias is small."""
BEATS_REFERENCE = 0.9
"""The standard errors, against the reference's, for which a further assumption is worth making."""
BEATS_EQUAL = 0.97
"""The same between methods that assume as much, so that the choice does not turn on a hair."""
HINT_OF_MISFIT, BEATS_DESPITE_HINT = 0.05, 0.7
"""A survival mixture that passed its weak checks with a lower p-value is worth the risk if it halves the variance."""
SHIFT_OVER_NOISE = 3.0
"""A correction's squared shift is its own noise plus the plain fit's squared bias, so it starts to pay at 2."""
WORTH_TRIMMING = 0.05
"""The share of wrong links that must lie outside its window, for trimming to remove any noise."""
