"""The command line."""

from linkspark.cli.commands import main, run

__all__ = ["main", "run"]
