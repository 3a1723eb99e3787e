"""AutoGLM: the contract in, the search, and a plan of tables out."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import whole_number
from glmrate._display import figure, is_interactive
from glmrate._threads import thread_count
from glmrate.data.expressions import Expression
from glmrate.data.roles import Experience, Roles, check_column_name
from glmrate.data.table import Table
from glmrate.design.effects import Effects
from glmrate.design.factors import Factor
from glmrate.design.formula.parser import Formula, Terms
from glmrate.design.penalised.bases import learn_penalised
from glmrate.engine.families.base import Family
from glmrate.engine.families.registry import (
    Tweedie,
    estimated_shape,
    get_family,
    has_free_dispersion,
)
from glmrate.errors import relayed_warnings
from glmrate.models.auto.candidates import check_terms, with_infinities_banded, without_dates
from glmrate.models.auto.fitting import AutoFit, Settings, fit_auto
from glmrate.models.base.formula import FormulaModel, Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.relativities import Exhibit
from glmrate.models.base.response import choose_link
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.base.splitters import check_cv, folds_text
from glmrate.models.base.variance_warnings import see_spread

_QUIET_SECONDS = 3


@dataclass(eq=False, repr=False, kw_only=True)
class AutoGLM(FormulaModel):
    """A plan of tables, whose variables, shapes, bands and credibility are chosen from the data.

    Parameters
    ----------
    formula : str, optional
        The columns to choose from, joined by ``+``; by default every column that has no other
        role. ``C``, ``band``, ``group`` and ``lump`` set the finest levels that it may use,
        and ``spatial`` lets territories borrow from their neighbours.
    family : str or Tweedie, default "poisson"
        ``"poisson"``, ``"gamma"``, ``"binomial"`` or ``gr.Tweedie(power)``.
    interactions : int, default 10
        The most two-way tables that it may keep.
    three_way : int, default 0
        The most three-way tables. Each adds a variable to a pair that has a table.
    max_cells : int, optional
        The most relativities in all the tables together. See ``size_path_``.
    monotone : dict, optional
        ``"increasing"`` or ``"decreasing"`` by column. It holds for the whole price of any risk.
    cv : int or splitter, default 5
        The number of folds, or a scikit-learn splitter that holds out each row once. The folds
        measure the plan, in `ranking` and ``size_path_``. No price depends on them.
    cv_group : str, optional
        A column, such as the policy number, whose rows count as one risk and stay in one fold. By
        default rows that agree in every listed column do, unless the book has more than three
        rows to each.
    {trials}
    {roles}
    random_state : int, default 0
        The seed that deals the folds.
    verbose : bool, optional
        Whether to show progress on standard error. By default only a long fit does, and only on a
        terminal or in a notebook.

    Attributes
    ----------
    formula_ : str
        What was chosen, for the plain GLMs. They do not shrink, so thin cells are merged in it.
        A ``monotone`` variable keeps its order there, and so is in no interaction.
        Three-way tables are left out.
    interactions_ : list of tuple
        The pairs of variables that have a table, strongest first, and then any threes.
    size_path_ : pandas.DataFrame
        Plans from one rate up to the largest: their ``cells`` and ``tables``, their
        ``cv_deviance`` summed over the held-out folds, and whether each is the one ``chosen``.
    zigzags_ : dict
        For each one-way table that rises and falls by turns, the ``monotone`` setting nearest it.
    left_out_ : dict
        Why each variable that the plan does not read was left out.
    base_rate_ : float
        The rate with every variable at its base.
    n_cells_ : int
        The relativities in all the tables.
    deviance_, null_deviance_ : float
        On the training rows.
    dispersion_ : float
        Pearson's estimate, or 1 for counts.
    power_ : float or None
    warnings_ : list of str

    Examples
    --------
    >>> import glmrate as gr
    >>> book = gr.datasets.simulate_motor(20_000)
    >>> book["coin"] = book.index % 2
    >>> model = gr.AutoGLM("claims ~ driver_age + coin", exposure="exposure", verbose=False)
    >>> model.fit(book).left_out_
    {'coin': 'no gain on held-out rows'}
    """

    family: str | Tweedie = "poisson"
    interactions: int = 10
    three_way: int = 0
    max_cells: int | None = None
    monotone: Mapping[str, str] | None = None
    cv: Any = 5
    cv_group: str | None = None
    trials: str | None = None
    random_state: int = 0
    verbose: bool | None = None

    _keeps_terms = False
    _base_rate_at = "every variable at its base"

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        family, settings = self._checked_family(), self._settings()
        link = choose_link(None, family, self.exposure is not None)
        with _progress(self.verbose) as report:
            # Bases by column are set later, once the numbers have bands.
            bases = None if isinstance(self.base_levels, Mapping) else self.base_levels
            training = replace(self, base_levels=bases)._prepare(X, y, sample_weight)
            listed = super()._terms(self._formula(), training.table, training.roles)
            terms, dates = without_dates(listed, training.table)
            if self.offset is not None:  # formula_ repeats only the formula's own offsets
                terms = replace(terms, offsets=terms.offsets[:-1])
            fit = fit_auto(training, terms, family, link, settings, report)
        fit = replace(fit, left_out=dict.fromkeys(dates, "date") | fit.left_out)
        self._adopt(replace(training, design=fit.design), fit.family, link)
        self._record(fit)
        spread_warnings = self._see_spread(training)
        return FitResult(
            training.table,
            FitTotals.of(training.experience, fit.actual, fit.expected, self._signed),
            [*training.warnings, *fit.warnings, *spread_warnings],
            training.summary_lines(self.formula),
            self._fit_lines(fit),
            fit.notes,
        )

    def ranking(self) -> pd.DataFrame:
        """The tables that were chosen, the most useful first.

        Returns
        -------
        pandas.DataFrame
            Each table's ``term``, by its variables; the ``deviance_saved`` on held-out rows,
            against the same plan without it, and its ``share`` of the total; its ``cells``; and the
            name of the ``table`` in `relativities` and in the plan.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_motor(20_000)
        >>> model = gr.AutoGLM("claims ~ area + driver_age", exposure="exposure", verbose=False)
        >>> model.fit(book).ranking()["term"].tolist()
        ['area', 'driver_age']
        """
        self._require_fitted()
        return self._ranking.copy()

    def relativities(self) -> pd.DataFrame:
        """A row for each cell of each table, with its exposure.

        Returns
        -------
        pandas.DataFrame
            The columns of a GLM's relativities. ``ci_low`` and ``ci_high`` are NaN, since the
            usual intervals do not hold for tables that were chosen and shrunk.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = gr.datasets.simulate_motor(20_000)
        >>> model = gr.AutoGLM("claims ~ area", exposure="exposure", verbose=False).fit(book)
        >>> model.relativities()["factor"].unique().tolist()
        ['area']
        """
        self._require_fitted()
        exhibit = Exhibit.of(self._design, self._link)
        effect = exhibit.contrasts @ self._coef
        return exhibit.table(effect, effect * np.nan, effect * np.nan)

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self._design.terms:
            rows = self.relativities().drop(columns=["ci_low", "ci_high"])
            names = [term.name for term in self._design.terms if len(term.variables) == 1]
            kind = "odds ratios" if self._link.name == "logit" else "relativities"
            tables["Tables, by the deviance that they saved on held-out rows"] = self._ranking
            tables[f"One-way {kind}"] = rows[rows["factor"].isin(names)]
        return tables

    def _summary_notes(self) -> list[str]:
        notes = [
            "The tables were chosen and shrunk on these rows, so ordinary standard errors and "
            "tests are not valid for them, nor for a refit of formula_. Judge them on other rows.",
            *self._notes,
        ]
        if (self.power_ or 1) > 1 or (self.power_ and self.size_path_ is not None):
            what = "loss" if (self.power_ or 1) > 1 else "count"
            notes.append(
                f"Any {what} that would dominate its cell was capped while the tables were fitted. "
                "The base rate carries the excess, so the total is that of the rows as given."
            )
        notes += [
            f"The table of {name} zigzags. If it should move one way, set "
            f"monotone={ {name: way}!r}."
            for name, way in self.zigzags_.items()
        ]
        notes += [
            f"{name} holds dates or durations, so it is left out. To rate on it, turn it into a "
            f"number such as an age in years, or write band({name}, 10)."
            for name, why in self.left_out_.items()
            if why == "date"
        ]
        if self.interactions_:
            notes.append(
                "Crossed tables apply on top of the one-way tables, and are listed by "
                "relativities(). A number after a name marks another banding of that variable."
            )
        return notes

    def _move_base(self, totals: FitTotals, X: Any, y: Any, sample_weight: Any) -> float:
        return totals.expected  # its fit ends by balancing, so this gap is rounding

    def _effects(self) -> Effects:
        return Effects.of(self._design, self._coef, True)

    def _monotone_factors(self) -> list[Factor]:
        factors, keys = [v for v in self._design.variables if isinstance(v, Factor)], self.monotone
        sources = {f.source.text for f in factors if {f.name, *f.source.columns} & {*(keys or ())}}
        return [factor for factor in factors if factor.source.text in sources]

    def _table(self, X: Any) -> Table:
        table = super()._table(X)
        # A band could hold an infinity, but scikit-learn expects it to be refused in an array.
        if table.is_array and self.size_path_ is not None:
            read = {name for variable in self._design.variables for name in variable.source.columns}
            for name in sorted(read):
                Expression.of_column(name).evaluate(table, allow_missing=self.missing == "level")
        return table

    def _reserved_columns(self) -> list[str]:
        return [self.cv_group] if self.cv_group else []

    def _terms(self, formula: Formula, table: Table, roles: Roles) -> Terms:
        terms = super()._terms(formula, table, roles)
        check_terms(terms)
        return without_dates(terms, table)[0]

    def _checked_family(self) -> Family:
        family = get_family(self.family)
        if family.is_chance or 1 <= (family.variance_power or 0) <= 2:
            return family
        raise ValueError(
            'AutoGLM takes family="poisson", "gamma", "binomial", or gr.Tweedie(power) with a '
            f"power from 1 to 2, not {self.family!r}. Refit its formula_ with gr.GLM for others."
        )

    def _settings(self) -> Settings:
        check_column_name("cv_group", self.cv_group)
        check_cv(self.cv)
        whole_number("interactions", self.interactions, 0)
        whole_number("three_way", self.three_way, 0)
        if self.max_cells is not None:
            whole_number("max_cells", self.max_cells, 2)
        if self.three_way and not self.interactions:
            raise ValueError(
                "three_way adds a variable to a two-way table, so it needs interactions."
            )
        whole_number("random_state", self.random_state, 0)
        return Settings(
            int(self.interactions),
            int(self.three_way),
            None if self.max_cells is None else int(self.max_cells),
            self.monotone,
            self.cv,
            self.cv_group,
            int(self.random_state),
            self.base_levels,
            estimated_shape(self.family) is not None,
            thread_count(self.n_jobs),
        )

    def _see_spread(self, training: Training) -> list[Warning]:
        with relayed_warnings():  # the fit has given them
            observed = Observed(training.experience, self._predict(training.experience.table))
        is_estimated = has_free_dispersion(self.family)
        advice = None if self._family.is_chance else "Use family=gr.Tweedie(1), the quasi-Poisson."
        rank = self._design.width
        return see_spread(self, observed, rank, is_estimated=is_estimated, advice=advice)

    def _record(self, fit: AutoFit) -> None:
        self._coef, self._ranking = fit.coef, fit.ranking
        self.formula_, self.interactions_, self.left_out_ = fit.formula, fit.crossed, fit.left_out
        self.size_path_: pd.DataFrame | None = fit.size_path
        self.zigzags_ = fit.zigzags
        self.base_rate_ = float(self._link.inverse(fit.coef[:1])[0])
        self.n_cells_ = int(fit.ranking["cells"].sum())
        self.deviance_, self.null_deviance_ = fit.deviance, fit.null_deviance
        self.power_, self.dispersion_ = fit.family.variance_power, fit.dispersion
        self._title = f"{fit.family.name} AutoGLM, {self._fitted_link().name} link"

    def _fit_lines(self, fit: AutoFit) -> dict[str, str]:
        explained = 1 - fit.deviance / fit.null_deviance if fit.null_deviance > 0 else 0.0
        sizes, together = [len(names) for names in fit.crossed], fit.kept_together
        kinds = [f"{len(fit.ranking) - len(sizes)} one-way", f"{sizes.count(2)} two-way"]
        kinds += [f"{sizes.count(3)} three-way"] * (3 in sizes)
        lines = {
            "Deviance": figure(fit.deviance, 7),
            "Null deviance": f"{figure(fit.null_deviance, 7)} ({explained:.2%} explained)",
            "Measured on": folds_text(self.cv) + f", with {together} in one fold" * bool(together),
            "Tables": f"{', '.join(kinds[:-1])} and {kinds[-1]}, with {self.n_cells_:,} cells",
        }
        lines |= fit.family.shape_lines(
            " (estimated)" if estimated_shape(self.family) else " (given)"
        )
        if self.monotone:
            lines["Monotone"] = ", ".join(f"{key} {way}" for key, way in self.monotone.items())
        if fit.left_out:
            lines["Left out"] = ", ".join(f"{name} ({why})" for name, why in fit.left_out.items())
        return lines

    def _learn(self, terms: Terms, experience: Experience) -> Any:
        def learn(plain: Terms) -> Any:
            return FormulaModel._learn(self, plain, experience)[:2]

        terms, gaps = with_infinities_banded(terms, experience), self.missing == "level"
        return learn_penalised(
            terms, experience.table, experience.volume, learn, allow_missing=gaps
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@contextmanager
def _progress(verbose: bool | None) -> Iterator[Any]:
    """A function that counts one round of the stage that it is given."""
    from tqdm import tqdm

    is_hidden = not (is_interactive() if verbose is None else verbose)
    delay = 0 if verbose else _QUIET_SECONDS
    layout = "{desc}, round {n} [{elapsed}]"
    with tqdm(
        desc="AutoGLM", disable=is_hidden, delay=delay, bar_format=layout, mininterval=1
    ) as bar:

        def report(stage: str) -> None:
            text = f"AutoGLM: {stage}"
            bar.set_description_str(text, refresh=bool(verbose) and text != bar.desc)
            bar.update()

        yield report
