"""The command line."""

import gc

from linkspark.engine.process import collector_paused

with collector_paused():
    from linkspark.cli.commands import main, run

    gc.freeze()  # The libraries are then not walked again, during the job or at its exit.

__all__ = ["main", "run"]
