"""Pickles that open wherever their classes have moved to.

A pickle names a class by its kind in `io.saving.schema`, and its attributes by their saved names.
The import hook below gives each listed class the two methods that do so, as its module loads. It
also answers for the modules that release 0.1's pickles name. Pickles name this module and
`restore`, so neither may be renamed.
"""

import copyreg
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from glmrate.io.saving.schema import KINDS, Kind, caches_of, class_of, name_of

# The modules that pickles of release 0.1 name, by package. This table never changes.
_RELEASE_0_1 = {
    "datasets": "homeowners motor panel",
    "design": (
        "borrowing curves design expressions factors groups nesting random_terms roles terms "
        "territories"
    ),
    "engine": (
        "catalogue counts covariance credibility families links observations regression_credibility"
    ),
    "engine.mixed": "effects",
    "io": "joining",
    "models.auto": "model",
    "models.bayes": "draws model plan priors results rows",
    "models.bias": "differentials fit model",
    "models.composite": "components frequency_severity multi_peril",
    "models.credibility": "buhlmann_straub hierarchical lines regression",
    "models.gee": "model",
    "models.glm": "models",
    "models.mixed": "model",
    "models.penalised": "fit penalty",
    "models": "regression scoring simulation summary",
    "plan": "parts plan tables variables",
    "ratemaking": (
        "blended_trend development indication poisson_gamma relativities risk_mix severity_curve "
        "severity_fit splice trend"
    ),
    "validation": "criteria data_check experience_rating gini overdispersion portfolio proneness",
}
_OLD_PACKAGES = {f"glmrate.{package}" for package in _RELEASE_0_1}
_OLD = {f"glmrate.{p}.{name}" for p, names in _RELEASE_0_1.items() for name in names.split()}
_HOOKED = _OLD_PACKAGES | _OLD | {kind.module for kind in KINDS.values()}


def restore(name: str, added: tuple[str, ...], is_built: bool, *arguments: Any) -> Any:
    """An object of this kind, blank unless `is_built`. `added` are its fields that 0.1 lacked."""
    unknown = [f"{name}.{f}" for f in added if name in KINDS and f not in KINDS[name].python_names]
    if unknown or name not in KINDS:
        from glmrate.errors import DataError

        raise DataError(
            f"This pickle was written by a newer glmrate: it holds a {(unknown or [name])[0]}. "
            "Upgrade glmrate to open it."
        )
    cls = class_of(name)
    return cls(*arguments) if is_built else cls.__new__(cls, *arguments)


def _kind_of(cls: type) -> Kind:
    """A subclass, such as a user's, has the fields of the class that it extends."""
    return KINDS[next(filter(None, map(name_of, cls.__mro__)))]


def _reduce(self: Any, protocol: int) -> Any:
    cls: Any = type(self)
    usual: Any = object.__reduce_ex__(self, 2)
    if isinstance(usual, str) or cls.__setstate__ is not _set_state:
        return usual  # a subclass that pickles in its own way
    name, kind = name_of(cls), _kind_of(cls)
    make, arguments, state = usual[0], usual[1], usual[2] if len(usual) > 2 else None
    if isinstance(state, dict):
        caches = caches_of(cls)
        state = {kind.saved_names.get(k, k): v for k, v in state.items() if k not in caches}
    if name and make in (cls, copyreg.__newobj__):  # type: ignore[attr-defined]
        added = tuple(field for field in kind.added if field in (state or ()))
        is_built = make is cls
        make, arguments = restore, (name, added, is_built, *arguments[0 if is_built else 1 :])
    return make, arguments, state, *usual[3:]


def _set_state(self: Any, state: dict[str, Any]) -> None:
    vars(self).update(_kind_of(type(self)).restored(type(self), state))


def _find(module: str, name: str) -> Any:
    if name not in KINDS:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return class_of(name)


def __getattr__(name: str) -> Any:
    return _find(__name__, name)


class _Loader:
    """Runs a module as its own loader would, if it still exists, and then pins its classes."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if self._loader is not None:
            self._loader.exec_module(module)
        home, contents = module.__name__, vars(module)
        for name, kind in KINDS.items():
            value = contents.get(kind.class_name or name) if kind.module == home else None
            if isinstance(value, type):
                value.__reduce_ex__, value.__setstate__ = _reduce, _set_state  # type: ignore
            elif value is not None:  # a function, which pickle finds by these two
                value.__module__, value.__qualname__ = __name__, name
        if home in _OLD:
            contents.setdefault("__getattr__", lambda name: _find(home, name))


class _Finder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _HOOKED:
            return None
        others = [finder for finder in sys.meta_path if type(finder).__module__ != __name__]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None and name in _OLD | _OLD_PACKAGES:
            spec = ModuleSpec(name, None, is_package=True)
        if spec is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


sys.meta_path.insert(0, _Finder())
