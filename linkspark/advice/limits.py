"""Every threshold that decides whether a file is corrected, and by which method, each with its reason.

Constants that only say how something is computed, such as the number of bands in a table, stay with their code.
"""

# Whether a correction that was asked for is contradicted.

LEAST_ALLOWED = 0.8
"""The share of the wrong links that was given, less two standard errors, that the data must have room for."""
BOUND_LEVEL = 0.001
"""The chance that the data's bound is too low. The regions tried are nested, so together they add little to it."""
AUDIT_LEVEL = 0.005
"""Of the test that audited wrong links still follow some variable, shared among the variables."""
MOSTLY_SHARED = 0.5
"""If wrong links keep this much of an effect, correcting it as for strangers errs more than leaving it."""
SHIFT_THAT_MATTERS = 2.0
"""Standard errors. An estimate that moves so far leaves its own 95% interval."""
