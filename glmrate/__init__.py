"""From an insurance portfolio to a validated, deployable rating plan.

The public interface is the names in ``__all__``. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from glmrate.errors import DataError as DataError
    from glmrate.errors import FormulaError as FormulaError
    from glmrate.errors import RatingWarning as RatingWarning
    from glmrate.plan.dislocation import dislocation as dislocation
    from glmrate.plan.plan import RatingPlan as RatingPlan
    from glmrate.io.reading import read_table as read_table
    from glmrate.validation.criteria import information_criteria as information_criteria

# Names load on first use, so that `import glmrate` and `glmrate --help` are instant.
_HOMES = {
    "DataError": "errors",
    "FormulaError": "errors",
    "RatingWarning": "errors",
    "RatingPlan": "plan.plan",
    "dislocation": "plan.dislocation",
    "read_table": "io.reading",
    "information_criteria": "validation.criteria",
}
_NAMESPACES = {
    "datasets": "datasets",
}

__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        value = import_module(f"glmrate.{_NAMESPACES[name]}")
    elif name in _HOMES:
        value = getattr(import_module(f"glmrate.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'glmrate' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
