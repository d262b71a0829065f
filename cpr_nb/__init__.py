"""Periodic signals under w-event local differential privacy."""

from importlib import import_module
from typing import Any

from cpr_nb.core.old_paths import serve_old_paths

__version__ = "0.3.0"

# Each name loads on first use, so that a device needs numpy and nothing else.
_HOMES = {
    "privatize": "device.privatize",
    "Device": "device.privatize",
    "Reports": "device.reports",
    "Ledger": "device.ledger",
    "BudgetError": "device.ledger",
    "summarize": "device.summarize",
    "Summary": "device.summary",
    "Study": "device.study",
    "reconstruct": "server.reconstruct",
    "Fit": "server.result",
    "CPROptions": "cpr.algorithm",
    "BayesOptions": "selection.estimator",
    "Collector": "server.collector",
    "pool": "server.pooling",
    "compare": "results.comparison",
    "regress": "results.comparison",
    "reconstruct_many": "server.many",
    "plan": "server.planner",
    "read_series": "files.series",
    "read_channels": "files.series",
    "read_fleet": "files.series",
}
__all__ = list(_HOMES)

serve_old_paths()


def _lacking(error: ModuleNotFoundError, what: str) -> ModuleNotFoundError:
    """`error`, reworded for an installation with numpy alone on which someone asked for `what`."""
    package = (error.name or __name__).partition(".")[0]
    if package == __name__:
        return error
    return ModuleNotFoundError(
        f"{what} needs {package}, which is not installed. With numpy alone, cpr_nb makes and saves reports and "
        "summaries from Python; for the rest, install it again without --no-deps",
        name=error.name,
    )


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cpr_nb' has no attribute {name!r}")
    try:
        return getattr(import_module(f"cpr_nb.{_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        raise _lacking(error, f"cpr_nb.{name}") from error


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
