"""What a fitted `BayesianGLM` gives, all of it from the draws that it keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import tail_probability
from glmrate._threads import blocks
from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.design import Encoded
from glmrate.design.effects import Effects
from glmrate.design.random.groups import learn_groups
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.matrix.cells import distinct_rows
from glmrate.errors import DataError, check_choice, warn
from glmrate.models.base.regression import RegressionModel
from glmrate.models.base.relativities import Exhibit
from glmrate.models.bayes.diagnostics import inference_data, parameters
from glmrate.models.bayes.draws import (
    Coded,
    Draws,
    mean_rates,
    predictor_draws,
    predictor_quantiles,
)
from glmrate.models.bayes.rows import Cases
from glmrate.models.mixed.grouped import GroupedModel, random_effects_table

Seed = int | np.random.Generator | np.random.RandomState | None

MAX_CELLS = 50_000_000  # rows × draws in `idata_`; each of its two such arrays takes 400 MB
_MAX_RESULT = 1_000_000_000
_UNSTEADY = 0.1  # a Monte Carlo error, as a share of the price


@dataclass(frozen=True)
class Run:
    """What only `idata_` needs, and a saved model leaves out."""

    statistics: dict[str, np.ndarray]
    cases: Cases | None  # None where the rows are too many
    seed: int


@dataclass(eq=False, repr=False)
class PosteriorModel(GroupedModel, RegressionModel):
    """`fit` calls `_estimated`, `_adopt_groups` and `_adopt_draws`."""

    _unsaved = ("_run", "_idata")

    def _adopt_draws(self, draws: Draws, credibility: np.ndarray) -> None:
        self._draws, self._credibility = draws, credibility
        self.__dict__.pop("_idata", None)

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected total, with an equal-tailed credible interval for it.

        The interval reflects what is unknown of the effects, not the randomness of claims. For a
        new group it spans the population of groups.

        Parameters
        ----------
        X : table or array
        confidence : float, default 0.95
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        pandas.DataFrame
            Columns ``expected``, ``ci_low`` and ``ci_high``. A row priced by ``unseen="mean"``
            has no interval.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.BayesianGLM("claims ~ (1 | zone)", exposure="years", variances=0.1, chains=1)
        >>> model = model.set_params(random_state=1).fit(book)
        >>> model.predict_interval({"zone": "C", "years": 1}).round(1)
           expected  ci_low  ci_high
        0       0.1     0.1      0.1
        """
        table, shares = self._table_at(X, at), _tails(confidence)
        encoded = self._encode(table)
        coded = self._coded(encoded, self._encode_groups(table))
        columns = {"expected": self._totals(table, coded)}
        ends = predictor_quantiles(coded, self._draws, shares)
        for place in encoded.at_mean:
            ends[:, encoded.cells[place] == len(self._design.terms[place].cells)] = np.nan
        with np.errstate(all="ignore"):
            for name, eta in zip(("ci_low", "ci_high"), ends, strict=True):
                columns[name] = self._expected(table, self._link.inverse(eta))
        return pd.DataFrame(columns, table.index)

    def predict_draws(
        self,
        X: Any,
        *,
        kind: str = "expected",
        draws: int | None = None,
        random_state: Seed = None,
        at: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """Posterior draws for each row, to add up over any part of a book.

        Parameters
        ----------
        X : table or array
        kind : {"expected", "rate", "outcome"}, default "expected"
            The expected total, the same per unit of exposure, or a simulated total, which adds the
            randomness of claims and reads the column that ``weights=`` names.
        draws : int, optional
            How many of the model's draws to use, evenly spread. By default, all.
        random_state : int, optional
            The seed for outcomes, and for the effect that the rows of a new group share.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        numpy.ndarray
            Draws × rows.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.BayesianGLM("claims ~ (1 | zone)", exposure="years", variances=0.1, chains=1)
        >>> model = model.set_params(random_state=1).fit(book)
        >>> model.predict_draws(book, kind="outcome").shape
        (500, 3)
        """
        check_choice("kind", kind, ["expected", "rate", "outcome"])
        table, rng = self._table_at(X, at), generator(random_state)
        if draws is not None and not (
            isinstance(draws, Integral) and 0 < draws <= len(self._draws)
        ):
            raise ValueError(
                f"draws must be a whole number from 1 to the model's {len(self._draws):,}, "
                f"not {draws!r}."
            )
        chosen = self._draws if draws is None else self._draws.thinned(draws)
        _refuse_huge(table.n_rows, len(chosen), "fewer rows at a time, or set draws=")
        if kind == "outcome" and table.n_rows:
            return self._outcomes(table, chosen, rng)
        result = predictor_draws(self._code(table), chosen, self._identities(table), rng)
        with np.errstate(all="ignore"):
            for block in blocks(len(result), 1 + 1_000_000 // (table.n_rows + 1)):
                rates = self._link.inverse(result[block])
                self._checked(rates.mean(axis=0), table)
                result[block] = rates if kind == "rate" else self._expected(table, rates)
        return result

    def coef_table(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """The fixed effects' posterior means, standard deviations and credible intervals.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A GLM's columns. ``p_value`` is twice the posterior probability of the less likely
            sign, so it is under 0.05 where the 95% interval leaves out 0.
        """
        table, coef = super().coef_table(), self._draws.effects[: self._design.width]
        low, high = np.quantile(coef, _tails(confidence), axis=1)
        above = (coef > 0).mean(axis=1)
        columns = {"p_value": 2 * np.minimum(above, 1 - above), "ci_low": low, "ci_high": high}
        active = self._estimates.active
        return table.assign(**{k: np.where(active, x, np.nan) for k, x in columns.items()})

    def relativities(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each level of the fixed terms, with its credible interval and its exposure.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            A GLM's columns. ``relativity`` is exp of the posterior mean of the effect.
        """
        self._require_fitted()
        exhibit = Exhibit.of(self._design, self._link)
        effects = exhibit.contrasts @ self._draws.effects[: self._design.width]
        ends = np.quantile(effects, _tails(confidence), axis=1)
        ends[:, np.isnan(self._estimates.std_errors(exhibit.contrasts))] = np.nan
        return exhibit.table(exhibit.contrasts @ self._estimates.coef, *ends)

    def random_effects(self, *, confidence: float = 0.95) -> pd.DataFrame:
        """A row for each level of each random term.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            Columns ``group``, ``level``, ``effect`` and ``std_error`` (the posterior mean and
            standard deviation), ``relativity`` (exp of the effect, or the effect itself if the
            link does not multiply), ``credibility`` (given the other terms), ``exposure``, and
            ``ci_low`` and ``ci_high`` for the relativity.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.BayesianGLM("claims ~ (1 | zone)", exposure="years", variances=0.1, chains=1)
        >>> model = model.set_params(random_state=1).fit(book)
        >>> model.random_effects().credibility.round(1).tolist()
        [0.1, 0.6, 0.9]
        """
        self._require_fitted()
        effects, link = self._draws.effects[self._design.width :], self._link
        mean, sd = effects.mean(axis=1), effects.std(axis=1, ddof=1)
        table = random_effects_table(self._random_terms, link, mean, sd, self._credibility)
        ends = np.quantile(effects, _tails(confidence), axis=1)
        table["ci_low"], table["ci_high"] = np.exp(ends) if link.multiplicative else ends
        return table

    @property
    def idata_(self) -> Any:
        """The fit for ArviZ, made when first read. A loaded model has the posterior alone."""
        self._require_fitted()
        if "_idata" not in vars(self):
            run = vars(self).get("_run", Run({}, None, 0))
            if run.statistics and run.cases is None:
                warn(
                    f"idata_ leaves out the log-likelihood and the predictive draws, since rows × "
                    f"draws is over {MAX_CELLS:,}. Call to_arviz on a sample of the rows."
                )
            self._idata = self._for_arviz(run.cases, generator(run.seed))
        return self._idata

    def to_arviz(
        self, X: Any, y: Any = None, *, sample_weight: Any = None, random_state: Seed = None
    ) -> Any:
        """As `idata_`, with the log-likelihood and the predictive draws of these rows.

        Parameters
        ----------
        X : table or array
            Training rows for LOO, or any rows for a predictive check.
        y : array, optional
            Each row's total. Leave it out if the formula has a left side.
        sample_weight : array, optional
        random_state : int, optional

        Returns
        -------
        arviz.InferenceData, or from ArviZ 1 on, xarray.DataTree

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.BayesianGLM("claims ~ (1 | zone)", exposure="years", variances=0.1, chains=1)
        >>> model = model.set_params(random_state=1).fit(book)
        >>> model.to_arviz(book).log_likelihood["claims"].shape
        (1, 500, 3)
        """
        table = self._table(X)
        _refuse_huge(table.n_rows, 2 * len(self._draws), "a sample of the rows")
        cases = self._cases(self._roles.experience(table, y, sample_weight))
        return self._for_arviz(cases, generator(random_state))

    def _random_relativities(self, confidence: float) -> pd.DataFrame:
        ends = self.random_effects(confidence=confidence)
        table = super()._random_relativities(confidence)
        return table.assign(ci_low=ends.ci_low[table.index], ci_high=ends.ci_high[table.index])

    def _for_arviz(self, cases: Cases | None, rng: np.random.Generator) -> Any:
        found = list(parameters(self._design, self._random_terms, self._draws))
        statistics = self._run.statistics if "_run" in vars(self) else {}
        if cases is None:
            return inference_data(found, self._draws.chains, statistics, {})
        model = self._family, self._fitted_link(), self.dispersion_
        by_row = cases.for_arviz(self._draws, model, rng)
        return inference_data(
            found, self._draws.chains, statistics, by_row, cases.response, cases.positions
        )

    def _outcomes(self, table: Table, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """A row with no exposure or weight has a total of 0."""
        experience = replace(self._roles, response=None).experience(table, np.zeros(table.n_rows))
        cases = self._cases(experience, observed=False)
        outcomes = cases.draw(draws, (self._family, self._fitted_link(), self.dispersion_), rng)
        if experience.kept is None:
            return outcomes
        whole = np.zeros((len(draws), table.n_rows))
        whole[:, experience.kept] = outcomes
        return whole

    def _cases(self, experience: Experience, *, observed: bool = True) -> Cases:
        if not observed and self._family.impossible(np.zeros(1))[0]:
            experience = replace(experience, y=np.ones(len(experience.y)))
        table = experience.table
        return Cases.of(self._code(table), self._identities(table), experience, self._family)

    def _identities(self, table: Table) -> list[np.ndarray]:
        """For each random term, a number for each row's group, whether known or new."""
        allowed, identities = self._design.allow_missing, []
        for term in self._random_terms:
            names = [column.name for column in term.grouping.columns] * bool(table.n_rows)
            codes = [learn_groups(table, name, allow_missing=allowed)[1] for name in names]
            identities.append(distinct_rows(table.n_rows, codes)[1])
        return identities

    def _code(self, table: Table) -> Coded:
        return self._coded(self._encode(table), self._encode_groups(table))

    def _coded(self, encoded: Encoded, groups: list[GroupedRows]) -> Coded:
        coded = Coded.of(self._design, encoded, groups, self._link)
        if not encoded.at_mean:
            return coded
        effects = Effects.of(self._design, self._estimates.coef, self._link.multiplicative)
        without = effects.linear_predictor(replace(encoded, at_mean=[]))
        return coded.shifted(effects.linear_predictor(encoded) - without)

    def _rate(self, table: Table) -> np.ndarray:
        coded = self._code(table)
        self._check_new_groups(table, coded)
        return mean_rates(coded, self._draws, self._link, self._threads(table))

    def _predict(self, table: Table) -> np.ndarray:
        return self._totals(table, self._code(table))

    def _totals(self, table: Table, coded: Coded) -> np.ndarray:
        link, threads = self._fitted_link(), self._threads(table)
        if link == self._link:
            self._check_new_groups(table, coded)
            rates = mean_rates(coded, self._draws, link, threads)
            return self._expected(table, self._checked(rates, table))
        # The chance of a claim is not linear in the rate, so it is averaged with the exposure in.
        exposure, trials = (self._roles.amounts(table, role) for role in ("exposure", "trials"))
        assert exposure is not None
        with np.errstate(divide="ignore"):
            chances = mean_rates(coded.shifted(np.log(exposure)), self._draws, link, threads)
        return self._checked(chances, table) * (1.0 if trials is None else trials)

    def _check_new_groups(self, table: Table, coded: Coded) -> None:
        """With few groups far apart, a few large variances can make most of a new group's mean."""
        if self._link.name != "log":
            return
        for term, rows, variances in zip(
            self._random_terms, coded.groups, self._draws.variances, strict=True
        ):
            is_new = rows.codes < 0
            half = np.abs(rows.scaled(is_new)).max(initial=0) ** 2 * variances / 2
            factors = np.exp(half - half.max())
            if factors.std() > _UNSTEADY * np.sqrt(len(factors)) * factors.mean():
                warn(
                    f"The price of a new group of {term.name!r}, in {table.where(is_new)}, rests "
                    "on a few draws with a large variance. Give that term a narrower prior, as in "
                    "Prior.half_normal(0.5), or supply variances=."
                )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle opens without ArviZ."""
        return {name: item for name, item in super().__getstate__().items() if name != "_idata"}


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31 - 1)
    is_seed = isinstance(random_state, Integral) and int(random_state) >= 0
    if not (is_seed or random_state is None or isinstance(random_state, np.random.Generator)):
        raise ValueError(
            f"random_state must be a whole number from 0 up, or a generator, not {random_state!r}."
        )
    return np.random.default_rng(random_state)


def _tails(confidence: float) -> list[float]:
    return [tail_probability(confidence), (1 + confidence) / 2]


def _refuse_huge(n_rows: int, per_row: int, way_out: str) -> None:
    if n_rows * per_row > _MAX_RESULT:
        raise DataError(
            f"The draws for {n_rows:,} rows would take {8e-9 * n_rows * per_row:,.0f} GB. "
            f"Pass {way_out}."
        )
