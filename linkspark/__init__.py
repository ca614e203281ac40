"""Regression on linked data in which some links are wrong.

The names in ``__all__`` are the public interface. Everything else may change between releases.
"""

from typing import TYPE_CHECKING, Any

from linkspark.errors import InputError, LinksparkError
from linkspark.loading import imported

if TYPE_CHECKING:
    from linkspark.api.fit import fit
    from linkspark.api.from_splink import from_splink
    from linkspark.api.link_weights import link_weights
    from linkspark.api.load import load
    from linkspark.api.table import table
    from linkspark.results.imputed.pooling import pool
    from linkspark.results.method_result import MethodResult
    from linkspark.results.result import Result
    from linkspark.results.table import Table
    from linkspark.settings import Settings

__version__ = "0.3.1"
__all__ = [
    "InputError",
    "LinksparkError",
    "MethodResult",
    "Result",
    "Settings",
    "Table",
    "fit",
    "from_splink",
    "link_weights",
    "load",
    "pool",
    "table",
]

# Executors import this package too, and need not have the driver's libraries.
_HOMES = {
    "fit": "api.fit",
    "from_splink": "api.from_splink",
    "link_weights": "api.link_weights",
    "load": "api.load",
    "table": "api.table",
    "pool": "results.imputed.pooling",
    "Table": "results.table",
    "MethodResult": "results.method_result",
    "Result": "results.result",
    "Settings": "settings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'linkspark' has no attribute {name!r}")
    return imported(f"linkspark.{_HOMES[name]}:{name}")
