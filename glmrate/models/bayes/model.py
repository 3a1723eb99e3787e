"""The Bayesian GLM."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmrate._checks import is_real, tail_probability, whole_number
from glmrate._display import figure, is_interactive
from glmrate._threads import blocks
from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.design import Encoded
from glmrate.design.effects import Effects
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.bayes.likelihood import shaped
from glmrate.engine.bayes.nuts import Schedule, require_sampler, sample
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import Tweedie, estimated_shape, is_mle
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.mixed.components import Given
from glmrate.engine.mixed.risk import Unknown, total_variance
from glmrate.errors import DataError, FormulaError, check_choice, relayed_warnings, warn
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.regression import Estimates, RegressionModel
from glmrate.models.base.relativities import Exhibit
from glmrate.models.base.response import choose_link
from glmrate.models.base.result import FitResult
from glmrate.models.base.variance_warnings import see_spread
from glmrate.models.bayes.default_priors import read_priors, sd_name
from glmrate.models.bayes.diagnostics import diagnose, inference_data, parameters, sampling_warnings
from glmrate.models.bayes.draws import (
    Coded,
    Draws,
    mean_rates,
    predictor_draws,
    predictor_quantiles,
    total_draws,
)
from glmrate.models.bayes.fit import Assembly, Start, fit_start
from glmrate.models.bayes.plan import Tabulated, tabulate
from glmrate.models.bayes.priors import Prior
from glmrate.models.bayes.rows import Cases
from glmrate.models.mixed.calibration import group_experience
from glmrate.models.mixed.grouped import (
    GroupedModel,
    Supplied,
    by_term,
    mixed_family,
    random_effects_table,
)
from glmrate.models.mixed.warnings import as_new_groups, new_group_warnings
from glmrate.plan.core.parts import Approximation, PlanTariff
from glmrate.plan.operations.combining import with_tables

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


@dataclass(eq=False, repr=False, kw_only=True)
class BayesianGLM(GroupedModel, RegressionModel):
    """A GLM or a GLMM with priors, sampled by PyMC. Its prices are posterior means.

    The formula may have a `GLMM`'s random terms. Sampling starts from the fit by maximum
    likelihood. `fit` needs the extra ``glmrate[bayes]``, and a fitted or loaded model does not.

    Parameters
    ----------
    {formula}
    family : str or Tweedie, default "poisson"
        ``"poisson"``, ``"negative_binomial"``, ``"binomial"``, ``"gamma"``, ``"gaussian"`` or
        ``gr.Tweedie(power)``. The power ``"mle"`` is sampled with the rest.
    priors : dict, optional
        A `Prior` by term, or for a fixed term a dict of them by level. ``"Intercept"`` is the base
        rate, ``"sd(g)"`` a random term's standard deviation; ``"dispersion"`` and ``"theta"`` take
        one too. The rest get weak defaults.
    draws : int, default 500
        Kept from each chain.
    tune : int, default 500
        Draws that each chain first spends on tuning.
    chains : int, default 4
    target_accept : float, default 0.9
        Nearer 1, the sampler takes smaller steps and diverges less.
    random_state : int, optional
        The seed.
    progress : bool, default True
        Show a progress bar on standard error, if that is a terminal or a notebook.
    variances : float or dict, optional
        Random terms' variances, to hold instead of sampling them.
    dispersion : float or "mle", optional
        By default it is sampled about the variance seen, which for heavy-tailed losses is above
        the likelihood's. ``"mle"`` samples the likelihood's, and a number holds it. Counts have
        none.
    theta : float or "mle", default "mle"
        The negative binomial's shape, which by default is sampled.
    {trials}
    link : str, optional
        The log, but ``"logit"``, ``"probit"`` or ``"cloglog"`` for the binomial, and
        ``"identity"`` or ``"log"`` for the Gaussian.

    Attributes
    ----------
    idata_ : arviz.InferenceData, or from ArviZ 1 on, xarray.DataTree
    coef_, intercept_ : numpy.ndarray, float
        Posterior means, in the order of `coef_table`.
    base_rate_ : float
        The rate at those means, with factors at their base, and linear terms and random effects
        at 0.
    variances_ : dict
        Posterior means, by random term.
    dispersion_ : float
    power_, theta_ : float or None
        Posterior medians, as `dispersion_` is.
    priors_ : pandas.DataFrame
        Every prior that was used, the defaults too.
    diagnostics_ : pandas.DataFrame
        The worst ``r_hat``, ``ess_bulk`` and ``ess_tail`` of each ``parameter``.
    deviance_, null_deviance_ : float
        Of `predict` on the training rows, and of an intercept with the offsets.
    n_rows_, n_divergences_ : int
    converged_ : bool
        Whether the run gave no warning about divergences, R-hat or effective draws.
    warnings_ : list of str
        What `fit` warned of.

    Examples
    --------
    A prior worth 2 claims in 20 years, and then 3 claims in 10 years, give 5 in 30:

    >>> import glmrate as gr
    >>> priors = {"Intercept": gr.Prior.gamma(2, 20)}
    >>> model = gr.BayesianGLM("claims ~ 1", exposure="years", priors=priors, random_state=1)
    >>> model = model.fit({"claims": [1, 2], "years": [4, 6]})
    >>> model.predict({"years": 30}).round()
    array([5.])
    """

    family: str | Tweedie = "poisson"
    priors: Mapping[str, Prior | Mapping[Any, Prior]] | None = None
    draws: int = 500
    tune: int = 500
    chains: int = 4
    target_accept: float = 0.9
    random_state: Seed = None
    progress: bool = True
    variances: Supplied = None
    dispersion: float | str | None = None
    theta: float | str = "mle"
    trials: str | None = None
    link: str | None = None

    _unsaved = ("_run", "_idata")
    _base_rate_at = "factors at their base and all other effects at 0"
    _why_off_balance = "The priors, a few large rows or thin groups may be pulling at the level."

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        family = mixed_family(self.family, self.theta, "BayesianGLM")
        link, names = self._chosen_link(family), [spec.name for spec in self._random_specs()]
        if slopes := [spec.name for spec in self._random_specs() if spec.n_correlated]:
            raise FormulaError(
                f"{slopes[0]!r} asks for correlated effects, which BayesianGLM does not fit. Use "
                "gr.GLMM, or write || for independent ones, as in (x || g)."
            )
        given, schedule = self._given(family, names), self._schedule()
        rng = generator(self.random_state)
        require_sampler()
        training = self._prepare(X, y, sample_weight)
        terms, groups = self._learn_groups(training)
        beliefs = read_priors(self.priors, training.design, names, _takers(given, names), link)
        coded = Coded.of(training.design, training.encoded, groups, link)
        by_variance_seen = given.dispersion is None and not (self.dispersion or family.is_normal)
        start = fit_start(training, coded, names, family, link, given, beliefs, by_variance_seen)
        assembly = Assembly(coded, terms, start, given, beliefs)
        points, statistics = sample(assembly.posterior, assembly.posterior.size, schedule, rng)
        draws = assembly.draws(points)
        del points
        self._random_terms = terms
        self._record(training, start, assembly, draws)
        warnings = self._diagnose(statistics, schedule)
        observed = self._price_training(training, coded)
        totals = observed.totals(self._signed)
        cases = None
        if len(coded) * len(draws) <= MAX_CELLS:  # copied, since the user's table may change
            identities = [rows.codes for rows in groups]
            cases = Cases.of(coded, identities, training.experience, family)
            cases = copy.deepcopy(cases, {id(training.design): training.design})
        self._run = Run(statistics, cases, int(rng.integers(2**63)))
        warnings = [*training.warnings, *start.warnings(training, beliefs), *warnings]
        warnings += self._see_spread(observed) + self._group_warnings(coded, observed, given)
        setup, findings = training.summary_lines(self.formula), self._fit_lines(schedule)
        notes, by_chance = training.notes(), self._gap_by_chance(observed)
        return FitResult(training.table, totals, warnings, setup, findings, notes, by_chance)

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
        ends[:, self._priced_at_mean(encoded)] = np.nan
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
        coef = coef + (self._priced_coef() - self._estimates.coef)[:, None]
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

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._summary_tables()
        tables["Coefficients"] = self.coef_table().drop(columns=["z", "p_value"])
        scales = [
            (p.name, p.values.mean(), p.values.std(ddof=1), *np.quantile(p.values, [0.025, 0.975]))
            for p in parameters(self._design, self._random_terms, self._draws)
            if p.is_scale
        ]
        if scales:
            columns = ["parameter", "mean", "std_error", "ci_low", "ci_high"]
            tables = {
                "Spread, with 95% intervals": pd.DataFrame(scales, columns=columns),
                **tables,
            }
        tables |= {"Priors": self.priors_, "Diagnostics": self.diagnostics_}
        return tables

    def _effects(self) -> Effects:
        coef = self._tabulated.effects[: self._design.width]
        effects = Effects.of(self._design, coef, self._link.multiplicative)
        return replace(effects, intercept=effects.intercept + self._base_shift)

    def _gap_by_chance(self, observed: Observed) -> float:
        """The user's priors are meant to pull the total, so only a conflict with them warns."""
        if not self.priors:
            return 0.0
        rows, mu = self._beside(observed, self._family)
        return 2 * float(np.sqrt(self.dispersion_ * rows.weight @ self._family.variance(rows, mu)))

    def _as_tariff(self) -> PlanTariff:
        tables = self._tabulated.group_tables(self._random_terms, self._design, self._link)
        return self._tariff_of(with_tables(self._part(), tables))

    def _measure_plan(self, table: Table, volume: np.ndarray) -> None:
        """For a severity, whose plan also prices the policies that had no claims."""
        encoded, groups, link = self._encode(table), self._encode_groups(table), self._link
        rates = mean_rates(self._coded(encoded, groups), self._draws, link, self._threads(table))
        eta = self._effects().linear_predictor(encoded)
        levels = self._tabulated.by_term(self._random_terms, self._design)
        for rows, effects in zip(groups, levels, strict=True):
            eta += rows.scatter(effects)
        with np.errstate(all="ignore"):
            self._tabulated: Tabulated = self._tabulated.measured(link.inverse(eta), rates, volume)

    def _approximations(self) -> list[Approximation]:
        if self._link.name == "identity":  # the mean of a sum is the sum of the means
            return []
        return [Approximation(cause, *errors) for cause, errors in self._tabulated.errors.items()]

    def _fits_without_terms(self) -> bool:
        return bool(self._random_specs())

    def _chosen_link(self, family: Family) -> Link:
        link = choose_link(self.link, family, self.exposure is not None)
        allowed = family.safe_links
        if link.name not in allowed:
            raise ValueError(
                f"BayesianGLM does not fit the {family.name} family under the {link.name} link. "
                f"Use {' or '.join(map(repr, allowed))}, so that every mean is possible."
            )
        return link

    def _given(self, family: Family, names: list[str]) -> Given:
        if not family.has_density:
            raise ValueError(
                f"BayesianGLM has no density for a Tweedie of power {family.variance_power:g}. "
                "Use a power from 1 to 2."
            )
        dispersion: Any = self.dispersion
        if not family.has_dispersion:
            if dispersion not in (None, 1):
                raise ValueError(
                    f"The {family.name} likelihood has no dispersion. For counts that vary more "
                    'than it allows, use family="negative_binomial" or a random term.'
                )
            dispersion = 1.0
        elif is_mle(dispersion):
            dispersion = None
        elif dispersion is not None and not (is_real(dispersion) and dispersion > 0):
            raise ValueError(
                f'dispersion must be None, "mle" or a number above 0, not {dispersion!r}.'
            )
        if self.variances is not None and not names:
            raise ValueError("variances= is for random terms, and the formula has none.")
        shape = estimated_shape(self.family, self.theta)
        variances = by_term("variances", self.variances, names, allow_zero=False)
        return Given(variances, np.full(len(names), np.nan), dispersion, shape)

    def _schedule(self) -> Schedule:
        for name, least in (("draws", 10), ("tune", 10), ("chains", 1)):
            whole_number(name, getattr(self, name), least, takes_bool=True)
        target = self.target_accept
        if not is_real(target) or not 0 < target < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {target!r}.")
        progress = self.progress and is_interactive()
        return Schedule(int(self.draws), int(self.tune), int(self.chains), target, progress)

    def _record(self, training: Training, start: Start, assembly: Assembly, draws: Draws) -> None:
        width, terms, problem = training.design.width, self._random_terms, start.problem
        medians = {name: np.median(values) for name, values in draws.shapes.items()}
        family, dispersion = shaped(problem.family, start.dispersion, medians)
        coef, identity = draws.effects[:width], sparse.eye_array(width, format="csr")
        covariance = Covariance(np.zeros(width), identity, np.atleast_2d(np.cov(coef)))
        estimates = Estimates(coef.mean(axis=1), assembly.active, covariance)
        self._adopt_estimates(training, family, problem.link, estimates, dispersion)
        self._draws, self._credibility = draws, assembly.credibility(draws)
        self.__dict__.pop("_idata", None)
        self.priors_, self._tail_weight = assembly.priors, float(start.tail_weight)
        means = draws.variances.mean(axis=1).tolist()
        self.variances_ = {term.name: mean for term, mean in zip(terms, means, strict=True)}
        null = 0.0 if start.no_claims else fit_baseline(problem.rows, family, problem.link).deviance
        self.null_deviance_ = max(null, 0.0)
        self._title = f"Bayesian {family.name} GLM, {problem.link.name} link"

    def _diagnose(self, statistics: dict[str, np.ndarray], schedule: Schedule) -> list[Warning]:
        found = list(parameters(self._design, self._random_terms, self._draws))
        self.diagnostics_ = diagnose(found, schedule.chains)
        self.n_divergences_ = int(statistics["diverging"].sum())
        warnings = sampling_warnings(self.diagnostics_, self.n_divergences_, schedule)
        self.converged_ = not warnings
        return warnings

    def _price_training(self, training: Training, coded: Coded) -> Observed:
        """Price the training rows, record their deviance, and fit the plan's tables to them."""
        experience, draws, link = training.experience, self._draws, self._link
        table, volume = experience.table, experience.volume
        rates = mean_rates(coded, draws, link, self._threads(table))
        with np.errstate(all="ignore"):
            self._tabulated = tabulate(coded, rates, volume, self._random_terms, draws, link)
        is_linear = link == self._fitted_link()
        totals = self._expected(table, rates) if is_linear else self._totals(table, coded)
        observed = Observed(experience, totals)
        self.deviance_ = float(np.dot(*self._unit_deviance(observed)))
        return observed

    def _fit_lines(self, schedule: Schedule) -> dict[str, str]:
        lines = {"Deviance": f"{figure(self.deviance_, 7)}; null {figure(self.null_deviance_, 7)}"}
        lines |= self._held_lines()
        if self._tail_weight != 1:
            times = figure(self._tail_weight, 3)
            lines["Dispersion"] = f"the variance seen, which is {times} times the likelihood's"
        worst = self.diagnostics_
        lines["Sampling"] = (
            f"{schedule.chains} × {schedule.draws:,} draws, after {schedule.tune:,} to tune; "
            f"{self.n_divergences_:,} divergent"
        )
        lines["Converged"] = (
            f"{'yes' if self.converged_ else 'NO'}: R-hat at most {worst.r_hat.max():.3f}, and at "
            f"least {min(worst.ess_bulk.min(), worst.ess_tail.min()):,.0f} effective draws"
        )
        return lines

    def _see_spread(self, observed: Observed) -> list[Warning]:
        rank, is_open = self._design.width + self._credibility.sum(), self.dispersion is None
        is_held = is_open and not self._family.has_dispersion and not self._family.shape
        advice = 'Use family="negative_binomial", or a random term.' if is_held else None
        is_estimated = is_open and self._family.has_dispersion
        return see_spread(self, observed, rank, is_estimated=is_estimated, advice=advice)

    def _group_warnings(self, coded: Coded, observed: Observed, given: Given) -> list[Warning]:
        """The checks of a GLMM's prices, where the variances were learnt from the rows."""
        terms, draws, link = self._random_terms, self._draws, self._fitted_link()
        if link.name != "log" or self._signed or not terms or not observed.actual.any():
            return []
        ends = np.cumsum([self._design.width, *map(len, terms)])
        prices = [
            special.logsumexp(np.vstack([draws.effects[start:end], variances / 2]), axis=1)
            for (start, end), variances in zip(pairwise(ends), draws.variances, strict=True)
        ]
        warnings, advice = list[Warning](), "Check the price of a new group before you use it."
        for term, own, variances in zip(terms, prices, draws.variances, strict=True):
            if term.slope is None and not warnings:
                renewed = replace(coded, groups=as_new_groups(term, terms, coded.groups))
                rates = mean_rates(renewed, draws, link, self._threads(observed.table))
                as_new = observed.weights @ self._expected(observed.table, rates)
                warnings += new_group_warnings(
                    term, own, variances.mean(), as_new, observed, advice
                )
        if self._tail_weight > 1 and given.free.all():
            for one in group_experience(terms, coded.groups, prices, observed, self._family):
                warnings += one.lucky_groups()
        return warnings

    def _held_lines(self) -> dict[str, str]:
        held = {
            "dispersion": self.dispersion_ if self._family.has_dispersion else None,
            **self._family.shapes,
        }
        for term, variances in zip(self._random_terms, self._draws.variances, strict=True):
            held[f"variance of {term.name}"] = None if np.ptp(variances) else variances[0]
        given = [
            f"{name} {value:.6g}"
            for name, value in held.items()
            if value is not None and name not in self._draws.shapes
        ]
        return {"Given": "; ".join(given)} if given else {}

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
        by_row = cases.for_arviz(self._draws, model, rng, self._tail_weight)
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

    def _rate_variance(self, table: Table, loads: np.ndarray) -> float:
        with relayed_warnings():  # pricing the rows has given them
            coded, rates, slopes = self._code(table), self._rate(table), self._slopes(table, loads)
        known = total_draws(coded, self._draws, self._link, loads, rates).var()
        means = self._draws.variances.mean(axis=1)
        new = [
            Unknown(rows, identities, np.append(np.zeros(rows.size), variance))
            for rows, identities, variance in zip(
                coded.groups, self._identities(table), means, strict=True
            )
        ]
        return total_variance(
            float(known), new, slopes, self._link.name == "log" and not self._family.is_chance
        )

    def _code(self, table: Table) -> Coded:
        return self._coded(self._encode(table), self._encode_groups(table))

    def _coded(self, encoded: Encoded, groups: list[GroupedRows]) -> Coded:
        coded = Coded.of(self._design, encoded, groups, self._link)
        if self._base_shift:
            coded = coded.shifted(np.full(len(coded), self._base_shift))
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


def _takers(given: Given, names: list[str]) -> list[str]:
    """What can take a prior besides the fixed terms. A dispersion's unit depends on the power."""
    takers = [sd_name(name) for name, is_free in zip(names, given.free, strict=True) if is_free]
    takers += ["dispersion"] * (given.dispersion is None and given.shape != "power")
    return takers + ["theta"] * (given.shape == "theta")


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
