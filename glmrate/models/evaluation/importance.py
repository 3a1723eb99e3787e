"""How much worse a model fits when one column's values are shuffled among the rows."""

import copy
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from glmrate._checks import whole_number
from glmrate.data.table import Table, as_table
from glmrate.data.view import View
from glmrate.errors import DataError, relayed_warnings, warn
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.evaluation.wrappers import require_model, without_labels


def importance(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    repeats: int = 3,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """Rank the rating columns by the deviance that shuffling each one adds.

    A column counts once, over all its terms, parts and perils. The model is not refitted, so this
    shows what it relies on: two correlated columns may both rank high, though either would do.

    Parameters
    ----------
    model : fitted estimator or RatingPlan
        Or a pipeline that ends in one, whose own input columns are then shuffled.
    X, y, sample_weight
        As for `fit`. Held-out rows show what a column is worth on new business.
    repeats : int, default 3
        The number of shuffles to average.
    random_state : int, default 0

    Returns
    -------
    pandas.DataFrame
        Each ``column`` and its ``deviance_change``, largest first.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(20_000)
    >>> model = gr.PoissonGLM("claims ~ fuel + band(driver_age, 8)", exposure="exposure").fit(book)
    >>> gr.importance(model, book)["column"].tolist()
    ['driver_age', 'fuel']
    """
    whole_number("repeats", repeats)
    estimator, y = without_labels(model, X, y)
    inner, table = require_model(estimator, X, "importance()")
    observed = inner._observed(table, y, sample_weight)
    experience, lenient = observed.experience, _pricing_any_cell(inner)
    live = np.arange(experience.n_given) if experience.kept is None else experience.kept
    own = View.of(experience.table)

    def deviance(rows: Table) -> float:
        with relayed_warnings():  # a shuffle makes cells that no real policy is in
            expected = lenient._predict(rows)
        return float(np.dot(*inner._unit_deviance(Observed(experience, expected))))

    def shuffled(name: str, order: np.ndarray) -> Table:
        if table is X:
            return own.adding({name: own.column(name).take(order)})
        places = np.arange(experience.n_given)
        places[live] = live[order]
        made = inner._table(require_model(estimator, _reordered(X, name, places), "")[1])
        roles = {role: own.column(role) for role in _roles(inner) if own.has(role)}
        return View.of(made).take(live).adding(roles)

    rng, start, changes = np.random.default_rng(random_state), deviance(own), dict[str, Any]()
    orders = [rng.permutation(len(live)) for _ in range(repeats)]
    for name in _rating_columns(inner, own) if table is X else _inputs(estimator, X, inner):
        try:
            changes[name] = np.mean([deviance(shuffled(name, order)) - start for order in orders])
        except DataError as error:
            changes[name] = np.nan
            warn(f"With {name!r} shuffled the rows cannot be priced, so it is left blank. {error}")
    if table is not X:  # the model never reads these
        changes = {name: change for name, change in changes.items() if change != 0}
    found = pd.DataFrame(list(changes.items()), columns=["column", "deviance_change"])
    return found.sort_values("deviance_change", ascending=False, kind="stable", ignore_index=True)


def _models(model: RatingModel) -> list[RatingModel]:
    return [own for own in (model, *model._submodels().values()) if isinstance(own, RatingModel)]


def _roles(model: RatingModel) -> list[str]:
    """The columns of exposure and weight, and the offsets that are no rating variable too."""
    designs = [own._design for own in _models(model) if hasattr(own, "_design")]
    rated = {name for d in designs for v in d.variables for name in v.source.columns}
    offsets = [name for d in designs for offset in d.offsets for name in offset.offset_columns()]
    roles = [name for own in _models(model) for name in own._roles.columns]
    return roles + [name for name in offsets if name not in rated]


def _rating_columns(model: RatingModel, table: View) -> list[str]:
    roles = _roles(model)
    return [n for n in dict.fromkeys(model._priced_columns()) if n not in roles and table.has(n)]


def _inputs(estimator: Any, X: Any, model: RatingModel) -> list[str]:
    steps = estimator if isinstance(estimator, Pipeline) else None
    names = getattr(steps, "feature_names_in_", as_table(X).names)
    return [name for name in names if name not in _roles(model)]


def _reordered(X: Any, name: str, places: np.ndarray) -> Any:
    """The user's own kind of table, with one column's rows in another order."""
    if isinstance(X, np.ndarray):
        column, changed = as_table(X).place(name), X.copy()
        changed[:, column] = X[places, column]
        return changed
    if isinstance(X, pd.DataFrame | dict):
        frame = pd.DataFrame(X).copy(deep=False)
        label = frame.columns[as_table(frame).place(name)]
        frame[label] = frame[label].array.take(places)
        return frame
    table = nw.from_native(X, eager_only=True)
    return table.with_columns(table[name][places]).to_native()


def _pricing_any_cell(model: RatingModel) -> RatingModel:
    if not any(getattr(own, "unseen", None) == "raise" for own in _models(model)):
        return model
    lenient = copy.deepcopy(model)
    for own in _models(lenient):
        if getattr(own, "unseen", None) == "raise":
            own.set_params(unseen="mean")
    return lenient
