"""Whether a model's effects are the same in each year, fold or bootstrap sample."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from glmrate._checks import tail_probability
from glmrate._threads import one_blas_thread
from glmrate.design.relativities import Legend
from glmrate.design.terms import Term
from glmrate.engine.gee.equations import in_order, squared_group_scores
from glmrate.engine.gee.panel import Panel
from glmrate.engine.glm.dispersion import critical_value
from glmrate.engine.glm.problem import Problem
from glmrate.engine.glm.statistics import covariance_of, squared_scores
from glmrate.engine.matrix.gram import Gram
from glmrate.engine.selection.scores import (
    Expansion,
    Pivoted,
    counts_of,
    same_in_samples,
    written_out,
)
from glmrate.errors import count, first_few, warn
from glmrate.models.base.relativities import Exhibit
from glmrate.models.diagnostics.parts import FittedPart, fitted_parts, indicators, prefix, stacked
from glmrate.models.diagnostics.refits import (
    FreeTerms,
    about,
    has_outcomes,
    linear_predictor,
    refit,
)
from glmrate.models.diagnostics.term_cells import (
    TEST_COLUMNS,
    Axis,
    judged,
    most_significant_first,
    term_reference,
)
from glmrate.models.evaluation.samples import Samples, read_samples
from glmrate.models.evaluation.wrappers import fitted, require_model, without_labels

_MOST_COLUMNS = 1_000  # a wider term is held at its fitted values


@dataclass(frozen=True, repr=False)
class Stability:
    """What `stability` gives. `held` names the terms that were kept at their fitted values."""

    table: pd.DataFrame
    tests: pd.DataFrame
    held: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        held = f"\nHeld at their fitted values: {', '.join(self.held)}" * bool(self.held)
        tests = self.tests.to_string(index=False, float_format="{:.3g}".format)
        return f"Stability by {self.table.attrs['by']}, least stable first\n{tests}{held}"


def stability(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    by: Any = None,
    folds: Any = None,
    bootstrap: int | None = None,
    group: str | None = None,
    sample_weight: Any = None,
    confidence: float = 0.95,
    random_state: int | None = 0,
) -> Stability:
    """Fit a model's terms again on each sample of the rows, and test whether their effects differ.

    Each sample has its own base rate, and the model's levels, bands, knots and bases. It is fitted
    by plain likelihood, with no penalty. A spline is drawn at the model's mean level. Random
    effects and ``spatial`` terms stay as fitted.

    Parameters
    ----------
    model : estimator
        A model with a formula, a composite, or a pipeline that ends in one. If it is not fitted,
        a copy is fitted first.
    X, y, sample_weight
        As for `fit`.
    by : str or array-like, optional
        A column, such as the year, with a sample for each value. Its own terms are left out.
    folds : int or scikit-learn splitter, optional
        Samples that share no rows, drawn at random.
    bootstrap : int, optional
        The number of samples to draw with replacement. With none of the three, 5 folds.
    group : str, optional
        A column, such as the policy, whose rows are correlated and are drawn together. By
        default, a GEE's ``group`` or a GLM's ``cov_group``.
    confidence : float, default 0.95
    random_state : int, default 0

    Returns
    -------
    Stability
        ``table`` has each ``factor``, ``level`` and ``sample``, with its ``relativity``,
        ``ci_low``, ``ci_high`` and ``exposure``. ``tests`` has each ``factor``, least stable first:
        the ``df``, ``statistic`` and ``p_value`` of a score test that its effect is the same in
        each sample, and its ``variation``, the typical gap between a sample's effect and the
        common one. Bootstrap samples share rows, so they have no test and are ranked by
        ``variation``. For a composite model, both tables have a column ``part``.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"year": [2023, 2023, 2024, 2024], "zone": list("ABAB"), "years": [900, 800] * 2}
    >>> book["claims"] = [9, 8, 9, 16]
    >>> model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    >>> found = gr.stability(model, book, by="year").table
    >>> found.query("level == 'B'")[["sample", "relativity"]].round(2).to_numpy().tolist()
    [[2023, 1.0], [2024, 2.0]]
    """
    tail_probability(confidence)
    estimator, y = without_labels(fitted(model, X, y, sample_weight), X, y)
    model, table = require_model(estimator, X, "stability()")
    with one_blas_thread():
        parts = fitted_parts(model, table, y, sample_weight, "stability()")
        group = group or next((part.group for part in parts.values() if part.group), None)
        has_folds = by is None and bootstrap is None
        observed = model._observed(table, y, sample_weight).experience if has_folds else None
        samples = read_samples(
            [X, model._table(table)], observed, by, folds, bootstrap, group, random_state
        )
        found = {label: _Refits(label, part, samples) for label, part in parts.items()}
        tables = {label: own.table(confidence) for label, own in found.items()}
        tests = stacked({label: own.tests() for label, own in found.items()})
    if samples.codes is None:
        tests = tests.sort_values("variation", ascending=False, kind="stable")
    legends = [Legend.of(own) for own in tables.values()]
    scales = " or ".join(dict.fromkeys(str(legend.scale) for legend in legends))
    whole = Legend.joined(scales, legends).put_on(stacked(tables))
    whole.attrs["by"] = samples.name
    held = [prefix(label) + name for label, own in found.items() for name in own.held]
    return Stability(whole, most_significant_first(tests), held)


class _Refits:
    """One part, fitted with a base rate for each sample, and then on each sample alone."""

    def __init__(self, label: str, part: FittedPart, samples: Samples) -> None:
        self.label, self.part, self.samples = label, part, samples
        rows, terms = part.user_rows, part.design.terms
        self.codes = None if samples.codes is None else samples.codes[rows]
        self.is_robust = getattr(part.model, "cov_type", None) == "robust"
        dropped = [i for i, term in enumerate(terms) if self._reads_by(term)]
        held = [i for i, term in enumerate(terms) if i not in dropped and self._is_held(term)]
        self.held = [terms[i].name for i in held]
        self.held += [term.name for term in getattr(part.model, "_random_terms", [])]
        free = [i for i in range(len(terms)) if i not in (*dropped, *held)]
        more = []
        if self.codes is not None:
            others = np.where(self.codes == self.codes[0], -1, self.codes)
            more = [indicators(others, len(samples.labels), 0)]
        self.free = FreeTerms.of(part, free, dropped, more)
        problem, self.design = self.free.problem, self.free.design
        # A sample without claims has no base rate, and so says nothing of any term.
        self.live: slice | np.ndarray = slice(None)
        if self.codes is not None:
            each = (problem.rows.y[self.codes == code] for code in range(len(samples.labels)))
            is_live = np.array([has_outcomes(y, part.family) for y in each])[self.codes]
            if is_live.any() and not is_live.all():
                self.live, problem = is_live, problem.subset(is_live)
                self.codes = self.codes[is_live]
        self.common = refit(problem)
        self.allowed = self.common.active & (np.arange(problem.matrix.width) < self.design.width)
        self.at = Expansion(about(problem, linear_predictor(problem, self.common.coef)))
        groups = None if samples.groups is None else samples.groups[rows][self.live]
        self.residuals = part.residuals_of(self.at, groups)
        self.changes: list[np.ndarray] = []  # of each sample's coefficients from the common ones

    def _reads_by(self, term: Term) -> bool:
        by, find = self.samples.column, self.part.experience.table.find
        columns = {find(c) or c for variable in term.variables for c in variable.source.columns}
        return by is not None and (find(by) or by) in columns

    def _is_held(self, term: Term) -> bool:
        """Without its penalty, it would be noise, or could not be told from the main effects."""
        model = self.part.model
        has_every_cell = not model._keeps_terms or getattr(model, "alpha_", 0) > 0
        # A term with a label is a surface, or curves by level.
        is_map = term.name.startswith("spatial(") or term.label is not None
        is_wide = term.columns.stop - term.columns.start > _MOST_COLUMNS
        return is_map or is_wide or (has_every_cell and len(term.variables) > 1)

    def table(self, confidence: float) -> pd.DataFrame:
        exhibit = Exhibit.of(self.design, self.part.model._link)
        exhibit = self._levelled(exhibit)
        contrasts = sparse.csr_array(exhibit.contrasts * self.allowed[: self.design.width])
        contrasts.resize((contrasts.shape[0], len(self.allowed)))
        is_sandwich = self.is_robust or self.samples.groups is not None
        quantile = critical_value(confidence, np.inf if is_sandwich else self.residuals.df)
        tables = []
        drawn = self.samples.rows(self.part.user_rows)
        for name, (places, groups) in zip(self.samples.labels, drawn, strict=True):
            exposure = self._exposure(exhibit, places)
            effect, error = self._fit(name, places, groups, contrasts)
            effect[exposure == 0] = np.nan
            table = exhibit.table(effect, effect - quantile * error, effect + quantile * error)
            table.insert(2, "sample", pd.Series([name] * len(table), dtype=object))
            tables.append(table.assign(exposure=exposure))
        whole = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
        blank = whole[whole["relativity"].isna()]
        if len(blank):
            cells = [f"{r.factor} {r.level} in {r.sample}" for r in blank.itertuples()]
            warn(
                f"{prefix(self.label)}{count(len(cells), 'row')} of the stability table "
                f"{'is' if len(cells) == 1 else 'are'} left blank: {first_few(cells)}. The sample "
                "lacks that level, its base level or any claim, or cannot tell it from others."
            )
        return Legend.of(tables[0]).put_on(whole)

    def _levelled(self, exhibit: Exhibit) -> Exhibit:
        """With each spline at the model's own mean level. A thin end would be a poor base."""
        first = written_out(self.at.gram)[0]
        means = (first / first[0] + self.at.problem.matrix.centres)[: self.design.width]
        tables = self.part.model._effects().tables
        own_fit = dict(zip((t.name for t in self.part.design.terms), tables, strict=True))
        contrasts, held, start = exhibit.contrasts.tolil(), exhibit.held.copy(), 0
        for term, shown in zip(self.design.terms, exhibit.terms, strict=True):
            rows, start = slice(start, start + len(shown.levels)), start + len(shown.levels)
            if len(term.variables) == 1 and shown.first_kind == "curve":
                own = contrasts[rows, term.columns].toarray()
                contrasts[rows, term.columns] = own - means[term.columns]
                held[rows] += means[term.columns] @ own_fit[term.name][:, 0]
        return replace(exhibit, contrasts=sparse.csr_array(contrasts), held=held)

    def _exposure(self, exhibit: Exhibit, places: np.ndarray) -> np.ndarray:
        volume, totals = self.part.experience.volume[places], list[np.ndarray]([np.zeros(0)])
        terms = zip(self.design.terms, self.free.encoded.cells, exhibit.terms, strict=True)
        for term, cells, shown in terms:
            if cells is None or len(shown.levels) != len(term.cells):
                totals.append(np.full(len(shown.levels), np.nan))
            else:
                totals.append(np.bincount(cells[places], volume, len(term.cells) + 1)[:-1])
        return np.concatenate(totals)

    def _fit(
        self, name: Any, places: np.ndarray, groups: np.ndarray | None, contrasts: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each contrast on one sample, and its error."""
        if not has_outcomes(self.part.rows.y[places], self.part.family):
            return np.full(contrasts.shape[0], np.nan), np.full(contrasts.shape[0], np.nan)
        problem = in_order(self.free.problem, places)
        solution = refit(problem, self.allowed)
        if not solution.converged:
            warn(f"{prefix(self.label)}The fit to {name!r} did not converge.", ConvergenceWarning)
        meat = self._meat(problem, solution.coef, groups)
        covariance = covariance_of(problem, solution, problem.survey(solution.coef)[2], meat)
        if meat is None:
            covariance = covariance.times(self.residuals.dispersion(self.residuals.scale, 1))
        effect, each = contrasts @ solution.coef, sparse.eye_array(len(self.allowed), format="csr")
        is_known = np.isfinite(covariance.std_errors(each))
        if (self.allowed & ~solution.active).any():
            both = _estimable(problem, sparse.vstack([contrasts, each], "csr"), self.allowed)
            effect[~both[: len(effect)]] = np.nan
            is_known &= both[len(effect) :]
        self.changes.append(np.where(is_known, solution.coef - self.common.coef, 0))
        return effect, covariance.std_errors(contrasts)

    def _meat(self, problem: Problem, coef: np.ndarray, groups: np.ndarray | None) -> Gram | None:
        if groups is None:
            return squared_scores(problem, coef) if self.is_robust else None
        order = np.argsort(groups, kind="stable")
        starts = np.r_[0, np.flatnonzero(np.diff(groups[order])) + 1, len(groups)]
        return squared_group_scores(in_order(problem, order), coef, Panel(starts, problem.threads))

    def tests(self) -> pd.DataFrame:
        """After `table`, whose fits give the variation."""
        width, information = self.design.width, written_out(self.at.gram)
        samples, rows = list(self._scores(width)), []
        for term in self.design.terms:
            own = np.arange(width)[term.columns]
            if not len(own):
                continue
            test: tuple[Any, ...] = (0, np.nan, np.nan, np.nan)
            if self.codes is None:
                test = (len(own), *test[1:])
            elif len(samples) > 1:
                rao = same_in_samples(samples, own, self._containing(term))
                coded = self.free.encoded.rows
                axes = [Axis.of(v, coded[v.name][self.live]) for v in term.variables]
                axes.append(Axis(self.codes, len(self.samples.labels)))
                by = term_reference(axes, self.residuals, rao.df) if rao.df else None
                test = judged(rao, by, self.residuals)
            rows.append((term.name, *test, self._variation(own, information)))
        return pd.DataFrame(rows, columns=["factor", *TEST_COLUMNS, "chi_square", "variation"])

    def _scores(self, width: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for code in [] if self.codes is None else np.unique(self.codes):
            problem = self.at.problem.subset(self.codes == code)
            _, score, gram = problem.survey(np.zeros(problem.matrix.width))
            yield score[:width], written_out(gram)[:width, :width]

    def _containing(self, term: Term) -> np.ndarray:
        """The columns of the interactions that have this term in them."""
        names, columns = {v.name for v in term.variables}, np.arange(self.design.width)
        above = [t for t in self.design.terms if names < {v.name for v in t.variables}]
        return np.concatenate([columns[:0], *(columns[t.columns] for t in above)])

    def _variation(self, own: np.ndarray, information: np.ndarray) -> float:
        """The root mean square, over rows and samples, of the change in the term's effect."""
        if len(self.changes) < 2:
            return np.nan
        mean = information[0, own] / information[0, 0]
        covariance = information[np.ix_(own, own)] / information[0, 0] - np.outer(mean, mean)
        changes = np.array(self.changes)[:, own]
        return float(np.sqrt(max(np.mean(np.sum(changes @ covariance * changes, axis=1)), 0)))


def _estimable(problem: Problem, contrasts: sparse.csr_array, allowed: np.ndarray) -> np.ndarray:
    """Which contrasts are combinations of the sample's rows."""
    counts = written_out(counts_of(problem)) * allowed * allowed[:, None]
    inverse, wanted = Pivoted(counts), contrasts.toarray().T
    missed = inverse.whiten(counts).T @ inverse.whiten(wanted) - wanted
    return np.abs(missed).max(axis=0, initial=0) < 1e-5
