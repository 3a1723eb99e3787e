"""The generalised linear mixed model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._checks import is_real
from glmrate._display import figure
from glmrate._distributed import each, kept, total
from glmrate._threads import blocks, one_blas_thread
from glmrate.data.dask_table import lazy_on_dask
from glmrate.data.roles import Experience
from glmrate.data.table import Table
from glmrate.design.design import Encoded
from glmrate.design.random.terms import NEW, GroupedRows, mixed_rows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.registry import Tweedie
from glmrate.engine.glm.dispersion import critical_value
from glmrate.engine.glm.solve import fit_baseline
from glmrate.engine.matrix.covariance import SEPARATION, Covariance
from glmrate.engine.mixed.effects import mean_rate, random_part, variance_loading
from glmrate.engine.mixed.methods import MixedMethod, takes_credibility
from glmrate.engine.mixed.risk import Unknown, total_variance
from glmrate.engine.mixed.start import MixedFit
from glmrate.engine.simulation import Outcome
from glmrate.errors import (
    DataError,
    check_choice,
    count,
    first_few,
    relayed_warnings,
    warn,
)
from glmrate.models.base.formula import Training
from glmrate.models.base.problem import build_problem
from glmrate.models.base.rating import Observed
from glmrate.models.base.response import choose_link
from glmrate.models.base.result import FitResult, convergence_line
from glmrate.models.base.variance_warnings import see_spread
from glmrate.models.base.warnings import negative_rates
from glmrate.models.diagnostics.parts import FittedPart
from glmrate.models.glm.penalised.model import PenalisedModel
from glmrate.models.glm.penalised.penalty import acting_penalty
from glmrate.models.mixed.calibration import group_experience
from glmrate.models.mixed.fit import (
    correlation_table,
    correlations,
    covariance_at_variances,
    fit_explained,
    fitted_effects,
    fixed_estimates,
    history,
    method_lines,
    single_row_term,
    variance_table,
    zero_variance_notes,
)
from glmrate.models.mixed.grouped import (
    GroupedModel,
    Supplied,
    mixed_family,
    random_effects_table,
)
from glmrate.models.mixed.options import chosen_method
from glmrate.models.mixed.penalised import MixedSearch, fit_penalised_mixed
from glmrate.models.mixed.plan import random_tables
from glmrate.models.mixed.shrinkage import compare, unshrunk_effects
from glmrate.models.mixed.warnings import (
    as_new_groups,
    correlation_warnings,
    heavy_tail_warnings,
    is_rough,
    joined,
    laplace_warnings,
    mixed_warnings,
    new_group_warnings,
    pql_warnings,
    separated_groups,
    single_row_warning,
)
from glmrate.plan.core.parts import Approximation, PlanTariff
from glmrate.plan.core.tables import PlanTable
from glmrate.plan.operations.combining import with_tables
from glmrate.validation.criteria import information_criteria

_NEGLIGIBLE = 0.01  # a variance too small to misprice a new group


@dataclass(eq=False, repr=False, kw_only=True)
class GLMM(GroupedModel, PenalisedModel):
    """A GLM with random effects, which give each group as much credibility as its data earn.

    Parameters
    ----------
    formula : str
        A GLM's formula with random terms: ``(1 | g)``, nested ``(1 | a/b)``, cells ``(1 | a:b)``,
        a slope ``(0 + x | g)``, an intercept and a correlated slope ``(1 + x | g)``, or an
        independent one ``(x || g)``. It may hold ``fuse``, ``smooth``, ``monotone`` and
        ``spatial`` terms.
    {roles}
    family : str or Tweedie, default "poisson"
        ``"poisson"``, ``"negative_binomial"``, ``"binomial"``, ``"gamma"``, ``"gaussian"`` or
        ``gr.Tweedie(power)``, whose power may be ``"mle"``.
    method : {"auto", "laplace", "quadrature", "pql"}, default "auto"
        Maximum likelihood by Laplace's approximation or by adaptive Gauss-Hermite quadrature, or
        restricted pseudo-likelihood. ``"auto"`` takes what is sound for the family and for the
        size of the groups.
    nodes : int, default 15
        For quadrature. ``method="auto"`` takes more where the variance needs them.
    mixing : {"normal", "gamma"}, default "normal"
        The effects are normal on the scale of the link, or are gamma multipliers with a mean of 1,
        which is Bühlmann-Straub credibility inside the GLM.
    variances : float or dict, optional
        Variances to use instead of estimates, by term: ``"g"``, ``"a:b"`` or ``"x | g"``.
    k : float or dict, optional
        Instead of a variance, the exposure that earns an average risk a credibility of a half.
    dispersion : float, "pearson" or "mle", optional
        By default 1 for counts, and otherwise the variance seen within groups, which ``"pearson"``
        takes for counts too. ``"mle"`` takes the likelihood's, as ``method="laplace"`` does.
    penalty : Penalty, optional
        A ridge, lasso or elastic net on the fixed effects.
    {theta}
    {trials}
    link : {"log", "logit", "probit", "cloglog", "identity"}, optional
        By default the log; the logit for the binomial, and the identity for the Gaussian.
    max_iter : int, default 100
    tol : float, default 1e-10
        The fit ends when another step would add less than this to the log-likelihood.
    verbose : int, default 0
        Print each iteration on standard error.

    Attributes
    ----------
    variances_, k_ : dict
        By random term. A variance of 0 has an infinite k; slopes have no k. Under gamma mixing,
        a variance is that of the multipliers.
    correlations_ : dict
        For each group that has correlated effects, a square table by the names in `variances_`.
    method_ : str
        What ran: ``"laplace"``, ``"quadrature"``, ``"pql"`` or ``"credibility"``.
    coef_, intercept_ : numpy.ndarray, float
        The fixed effects, in the order of `coef_table`.
    base_rate_ : float
        The rate with factors at their base, and linear terms and random effects at 0.
    log_likelihood_, aic_, bic_ : float
        With the random effects integrated out. NaN for ``method="pql"``, which has no likelihood.
    deviance_, null_deviance_ : float
        Of `predict` on the training rows, and of an intercept with the offsets.
    dispersion_ : float
    power_, theta_ : float or None
    history_ : pandas.DataFrame
        The variances, dispersion and log-likelihood at each iteration.
    alpha_, cv_results_, penalties_
        As in `GLM`.
    n_rows_, n_iter_ : int
    n_parameters_ : int or float
        A penalised term counts for its effective degrees of freedom.
    converged_ : bool
    warnings_ : list of str
        What `fit` warned of.

    Examples
    --------
    >>> import glmrate as gr
    >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
    >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
    >>> model.predict_rate({"zone": ["A", "B", "C", "new"]}).round(3)
    array([0.171, 0.18 , 0.103, 0.151])
    """

    family: str | Tweedie = "poisson"
    method: str = "auto"
    nodes: int = 15
    mixing: str = "normal"
    variances: Supplied = None
    k: Supplied = None
    dispersion: str | float | None = None
    theta: float | str = "mle"
    trials: str | None = None
    link: str | None = None
    max_iter: int = 100
    tol: float = 1e-10
    verbose: int = 0

    _held_covariance: Covariance | None = field(default=None, init=False)  # 0.1 did not keep it

    _base_rate_at = "factors at their base, and linear terms and random effects at 0"

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        family = mixed_family(self.family, self.theta, "GLMM")
        link = self._chosen_link(family)
        method = chosen_method(self, family, link, self._random_specs())
        training = self._prepare(X, y, sample_weight)
        terms, groups = self._learn_groups(training)
        names, warnings = [term.name for term in terms], list(training.warnings)
        single = single_row_term(names, groups, training.experience.table.n_rows, family, method)
        if single and method.by_variance_seen:
            method = replace(method, by_variance_seen=False)
            warnings.append(single_row_warning(single))
        optimum = None
        if (penalty := acting_penalty(self.penalty)) is None and not training.shapes:
            problem = build_problem(training, family, link, groups=groups)
            fit = fit_explained(problem, method, float(training.experience.volume.sum()))
        else:
            search = MixedSearch(training, family, link, method, penalty, groups)
            fit, optimum = fit_penalised_mixed(search, self.base_levels)
            training = optimum.training  # merging levels changes the design

        at, self._level_effects = fit.components, fitted_effects(fit, optimum)
        self._penalisation = None if optimum is None else optimum.penalisation
        self._adopt_estimates(
            training, at.family, link, fixed_estimates(fit, optimum), at.dispersion
        )
        self._random_terms, self._held_covariance = terms, covariance_at_variances(fit, optimum)
        self._record(fit, method, names, fit.setting.rank if optimum is None else optimum.edf)
        fixed = kept(each(self._effects().linear_predictor, training.encoded))
        observed = self._price_training(training, fixed, groups, fit, method)

        warnings += mixed_warnings(training, fit, optimum, self.n_iter_)
        warnings += (singular := correlation_warnings(fit, terms, method))
        warnings += self._see_spread(
            observed, self._design.width if optimum is None else optimum.edf
        )
        if not self._signed and observed.expected.min() < 0:
            rate = each(self._price, fixed, groups, "mean")
            warnings.append(negative_rates(training, rate))
        if separated := separated_groups(fit, terms):
            warnings += separated
        elif link.unitless:
            causes = self._method_warnings(fixed, groups, fit, method, observed)
            warnings += joined(
                self._new_group_warnings(fixed, groups, fit, observed, causes), causes
            )
        if (
            method.by_variance_seen
            and link.name == "log"
            and method.given.free.all()
            and not singular
        ):
            warnings += self._calibration_warnings(groups, fit, observed)
        result = FitResult(
            training.table,
            observed.totals(self._signed),
            warnings,
            training.summary_lines(self.formula) | method_lines(fit, method),
            self._fit_lines(),
            training.notes() + zero_variance_notes(self._variance_table),
        )
        return self._described(result)

    @property
    def correlations_(self) -> dict[str, pd.DataFrame]:
        self._require_fitted()  # a saved table has no index
        return {group: own.set_axis(own.columns) for group, own in self._correlations.items()}

    @lazy_on_dask
    def predict(
        self, X: Any, *, effects: str = "mean", at: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The expected total of each row, exposure included.

        Parameters
        ----------
        X : table or array
        effects : {"mean", "mode"}, default "mean"
            ``"mean"`` averages the rate over what is still unknown of a group's effect, so a new
            group gets the population's mean. ``"mode"`` puts in the most likely effect, 0 for a
            new group, as lme4 and glmmTMB do.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
        >>> model.predict({"zone": "new", "years": 100}, effects="mode").round(1)
        array([14.4])
        """
        table = self._table_at(X, at)
        return self._expected(table, self.predict_rate(table, effects=effects))

    @lazy_on_dask
    def predict_rate(
        self, X: Any, *, effects: str = "mean", at: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The expected value of each row per unit of exposure.

        Parameters
        ----------
        X : table or array
            With the rating variables and the groups. It needs no exposure.
        effects : {"mean", "mode"}, default "mean"
            As in `predict`.
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
        >>> model.predict_rate({"zone": "C"}).round(3)
        array([0.103])
        """
        check_choice("effects", effects, ["mean", "mode"])
        table = self._table_at(X, at)
        return self._checked(self._rate(table, effects), table)

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected total, with an interval for its group's true expected total.

        The interval reflects the errors in the fixed and the random effects, not the randomness
        of claims. For a new group it spans the population of groups.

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
        >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
        >>> model.predict_interval({"zone": ["C", "new"], "years": [100, 100]}).round(1)
           expected  ci_low  ci_high
        0      10.3     8.5     12.4
        1      15.1     6.4     32.4
        """
        table = self._table_at(X, at)
        self._warn_of_selection()
        quantile = critical_value(confidence, self._estimates.df)
        encoded, groups = self._encode(table), self._encode_groups(table)
        eta, variance = self._conditional(self._effects().linear_predictor(encoded), groups)
        if flat := self._variance_table.query(
            "variance == 0 and source == 'estimated'"
        ).group.tolist():
            warn(
                f"The variance of {first_few(flat)} is estimated at 0, and these intervals take "
                "that as known. They are too narrow if the groups differ by more than the rows "
                "could show. Supply variances=, or use BayesianGLM."
            )
        margin = quantile * np.sqrt(
            np.maximum(variance, 0) + self._fixed_errors(encoded, groups) ** 2
        )
        with np.errstate(all="ignore"):
            rates = {
                "expected": self._checked(mean_rate(self._link, eta, variance), table),
                "ci_low": self._link.inverse(eta - margin),
                "ci_high": self._link.inverse(eta + margin),
            }
            return pd.DataFrame(
                {k: self._expected(table, v) for k, v in rates.items()}, table.index
            )

    def random_effects(self) -> pd.DataFrame:
        """A row for each level of each random term.

        Returns
        -------
        pandas.DataFrame
            Columns ``group``, ``level``, ``effect`` (the conditional mode), ``std_error`` (of
            prediction, counting the fixed effects' errors), ``relativity`` (exp of the effect, or
            the effect itself if the link does not multiply), ``credibility`` and ``exposure``.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
        >>> model.random_effects().round(2)
          group level  effect  std_error  relativity  credibility  exposure
        0  zone     A    0.14       0.30        1.15         0.14      10.0
        1  zone     B    0.22       0.26        1.24         0.64     100.0
        2  zone     C   -0.33       0.26        0.72         0.91    1000.0
        """
        self._require_fitted()
        columns = (
            np.concatenate([getattr(term, name)[:-1] for term in self._level_effects])
            for name in ("modes", "errors", "credibility")
        )
        return random_effects_table(self._random_terms, self._link, *columns)

    def shrinkage(
        self, X: Any, y: Any = None, *, group: str | None = None, sample_weight: Any = None
    ) -> pd.DataFrame:
        """Each level's relativity as a fixed factor, against its shrunken one (Klinker, 2011).

        Parameters
        ----------
        X, y, sample_weight
            The training data, as given to `fit`.
        group : str, optional
            The random intercept to show, if the model has several.

        Returns
        -------
        pandas.DataFrame
            Columns ``level``, ``exposure``, ``fixed`` and ``shrunken`` (relativities, each with a
            weighted mean of 1), ``inferred_credibility`` = (shrunken - 1) / (fixed - 1),
            ``out_of_range`` where that is not from 0 to 1, and the model's own ``credibility``.
            ``attrs["k_regression"]`` fits exposure / (exposure + k) to the inferred credibilities,
            and ``attrs["k_variances"]`` is the k that the dispersion and the variance imply.

        Examples
        --------
        >>> import glmrate as gr
        >>> book = {"zone": list("ABC"), "years": [10, 100, 1000], "claims": [3, 20, 100]}
        >>> model = gr.GLMM("claims ~ (1 | zone)", exposure="years").fit(book)
        >>> model.shrinkage(book).iloc[:, :5].round(2)
          level  exposure  fixed  shrunken  inferred_credibility
        0     A      10.0   2.71      1.49                  0.29
        1     B     100.0   1.80      1.61                  0.76
        2     C    1000.0   0.90      0.93                  0.68
        """
        experience = self._roles.experience(self._table(X), y, sample_weight)
        names = [term.name for term in self._random_terms]
        intercepts = [term.name for term in self._random_terms if term.slope is None]
        if not intercepts:
            raise ValueError(
                "The model has only random slopes, which have no relativities to compare."
            )
        if group is None and len(intercepts) == 1:
            group = intercepts[0]
        check_choice("group", group, intercepts)
        place = names.index(str(group))
        grouping, effects = self._random_terms[place].grouping, self._level_effects[place]
        fixed, link = self._as_fixed(experience, place), self._link
        table = compare(grouping.exposure, fixed, effects.modes[:-1], link.multiplicative)
        table.insert(0, "level", pd.Series(grouping.levels(), dtype=object))
        table["credibility"] = effects.credibility[:-1]
        table.attrs |= {"group": group, "scale": link.scale, "k_variances": self.k_[str(group)]}
        return table

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"Random terms": self._variance_table}
        if self.correlations_:
            tables["Correlations"] = correlation_table(self.correlations_)
        return tables | super()._summary_tables()

    def _fitted_part(self, table: Table, y: Any, sample_weight: Any) -> FittedPart:
        """Correlated effects become independent ones, along their principal axes."""
        part, names = super()._fitted_part(table, y, sample_weight), list(self.variances_)
        axes, variances = np.eye(len(names)), np.array(list(self.variances_.values()))
        for own in self.correlations_.values():
            places = [names.index(name) for name in own]
            sizes, directions = np.linalg.eigh(own.fillna(0.0))
            axes[np.ix_(places, places)] = directions * np.sqrt(variances[places] + 1e-200)[:, None]
            variances[places] = sizes * (sizes > 1e-9)
        rows = mixed_rows([own for own, _ in part.random], axes)
        return replace(part, random=list(zip(rows, variances, strict=True)))

    def _as_tariff(self) -> PlanTariff:
        return self._tariff_of(with_tables(self._part(), self._random_tables()))

    def _group_relativities(self, confidence: float) -> list[pd.DataFrame]:
        """The means that `predict` uses, and not the modes, so that they multiply to the rate."""
        priced = [table.values[:, 0] for table in self._random_tables() if not table.curves]
        listed = super()._group_relativities(confidence)
        return [rows.assign(relativity=values) for rows, values in zip(listed, priced, strict=True)]

    def _random_tables(self) -> list[PlanTable]:
        return random_tables(
            self._random_terms,
            self._level_effects,
            self._loading[0],
            self._link.multiplicative,
            self._design.allow_missing,
        )

    def _approximations(self) -> list[Approximation]:
        _, largest, mean = self._loading
        cause = "The mean over the random effects, on the training rows"
        return [Approximation(cause, largest, mean)] if largest else []

    def _rate(self, table: Table, effects: str = "mean") -> np.ndarray:
        fixed = self._effects().linear_predictor(self._encode(table))
        return self._price(fixed, self._encode_groups(table), effects)

    def _price(self, fixed: np.ndarray, groups: list[GroupedRows], effects: str) -> np.ndarray:
        """`fixed` is the linear predictor of the fixed effects."""
        with np.errstate(all="ignore"):
            if effects == "mean":
                return mean_rate(self._link, *self._conditional(fixed, groups))
            terms = zip(groups, self._level_effects, strict=True)
            modes = sum(rows.scatter(term.modes) for rows, term in terms)
            return self._link.inverse(fixed + modes)

    def _conditional(
        self, fixed: np.ndarray, groups: list[GroupedRows]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each row's linear predictor, given the fixed effects."""
        mean, variance = random_part(self._level_effects, groups)
        return fixed + mean, variance

    def _outcome(self, table: Table, parameter_risk: bool = False) -> Outcome:
        for (name, variance), rows in zip(
            self.variances_.items(), self._encode_groups(table), strict=True
        ):
            if variance and not parameter_risk and (is_new := rows.codes == NEW).any():
                warn(
                    f"{name!r} has new groups in {table.where(is_new)}. They are drawn at the "
                    "population's mean rate, so the spread leaves out how groups differ. Set "
                    "parameter_risk=True to draw their effects."
                )
        return super()._outcome(table, parameter_risk)

    def _rate_variance(self, table: Table, loads: np.ndarray) -> float:
        with relayed_warnings():  # pricing the rows has given them
            slopes = self._slopes(table, loads)
            gradient, terms = self._gradient(table, slopes), []
        covariance = self._estimates.covariance
        gradient = gradient @ covariance.loadings
        for rows, identities, effects in zip(
            self._encode_groups(table), self._identities(table), self._level_effects, strict=True
        ):
            # A known group's effect makes up for an error in the fixed effects.
            gradient -= self._on_core(
                np.bincount(rows.codes % (rows.size + 1), rows.scaled(slopes), rows.size + 1)
                @ effects.slopes
            )
            # The rows' own noise makes the share `credibility` of a level's variance.
            times = 1 + effects.credibility * (self._error_scale() - 1)
            shared = {place: values * times for place, values in effects.covariances.items()}
            terms.append(Unknown(rows, identities, effects.variances * times, shared))
        multiplies = self._link.name == "log" and not self._family.is_chance
        core = (self._held_covariance or covariance).core
        fixed = float(gradient @ core @ gradient) * self._error_scale()
        return total_variance(fixed, terms, slopes, multiplies)

    def _see_spread(self, observed: Observed, n_fixed: float) -> list[Warning]:
        rank = n_fixed + sum(term.credibility.sum() for term in self._level_effects)
        is_held = self.dispersion is None and self.dispersion_ == 1
        is_estimated = self.dispersion in (None, "pearson") and not is_held
        advice = 'Set dispersion="pearson".' if is_held else None
        # The two methods that are asked for by name keep the normal distribution.
        has_t = not is_held and not is_real(self.dispersion) and self.n_rows_ >= rank + 1
        if has_t and self.method not in ("laplace", "pql"):
            self._estimates = replace(self._estimates, df=float(self.n_rows_ - rank))
        tuned = self._variance_table.query("source == 'estimated'").group.tolist()
        return see_spread(
            self, observed, rank, is_estimated=is_estimated, advice=advice, tuned=tuned
        )

    def _fixed_errors(self, encoded: Encoded, groups: list[GroupedRows]) -> np.ndarray:
        """The error that the fixed effects leave once a row's groups have followed them."""
        errors, covariance = np.empty(encoded.n_rows), self._estimates.covariance
        for block in blocks(encoded.n_rows, 4_000_000 // (len(covariance.core) + 100)):
            contrasts = self._design.model_matrix(encoded, block)
            loaded = sparse.csr_array(contrasts @ covariance.loadings).toarray()
            for rows, term in zip(groups, self._level_effects, strict=True):
                loaded -= self._on_core(rows[block].scaled(term.slopes[rows.codes[block]].T).T)
            errors[block] = np.sqrt(
                np.maximum((loaded * (loaded @ covariance.core)).sum(axis=1), 0)
            )
            if covariance.separation is not None:
                errors[block][np.abs(contrasts @ covariance.separation) > SEPARATION] = np.inf
        errors[self._priced_at_mean(encoded)] = np.nan
        return errors

    def _on_core(self, slopes: np.ndarray) -> np.ndarray:
        """Levels' slopes on the columns of the covariance's core, as a penalised fit keeps them."""
        return slopes if self._penalisation else slopes @ self._estimates.covariance.loadings

    def _leverage(self, part: FittedPart) -> np.ndarray:
        """For a penalised fit, whose covariance alone knows the penalty."""
        groups = self._encode_groups(part.experience.table)
        variance = np.maximum(random_part(self._level_effects, groups)[1], 0)
        variance += np.nan_to_num(self._fixed_errors(part.encoded, groups), posinf=0) ** 2
        return variance * part.expansion.row_information / self.dispersion_

    def _as_fixed(self, experience: Experience, place: int) -> np.ndarray:
        """One term's effects on the training rows, refitted with no shrinkage."""
        table, terms = experience.table, self._random_terms
        groups = self._encode_groups(table)
        for term, rows in zip(terms, groups, strict=True):
            totals = np.bincount(rows.codes + 1, experience.volume, len(term) + 1)
            if not np.allclose(totals, np.append(0, term.grouping.exposure), rtol=1e-6, atol=0):
                raise DataError(
                    f"These are not the training rows: the exposure of the levels of {term.name!r} "
                    "differs. Pass the data and the weights that fit was given."
                )
        encoded, threads = self._encode(table), self._threads(table)
        training = Training(table, self._roles, experience, self._design, encoded, [], {}, threads)
        variances, estimates = np.array(list(self.variances_.values())), self._estimates
        if self._penalisation is not None:  # without its penalty, a term is held as fitted
            names, shrunk = self._design.column_names(), set(self._penalisation.terms.term)
            is_plain = np.array([term not in shrunk for term, _ in names])
            estimates = replace(estimates, active=estimates.active & is_plain)
        with one_blas_thread():
            problem = build_problem(training, self._family, self._fitted_link(), groups=groups)
            effects, converged = unshrunk_effects(
                problem, estimates, self._level_effects, variances, self.dispersion_, place
            )
        if not converged:
            warn(f"The fit with {terms[place].name!r} as a fixed factor did not converge.")
        return effects

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        slopes = [spec.slope for spec in self._random_specs() if spec.slope]
        return self._formula_columns(table) + [name for slope in slopes for name in slope.columns]

    def _lacks_leverage(self) -> str | None:
        return None

    def _fits_without_terms(self) -> bool:
        return True  # credibility around an offset, such as the present tariff

    def _chosen_link(self, family: Family) -> Link:
        link = choose_link(self.link, family, self.exposure is not None)
        if not link.unitless and link.name not in family.safe_links:
            raise ValueError(
                f"Under the {link.name} link, a normal random effect can give a {family.name} an "
                f"impossible mean. Use the {family.default_link} link."
            )
        return link

    def _method_warnings(
        self,
        fixed: np.ndarray,
        groups: list[GroupedRows],
        fit: MixedFit,
        method: MixedMethod,
        observed: Observed,
    ) -> list[Warning]:
        """Where a method breaks down, and "auto" has not already ruled that out."""
        if is_rough(fit):
            warnings = laplace_warnings(fit, list(self.variances_))
            is_unasked = method.name == "laplace" and self.dispersion is None
            is_unasked &= not self._family.is_normal
            return warnings + (heavy_tail_warnings(fit) if is_unasked else [])
        is_ruled_out = method.name == "auto" and takes_credibility(fit.setting.problem)
        if fit.method != "pql" or is_ruled_out:
            return []
        at_modes = each(self._price, fixed, groups, "mode")
        return pql_warnings(observed, self._expected(observed.table, at_modes), method)

    def _new_group_warnings(
        self,
        fixed: np.ndarray,
        groups: list[GroupedRows],
        fit: MixedFit,
        observed: Observed,
        causes: list[Warning],
    ) -> list[Warning]:
        terms, warnings = self._random_terms, []
        advice = "Check the price of a new group before you use it."
        if causes:
            advice = ""
        elif self.method in ("laplace", "pql"):
            advice = 'Use method="auto".'
        elif fit.method != "credibility" and takes_credibility(fit.setting.problem):
            advice = 'The groups\' effects are not normal on the log scale: try mixing="gamma".'
        for term, effects in zip(terms, self._level_effects, strict=True):
            if term.slope is not None or effects.variances[-1] < _NEGLIGIBLE or self._signed:
                continue
            rate = each(self._price, fixed, as_new_groups(term, terms, groups), "mean")
            as_new = observed.weights @ each(self._expected, observed.table, rate)
            prices, variance = effects.means + effects.variances / 2, effects.variances[-1]
            warnings += new_group_warnings(term, prices, variance, as_new, observed, advice)
        return warnings[:1]

    def _calibration_warnings(
        self, groups: list[GroupedRows], fit: MixedFit, observed: Observed
    ) -> list[Warning]:
        terms, at = self._random_terms, fit.components
        prices = [effects.means + effects.variances / 2 for effects in self._level_effects]
        found = group_experience(terms, groups, prices, observed, self._family)
        warnings = [warning for one in found for warning in one.lucky_groups()]
        if found and fit.method != "pql" and not warnings:  # the groups are thin
            place = [term.name for term in terms].index(found[0].term.name)
            k = at.strengths[place] if fit.method == "credibility" else None
            warnings += found[0].overpriced_best(at.variances[place], at.dispersion, k)
        return warnings

    def _record(self, fit: MixedFit, method: MixedMethod, names: list[str], n_fixed: float) -> None:
        at, self.log_likelihood_ = fit.path[-1][0], float(fit.path[-1][1])
        table = self._variance_table = variance_table(fit, self._random_terms)
        self.variances_ = dict(zip(names, fit.variances.tolist(), strict=True))
        self._correlations = correlations(fit, self._random_terms, method)
        self.k_ = {name: k for name, k in zip(names, table.k.tolist(), strict=True) if k > 0}
        self.method_, self.converged_ = fit.method, bool(fit.converged)
        self.history_ = history(fit, names, method)
        self.n_iter_ = int(self.history_.iteration.max())
        self.n_parameters_ = n_fixed + method.given.n_estimated + len(method.correlated)
        criteria = information_criteria(
            self.log_likelihood_, n_parameters=self.n_parameters_, n_rows=self.n_rows_
        )
        self.aic_, self.bic_ = criteria.aic, criteria.bic
        self._title = f"{at.family.name} GLMM, {self._fitted_link().name} link"

    def _price_training(
        self,
        training: Training,
        fixed: np.ndarray,
        groups: list[GroupedRows],
        fit: MixedFit,
        method: MixedMethod,
    ) -> Observed:
        """Price the training rows, and record their deviances."""

        def deviance(rows: Experience, expected: np.ndarray) -> float:
            return float(np.dot(*self._unit_deviance(Observed(rows, expected))))

        experience, problem = training.experience, fit.setting.problem
        moments = each(self._conditional, fixed, groups)
        eta, variance = moments[0], moments[1]
        rate = each(mean_rate, self._link, eta, variance)
        observed = Observed(experience, kept(each(self._expected, experience.table, rate)))
        self._loading = variance_loading(self._link, eta, variance, experience.volume)
        self.deviance_ = total(deviance, experience, observed.expected)
        self.null_deviance_ = max(fit.setting.baseline.deviance, 0.0)
        if method.given.shape:  # the baseline had the starting power or theta
            self.null_deviance_ = fit_baseline(problem.rows, self._family, problem.link).deviance
        return observed

    def _fit_lines(self) -> dict[str, str]:
        lines = {"Deviance": f"{figure(self.deviance_, 7)}; null {figure(self.null_deviance_, 7)}"}
        if not np.isnan(self.log_likelihood_):
            parameters = count(round(self.n_parameters_, 2), "parameter")
            lines["Log-likelihood"] = f"{figure(self.log_likelihood_, 7)}, {parameters}"
            lines["Criteria"] = f"AIC {figure(self.aic_, 7)}; BIC {figure(self.bic_, 7)}"
        return lines | convergence_line(self.converged_, self.n_iter_)
