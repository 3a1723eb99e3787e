"""The Bayesian GLM."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._checks import is_real, whole_number
from glmrate._display import figure, is_interactive
from glmrate.data.table import Table
from glmrate.design.effects import Effects
from glmrate.engine.bayes.likelihood import shaped
from glmrate.engine.bayes.nuts import Schedule, require_sampler, sample
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import Tweedie, estimated_shape
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.mixed.components import Given
from glmrate.models.base.docstrings import FORMULA, documented
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import Observed
from glmrate.models.base.regression import Estimates
from glmrate.models.base.response import choose_link
from glmrate.models.base.result import FitResult
from glmrate.models.bayes.default_priors import read_priors, sd_name
from glmrate.models.bayes.diagnostics import diagnose, parameters, sampling_warnings
from glmrate.models.bayes.draws import Coded, Draws, mean_rates
from glmrate.models.bayes.fit import Assembly, Start, fit_start
from glmrate.models.bayes.plan import Tabulated, tabulate
from glmrate.models.bayes.priors import Prior
from glmrate.models.bayes.results import MAX_CELLS, PosteriorModel, Run, Seed, generator
from glmrate.models.bayes.rows import Cases
from glmrate.models.mixed.grouped import Supplied, by_term, mixed_family
from glmrate.plan.core.parts import Approximation, PlanTariff
from glmrate.plan.operations.combining import with_tables


@documented(formula=FORMULA)
@dataclass(eq=False, repr=False, kw_only=True)
class BayesianGLM(PosteriorModel):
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
    dispersion : float, optional
        To hold instead of sampling it. Counts have none.
    theta : float or "mle", default "mle"
        The negative binomial's shape, which by default is sampled.
    trials : str, optional
        A column with the number of trials, where ``y`` counts a binomial's successes.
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
    dispersion: float | None = None
    theta: float | str = "mle"
    trials: str | None = None
    link: str | None = None

    _base_rate_at = "factors at their base and all other effects at 0"

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        family = mixed_family(self.family, self.theta, "BayesianGLM")
        link, names = self._chosen_link(family), [spec.name for spec in self._random_specs()]
        given, schedule = self._given(family, names), self._schedule()
        rng = generator(self.random_state)
        require_sampler()
        training = self._prepare(X, y, sample_weight)
        terms, groups = self._learn_groups(training)
        beliefs = read_priors(self.priors, training.design, names, _takers(given, names), link)
        coded = Coded.of(training.design, training.encoded, groups, link)
        start = fit_start(training, coded, names, family, link, given, beliefs)
        assembly = Assembly(coded, terms, start, given, beliefs)
        points, statistics = sample(assembly.posterior, assembly.posterior.size, schedule, rng)
        draws = assembly.draws(points)
        del points
        self._random_terms = terms
        self._record(training, start, assembly, draws)
        warnings = self._diagnose(statistics, schedule)
        totals = self._price_training(training, coded).totals(self._signed)
        cases = None
        if len(coded) * len(draws) <= MAX_CELLS:  # copied, since the user's table may change
            identities = [rows.codes for rows in groups]
            cases = Cases.of(coded, identities, training.experience, family)
            cases = copy.deepcopy(cases, {id(training.design): training.design})
        self._run = Run(statistics, cases, int(rng.integers(2**63)))
        warnings = [*training.warnings, *start.warnings(training, beliefs), *warnings]
        setup, findings = training.summary_lines(self.formula), self._fit_lines(schedule)
        return FitResult(training.table, totals, warnings, setup, findings, training.notes())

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
        return Effects.of(self._design, coef, self._link.multiplicative)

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
        elif dispersion is not None and not (is_real(dispersion) and dispersion > 0):
            raise ValueError(f"dispersion must be None or a number above 0, not {dispersion!r}.")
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
        self._adopt_draws(draws, assembly.credibility(draws))
        self.priors_ = assembly.priors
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


def _takers(given: Given, names: list[str]) -> list[str]:
    """What can take a prior besides the fixed terms. A dispersion's unit depends on the power."""
    takers = [sd_name(name) for name, is_free in zip(names, given.free, strict=True) if is_free]
    takers += ["dispersion"] * (given.dispersion is None and given.shape != "power")
    return takers + ["theta"] * (given.shape == "theta")
