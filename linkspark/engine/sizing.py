"""How work is cut up. Only the data decide, never the number of cores.

Executors come and go, and may not have registered when a job starts. Sums are added partition by partition, so
another cut would also change their last digits, and `resume` would not recognize the passes that it had stored.
"""

import math

FEW_TASKS = 8
"""Up to this many tasks cost next to nothing, and fill whole waves on 2, 4 or 8 cores."""
_KEYS_PER_TASK = 4
"""With a key for each bucket, about a million rows: enough to dwarf the cost of starting a task."""


def partitions_for(keys: int) -> int:
    """A task for each key while they are few. Beyond that, several keys share one."""
    waves = math.ceil(keys / (_KEYS_PER_TASK * FEW_TASKS))
    return max(1, min(keys, waves * FEW_TASKS))
