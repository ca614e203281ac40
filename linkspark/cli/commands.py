"""The command line. Results go to standard output, and progress and errors to standard error."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator, Mapping, Sequence

import click

from linkspark import __version__
from linkspark.cli.outcome import BAD_INPUT, DONE, message_of, status_of, stopping_on_sigterm
from linkspark.loading import imported
from linkspark.progress import log, log_to_stderr

COMMANDS = {
    "assess": "stored:assess",
    "check": "fit:check",
    "fit": "fit:fit",
    "from-splink": "from_splink:from_splink",
    "impute": "stored:impute",
    "link-weights": "link_weights:link_weights",
    "predict": "stored:predict",
    "report": "stored:report",
    "simulate": "simulate:simulate",
    "table": "table:table",
}
"""Each is a module under `linkspark.cli`, and a command in it."""


class _Commands(Mapping[str, click.Command]):
    """A command is imported when it is asked for, so a run loads nothing of the others."""

    def __getitem__(self, name: str) -> click.Command:
        return imported(f"linkspark.cli.{COMMANDS[name]}", for_good=True)

    def __iter__(self) -> Iterator[str]:
        return iter(COMMANDS)

    def __len__(self) -> int:
        return len(COMMANDS)


@click.group(commands=_Commands(), context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="linkspark")
def linkspark() -> None:
    """Regression on linked data in which some links are wrong.

    Exit status: 0 done; 2 bad settings or input; 3 results written, but the recommended method did not
    converge; 1 anything else.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    log_to_stderr()
    try:
        return int(linkspark.main(arguments, prog_name="linkspark", standalone_mode=False) or DONE)
    except click.ClickException as error:
        error.show()
        return BAD_INPUT
    except Exception as error:
        log.error("%s", message_of(error))
        return status_of(error)


def main(arguments: Sequence[str] | None = None) -> None:
    if "numpy" not in sys.modules:  # Jobs use one BLAS thread, and the others would spin from the moment it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)  # The last collection would free only what the exit frees anyway.
    with stopping_on_sigterm():
        status = run(arguments)
    if status != DONE:  # Databricks takes any SystemExit for a failure, even with status 0.
        sys.exit(status)
