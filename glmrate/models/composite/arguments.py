"""Reading what a part of a composite model is, and which columns it names."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from glmrate.data.expressions import Expression
from glmrate.design.formula.parser import Formula
from glmrate.models.base.formula import FormulaModel
from glmrate.models.base.rating import RatingModel

_DOT = re.compile(r"(?<![\w.)])\.(?![\w.])")


def last_step(estimator: Any) -> Any:
    while isinstance(estimator, Pipeline):
        estimator = estimator[-1]
    return estimator


def option(estimator: Any, name: str) -> Any:
    """An argument of a glmrate model, also at the end of a pipeline. None for any other."""
    model = last_step(estimator)
    return getattr(model, name, None) if isinstance(model, RatingModel) else None


def left_side(estimator: Any) -> Expression | None:
    model = last_step(estimator)
    if not isinstance(model, FormulaModel) or not isinstance(model.formula, str):
        return None
    return _left_side(_Parsing(type(model), model.formula, model._formula))


@dataclass(frozen=True)
class _Parsing:
    """A key for the cache, since a fit of many perils asks for the same left sides many times."""

    kind: type
    text: str
    parse: Callable[[], Formula] = field(compare=False)


@lru_cache(maxsize=64)
def _left_side(formula: _Parsing) -> Expression | None:
    return formula.parse().response


def takes_every_column(estimator: Any) -> bool:
    model = last_step(estimator)
    if not isinstance(model, RatingModel):
        return True
    formula = getattr(model, "formula", "1")
    return not isinstance(formula, str) or bool(_DOT.search(formula))


def check_part(estimator: Any, role: str) -> None:
    model = last_step(estimator)
    needs = ("fit", "predict", "get_params")
    if isinstance(model, type) or not all(hasattr(model, name) for name in needs):
        raise ValueError(
            f'{role} must be an estimator, such as gr.GammaGLM("loss ~ area"), not {model!r}.'
        )
    if isinstance(model, RatingModel):
        return
    if is_classifier(model):
        raise ValueError(
            f"{role} is a classifier, whose predictions are classes and not rates. Use a "
            "regressor, or gr.BinomialGLM for the chance of a claim."
        )
    if isinstance(last_step(getattr(model, "estimator", None)), RatingModel):
        raise ValueError(
            f"{role} is a {type(model).__name__} around a glmrate model, which hides its exposure. "
            "Put the search around the whole model, with names such as frequency__formula."
        )
