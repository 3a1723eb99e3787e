"""Several models of one response, side by side: on their own rows, and cross-validated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import _safe_indexing

from glmrate._threads import one_blas_thread
from glmrate.data.view import View
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import Tweedie, get_family
from glmrate.engine.glm.dispersion import pearson_dispersion
from glmrate.errors import DataError, count, first_few, relayed_warnings, warn
from glmrate.models.base.rating import Observed, RatingModel
from glmrate.models.composite.components import attributed
from glmrate.models.diagnostics.nesting import is_unshrunk, nested_p_value
from glmrate.models.diagnostics.parts import FittedPart, fitted_parts
from glmrate.models.diagnostics.refits import FreeTerms, linear_predictor, refit
from glmrate.models.evaluation.samples import deal, read_groups
from glmrate.models.evaluation.scoring import check_family, totals
from glmrate.models.evaluation.wrappers import (
    fit_copy,
    fitted,
    require_model,
    without_labels,
)
from glmrate.models.glm.base import BaseGLM
from glmrate.validation.gini import gini_index

_VANISHED = 1e-4  # a held-out rate below this share of the full fit's had no claims to learn from


def compare(
    models: Mapping[str, Any] | Sequence[Any],
    X: Any,
    y: Any = None,
    *,
    cv: Any = 5,
    cv_group: str | None = None,
    family: str | Tweedie | None = None,
    sample_weight: Any = None,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """Judge several models of one response on the same rows, and on the same folds.

    Parameters
    ----------
    models : dict by name, or list
        Models, composites or pipelines, either fitted on `X` or not yet fitted. None is changed.
    X, y, sample_weight
        The training data, as for `fit`.
    cv : int, scikit-learn splitter or None, default 5
        The folds. None skips the cross-validation, and leaves its columns blank.
    cv_group : str, optional
        A column, such as the policy, whose rows stay in one fold. By default, a GEE's ``group``
        or a GLM's ``cov_group``.
    family : str or Tweedie, optional
        Whose deviance judges them all; by default, the first model's.
    random_state : int, default 0

    Returns
    -------
    pandas.DataFrame
        A row for each ``model``, in the order given:

        - ``n_parameters``, effective ones where there is shrinkage; blank if they have no count.
        - ``deviance``, and ``aic``: the deviance over one dispersion, ``attrs["dispersion"]``,
          plus twice the parameters.
        - ``p_value`` against the row above, if one is nested in the other and neither is shrunk.
        - ``cv_deviance``, the total over the held-out rows, and ``cv_std_error``, of its gap to the
          lowest. A gap of under two errors may be chance.
        - ``gini``, of the held-out predictions.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(20_000)
    >>> formulas = {"area": "claims ~ area", "and age": "claims ~ area + band(driver_age, 8)"}
    >>> models = {name: gr.PoissonGLM(f, exposure="exposure") for name, f in formulas.items()}
    >>> table = gr.compare(models, book)
    >>> table.loc[table.cv_deviance.idxmin(), "model"], bool(table.p_value[1] < 0.001)
    ('and age', True)
    """
    check_family(family)
    entries = [_Entry.of(name, own, X, y, sample_weight) for name, own in _named(models).items()]
    first = entries[0]
    for entry in entries:
        entry.check_against(first)
    experience, judge = first.observed.experience, _judge(entries, family)

    def deviances(expected: np.ndarray) -> np.ndarray:
        return np.multiply(*first.model._unit_deviance(Observed(experience, expected), judge))

    with one_blas_thread():
        table = pd.DataFrame({"model": [entry.name for entry in entries]})
        table["n_parameters"] = sizes = np.array([entry.n_parameters for entry in entries])
        table["deviance"] = [deviances(entry.observed.expected).sum() for entry in entries]
        place = int(np.argmax(np.nan_to_num(sizes)))
        dispersion = _dispersion(first, entries[place], judge, np.nan_to_num(sizes[place]))
        table["aic"] = table["deviance"] / dispersion + 2 * sizes
        pairs = pairwise(entries)
        table["p_value"] = [np.nan, *(nested_p_value(a.parts, b.parts) for a, b in pairs)]
    table[["cv_deviance", "cv_std_error", "gini"]] = np.nan
    table.attrs = {"dispersion": dispersion, "family": judge.label}
    if cv is None:
        return table

    cv_group = cv_group or next(
        (p.group for e in entries for p in e.parts.values() if p.group), None
    )
    groups = read_groups([X, first.model._table(first.table)], cv_group, "cv_group")
    seed = int(np.random.default_rng(random_state).integers(2**32))
    folds = deal(experience, cv, groups, cv_group, seed, "cv")
    held_out = [entry.held_out(X, folds) for entry in entries]
    by_unit = np.array([deviances(expected) for expected in held_out])
    if groups is not None:
        units = np.unique(groups[first.live], return_inverse=True)[1]
        by_unit = np.array([np.bincount(units, own) for own in by_unit])
    table["cv_deviance"] = by_unit.sum(axis=1)
    gaps = by_unit - by_unit[np.argmin(by_unit.sum(axis=1))]
    table["cv_std_error"] = gaps.std(axis=1, ddof=1) * np.sqrt(gaps.shape[1])
    if experience.y.min() >= 0:
        sums = (totals(Observed(experience, expected)) for expected in held_out)
        table["gini"] = [gini_index(a, e, exposure=volume).value for a, e, volume in sums]
    return table


@dataclass
class _Entry:
    """One model, fitted on all the rows. `table` is `X` as it reaches `model`."""

    name: str
    estimator: Any
    model: RatingModel
    table: Any
    y: Any
    weight: Any
    observed: Observed

    @classmethod
    def of(cls, name: str, given: Any, X: Any, y: Any, weight: Any) -> "_Entry":
        if not hasattr(given, "fit"):
            raise ValueError(
                f"compare() refits each model, and {name!r} is a {type(given).__name__}, which "
                "has no fit. To judge plans on held-out rows, use gr.report."
            )
        with attributed(name):
            estimator, y = without_labels(fitted(given, X, y, weight), X, y)
            model, table = require_model(estimator, X, "compare()")
            return cls(name, estimator, model, table, y, weight, model._observed(table, y, weight))

    def check_against(self, first: "_Entry") -> None:
        own, other, pair = self.observed, first.observed, f"{first.name!r} and {self.name!r}"
        if not np.array_equal(self.live, first.live):
            raise DataError(
                f"{pair} use different rows: {len(first.live):,} and {len(self.live):,} have "
                "exposure and weight. Give them the same exposure, or remove the other rows."
            )
        if not np.allclose(own.actual, other.actual, 1e-9, 0):
            raise DataError(
                f"{pair} model different responses, {other.experience.name!r} and "
                f"{own.experience.name!r}, so their deviances cannot be compared."
            )
        if not np.allclose(own.weights, other.weights, 1e-9, 0):
            raise DataError(f"{pair} weight the rows differently, so they cannot be compared.")
        fit = getattr(self.model, "_fit_totals", None)
        if fit is None:
            return
        is_adjusted = getattr(self.model, "_differentials", None) is not None
        actual = fit.actual if is_adjusted else own.weights @ own.actual
        if fit.n_rows != len(self.live) or not np.isclose(fit.actual, actual, 1e-6, 1e-6):
            raise DataError(
                f"{self.name!r} was fitted on different rows or another response: "
                f"{count(fit.n_rows, 'row')} with a total of {fit.actual:,.6g}, against "
                f"{len(self.live):,} with {actual:,.6g} here. Pass the training data, or models "
                "that are not fitted. To judge fitted models on held-out rows, use gr.report."
            )

    @cached_property
    def live(self) -> np.ndarray:
        kept = self.observed.experience.kept
        return np.arange(len(self.observed.actual)) if kept is None else kept

    @cached_property
    def parts(self) -> dict[str, FittedPart]:
        """Empty unless every part is a regression."""
        models = self.model._submodels().values()
        if any(not isinstance(own, RatingModel) or own._lacks_terms() for own in models):
            return {}
        return fitted_parts(self.model, self.table, self.y, self.weight, "compare()")

    @cached_property
    def n_parameters(self) -> float:
        total = 0.0 if self.parts else np.nan
        for part in self.parts.values():
            counted = None if part.random else getattr(part.model, "n_parameters_", None)
            if counted is None:  # a search leaves no count of what it tried
                counted = part.expansion.rank if part.model._keeps_terms else np.nan
            total += counted
        return total

    def held_out(self, X: Any, folds: np.ndarray) -> np.ndarray:
        """Each live row's expected total, from a fit to the other folds."""
        part, model = self.parts.get(""), self.model
        is_plain = part is not None and isinstance(model, BaseGLM) and is_unshrunk(part)
        is_plain = is_plain and self.estimator is model and not getattr(model, "balance", False)
        is_plain = is_plain and getattr(model, "dispersion_formula", None) is None
        with relayed_warnings() as caught, attributed(f"{self.name}, on a fold"):
            if part is not None and is_plain and not part.shift:
                expected = _on_coded_rows(part, folds[self.live])
            else:
                expected = self._by_refitting(X, folds)[self.live]
        for message in dict.fromkeys(text for text, kind in caught if kind is ConvergenceWarning):
            warn(f"{self.name}, on a fold: {message}", ConvergenceWarning)
        lost = (self.observed.actual > 0) & (np.abs(expected) < _VANISHED * self.observed.expected)
        if lost.any():
            warn(
                f"{self.name!r} prices claims at almost nothing when they are held out, in "
                f"{self.observed.table.where(lost)}, since their levels have no others. That "
                "inflates its cv_deviance. Merge thin levels with lump() or group()."
            )
        return expected

    def _by_refitting(self, X: Any, folds: np.ndarray) -> np.ndarray:
        estimator, expected = _taking_new_levels(self.estimator), np.zeros(len(folds))
        if isinstance(estimator, RatingModel):  # its columns are then read only once
            X = View.of(X)
        for fold in range(folds.max() + 1):
            train, test = (
                [_rows(values, np.flatnonzero(chosen)) for values in (X, self.y, self.weight)]
                for chosen in (folds != fold, folds == fold)
            )
            model, table = require_model(fit_copy(estimator, *train), test[0], "compare()")
            observed = model._observed(table, *test[1:])
            expected[folds == fold] = observed.experience.scatter(observed.expected, 0.0)
        return expected


def _on_coded_rows(part: FittedPart, folds: np.ndarray) -> np.ndarray:
    every = range(len(part.design.terms))
    problem = FreeTerms.of(part, every, intercept=part.design.intercept).problem
    eta = np.empty(len(folds))
    with one_blas_thread():
        for fold in np.unique(folds):
            solution = refit(problem.subset(folds != fold))
            if not solution.converged:
                warn("The fit did not converge.", ConvergenceWarning)
            eta[folds == fold] = linear_predictor(problem.subset(folds == fold), solution.coef)
    return problem.rows.total(problem.link.inverse(eta))


def _named(models: Any) -> dict[str, Any]:
    if isinstance(models, list | tuple):
        names = [str(getattr(m, "formula", None) or type(m).__name__) for m in models]
        if len(set(names)) < len(names):
            names = [f"{place}: {name}" for place, name in enumerate(names, 1)]
        models = dict(zip(names, models, strict=True))
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            'models must be a dict by name or a list, as in {"old": old, "new": new}, '
            f"not {repr(models)[:80]}."
        )
    return dict(models)


def _judge(entries: Sequence[_Entry], family: str | Tweedie | None) -> Family:
    judge = entries[0].model._family if family is None else get_family(family)
    if any(entry.model._family.is_chance != judge.is_chance for entry in entries) and not family:
        names = first_few(entry.name for entry in entries if entry.model._family.is_chance)
        raise ValueError(f"Only some of the models are binomial: {names}. Name a family= for all.")
    return judge


def _dispersion(first: _Entry, largest: _Entry, judge: Family, rank: float) -> float:
    """Pearson's estimate from the largest model, which is the least likely to lack a term."""
    observed = Observed(first.observed.experience, largest.observed.expected)
    residuals = judge.pearson_residuals(*first.model._beside(observed, judge))
    return pearson_dispersion(float(residuals @ residuals), len(residuals), rank)


def _taking_new_levels(estimator: Any) -> Any:
    """A thin level may lie wholly in one fold."""
    copy = clone(estimator)
    options = copy.get_params().items()
    strict = [k for k, v in options if k.rpartition("__")[2] == "unseen" and v == "raise"]
    return copy.set_params(**dict.fromkeys(strict, "mean"))


def _rows(values: Any, places: np.ndarray) -> Any:
    if isinstance(values, View):
        return values.take(places)
    if values is None or np.isscalar(values):
        return values
    return _safe_indexing(pd.DataFrame(values) if isinstance(values, Mapping) else values, places)
