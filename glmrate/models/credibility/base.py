"""Credibility in tiers of groups. Bühlmann-Straub is the case of one tier."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from glmrate._checks import is_real
from glmrate._display import figure
from glmrate._distributed import each
from glmrate.data.roles import Experience, Roles, check_column_name, multiply
from glmrate.data.table import Table
from glmrate.design.build import learn_design
from glmrate.design.formula.parser import Terms
from glmrate.design.random.nesting import learn_nesting
from glmrate.design.screening import screen, unlogged_offsets
from glmrate.design.terms import join_levels
from glmrate.engine.classical.credibility import Given, GroupTotals, fit_credibility, group_totals
from glmrate.engine.families.links import Link, Log
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Gaussian, Poisson
from glmrate.errors import DataError, RatingWarning, check_choice, count
from glmrate.models.base.balance import require_total
from glmrate.models.base.formula import Training
from glmrate.models.base.rating import RatingModel
from glmrate.models.base.relativities import new_group_row
from glmrate.models.base.response import rate_form
from glmrate.models.base.result import FitResult, FitTotals
from glmrate.models.credibility.parts import (
    against_prior,
    positive_column,
    supplied,
    t_interval,
)
from glmrate.models.credibility.plans import tiered_part
from glmrate.plan.core.parts import PlanTariff
from glmrate.plan.core.variables import column_source
from glmrate.plan.offset import offset_of
from glmrate.plan.plan import RatingPlan

_SHOWN = 30  # groups of each tier in the summary


@dataclass(eq=False, repr=False, kw_only=True)
class TieredCredibility(RatingModel):
    exposure: str | None = None
    weights: str | None = None
    prior: str | None = None
    offset: str | RatingPlan | None = None
    method: str = "unbiased"
    k: Any = None
    within_variance: float | None = None
    between_variance: Any = None
    collective: float | str = "credibility"
    missing: str = "raise"
    balance: bool = False

    _why_off_balance = 'Only collective="credibility" gives estimates that add up to the total.'

    def _tier_names(self) -> list[str]:
        """The grouping columns from the top down, once the subclass's own options are checked."""
        raise NotImplementedError

    def _by_tier(self, value: Any, argument: str) -> list[Any]:
        raise NotImplementedError

    def _estimate(self, X: Any, y: Any, sample_weight: Any) -> FitResult:
        names = self._tier_names()
        given, training = self._given(), self._prepare(X, y, sample_weight)
        experience, allow_missing = training.experience, self.missing == "level"
        nesting, nodes = learn_nesting(experience.table, names, allow_missing=allow_missing)
        parents = [nesting.parents(tier) for tier in range(len(names))]
        prior = None
        if (self.prior, self.offset) != (None, None):
            prior = each(_a_priori, experience.table, self.prior, self.offset)
        with np.errstate(all="ignore"):
            totals = group_totals(nodes, len(parents[-1]), *against_prior(experience, prior))
            _require_repeats(totals, given, names[-1])
            fit = fit_credibility(totals, parents, self.method, given)
        if not np.isfinite(fit.tiers[-1].estimate).all():
            raise DataError(
                f"The variances cannot be estimated from these groups of {names[-1]!r}. Supply "
                "k for every tier, or check the size of the rates."
            )

        self._roles, self._nesting, self._fit = training.roles, nesting, fit
        self._prior, self._offset, self._allow_missing = self.prior, self.offset, allow_missing
        self._signed = bool(experience.y.min() < 0)
        self._family = Gaussian() if self._signed else Poisson()
        self._weight = totals.weight
        self._exposure = None if prior is None else np.bincount(nodes, experience.volume)
        self.n_rows_, self.collective_ = experience.table.n_rows, fit.collective
        self.within_variance_ = fit.within

        setup = training.summary_lines(None)
        del setup["Formula"]
        if self.prior is not None:
            setup["A priori rate"] = f"{self.prior}; the estimates are factors on it"
        actual, expected = totals.weight @ totals.mean, totals.weight @ fit.tiers[-1].estimate
        overall = FitTotals.of(experience, actual, expected, self._signed)
        warnings = [*training.warnings, *self._warnings(given, parents)]
        lines, by_chance = self._fit_lines(given), self._gap_by_chance()
        return FitResult(training.table, overall, warnings, setup, lines, (), by_chance)

    def predict_interval(
        self, X: Any, *, confidence: float = 0.95, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Each row's expected total, with an interval for its group's true mean.

        It treats the variances as known, and leaves out the randomness of next year's claims.

        Parameters
        ----------
        X : table or array
        confidence : float, default 0.95
        at : dict, optional
            Columns to hold at one value for every row, such as ``{"year": 2027}``.

        Returns
        -------
        pandas.DataFrame
            Columns ``expected``, ``ci_low`` and ``ci_high``. A new group's interval is wider.

        Examples
        --------
        >>> import glmrate as gr
        >>> years = gr.datasets.load_table("greig_buhlmann_straub")
        >>> model = gr.BuhlmannStraub("group", exposure="exposure").fit(years, years["claims"])
        >>> model.predict_interval({"group": "LH", "exposure": 1000}).round(1)
           expected  ci_low  ci_high
        0      15.7    11.5     20.0
        """
        table = self._table_at(X, at)
        nodes = self._nesting.encode(table, allow_missing=self._allow_missing)
        error = np.full(table.n_rows, self._fit.collective_error)
        for tier, node in zip(self._fit.tiers, nodes, strict=True):
            error = np.where(node < 0, error + tier.between, tier.error.take(node))
        estimate = self._estimates(nodes)
        rates = t_interval(estimate, error, self.n_rows_ - 1, confidence, self._signed)
        prior = _a_priori(table, self._prior, self._offset)
        size = self._expected(table, np.ones(table.n_rows) if prior is None else prior)
        columns = {name: size * rate for name, rate in ({"expected": estimate} | rates).items()}
        return pd.DataFrame(columns, table.index)

    def _gap_by_chance(self) -> float:
        """A supplied collective is meant to pull the total, so only a conflict with it warns."""
        if isinstance(self.collective, str):
            return 0.0
        fit, weight = self._fit, self._weight
        variance = sum(tier.between for tier in fit.tiers) + fit.within / weight
        pulled = weight * (1 - fit.tiers[-1].credibility)
        return float(np.nan_to_num(2 * np.sqrt(pulled**2 @ variance), nan=np.inf))

    def _move_base(self, totals: FitTotals, X: Any, y: Any, sample_weight: Any) -> float:
        times, plus = 1.0, (totals.actual - totals.expected) / self._weight.sum()
        if not self._signed and totals.expected > 0:
            require_total(totals.actual)
            times, plus = totals.actual / totals.expected, 0.0
        fit = self._fit
        tiers = [
            replace(tier, estimate=tier.estimate * times + plus, error=tier.error * times**2)
            for tier in fit.tiers
        ]
        self.collective_ = fit.collective * times + plus
        self._fit = replace(fit, collective=self.collective_, tiers=tiers)
        return float(self._weight @ tiers[-1].estimate)

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        for tier, groups in enumerate(self._nesting.groups):
            table = self._tier_table(tier, 0.95).drop(columns=["effect", "cv", "t"])
            if tier:
                table["level"] = self._nesting.paths(tier)
            caption = f"Estimates by {groups.name}, with 95% intervals"
            if len(table) > _SHOWN:
                caption += f" (the largest {_SHOWN} of {len(table):,})"
            tables[caption] = table.nlargest(_SHOWN, "exposure").sort_index()
        return tables

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{'Hierarchical' if len(self._fit.tiers) > 1 else 'Bühlmann-Straub'} credibility"

    def _given(self) -> Given:
        check_choice("missing", self.missing, ["raise", "level"])
        if not is_real(self.collective):
            choices = ["credibility", "exposure"]
            check_choice("collective, unless it is a number,", self.collective, choices)
        within = supplied(self.within_variance, "within_variance")
        k = [supplied(x, "k", infinite=True) for x in self._by_tier(self.k, "k")]
        between = [
            supplied(x, "between_variance")
            for x in self._by_tier(self.between_variance, "between_variance")
        ]
        both = [a is not None and b is not None for a, b in zip(k, between, strict=True)]
        if any(both[:-1]) or (both[-1] and within is not None):
            raise ValueError(
                "k is the ratio of two variances, so it cannot be supplied beside both. "
                "Give either k or between_variance."
            )
        return Given(within, between, k, self.collective)

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Training:
        roles = Roles(None, self.exposure, self.weights)
        if y is None:
            raise DataError(
                "This model requires y to be passed, but the target y is None. "
                'Pass each row\'s total, as in fit(table, table["claims"]).'
            )
        offsets = list(filter(None, [offset_of(self.offset)]))
        table, y, sample_weight = self._read(X, y, sample_weight)
        terms, experience = Terms(True, [], offsets, []), roles.experience(table, y, sample_weight)
        screen(terms, roles, experience)
        design, encoded = learn_design(terms, experience.table, experience.volume)
        return Training(
            table, roles, experience, design, encoded, unlogged_offsets(terms, experience)
        )

    def _fit_lines(self, given: Given) -> dict[str, str]:
        fit, lines = self._fit, {}
        how = f"weighted by {self.collective}" if isinstance(self.collective, str) else "supplied"
        lines["Collective"] = f"{figure(fit.collective)} ({how})"
        origin = "" if self.within_variance is None else " (supplied)"
        lines["Within variance"] = figure(fit.within) + origin
        for groups, tier, k, between in zip(
            self._nesting.groups, fit.tiers, given.k, given.between, strict=True
        ):
            origin = self.method if k is None and between is None else "supplied"
            lines[f"Between {groups.name}"] = (
                f"variance {figure(tier.between)}, k {figure(tier.k)} ({origin}), "
                f"{count(len(tier.estimate), 'group')}"
            )
        return lines

    def _warnings(self, given: Given, parents: list[np.ndarray]) -> list[Warning]:
        warnings: list[Warning] = []
        for place, (groups, tier) in enumerate(
            zip(self._nesting.groups, self._fit.tiers, strict=True)
        ):
            if tier.between > 0 or given.k[place] is not None or given.between[place] is not None:
                continue
            if len(parents[place]) == parents[place].max() + 1:
                cause = "cannot be estimated, since no group has another beside it"
            else:
                cause = (
                    f"is estimated at {tier.raw_between:.4g}, which is not above zero: they differ "
                    "no more than chance explains"
                )
            rate = "its parent's" if place else "the collective"
            warnings.append(
                RatingWarning(
                    f"The variance between groups of {groups.name!r} {cause}. So each gets no "
                    f"credibility, and {rate} rate, with an interval that may be too narrow. "
                    "Supply k to overrule this."
                )
            )
        return warnings

    def _tier_table(self, place: int, confidence: float) -> pd.DataFrame:
        nesting, fit = self._nesting, self._fit
        tier = fit.tiers[place]
        sizes = {"exposure": self._weight}
        if self._exposure is not None:
            sizes = {"exposure": self._exposure, "expected": self._weight}
        for lower in range(len(fit.tiers) - 1, place, -1):
            sizes = {name: np.bincount(nesting.parents(lower), x) for name, x in sizes.items()}
        above = fit.tiers[place - 1].estimate[nesting.parents(place)] if place else fit.collective
        error = np.sqrt(tier.error)
        with np.errstate(all="ignore"):
            columns = {
                "level": pd.Series(nesting.levels(place), dtype=object),
                "exposure": sizes.pop("exposure"),
                "observed": tier.observed,
                "credibility": tier.credibility,
                "estimate": tier.estimate,
                "std_error": error,
                **t_interval(tier.estimate, tier.error, self.n_rows_ - 1, confidence, self._signed),
                "modification": tier.estimate / above,
                "effect": tier.estimate - above,
                "cv": error / tier.estimate,
                "t": tier.estimate / error,
            }
        return pd.DataFrame(columns | sizes)

    def _group_relativities(self, confidence: float) -> list[pd.DataFrame]:
        """What a composite model lists for each tier: groups on their parents, then a new one."""
        tables, paths, names = [], [()], list[str]()
        for tier, groups in enumerate(self._nesting.groups):
            own, names = self._tier_table(tier, confidence), [*names, groups.name]
            parents = self._nesting.parents(tier)
            paths = [(*paths[i], level) for i, level in zip(parents, own["level"], strict=True)]
            above = own["estimate"] - own["effect"]
            rows = (
                own[["ci_low", "ci_high"]]
                .div(above, axis=0)
                .assign(
                    factor=":".join(names),
                    level=pd.Series([join_levels(path) for path in paths], dtype=object),
                    relativity=own["modification"],
                    exposure=own["exposure"],
                )
            )
            tables.append(pd.concat([rows, new_group_row(":".join(names), 1.0)]))
        return tables

    def _estimates(self, nodes: list[np.ndarray]) -> np.ndarray:
        estimate = np.full(len(nodes[0]), self._fit.collective)
        for tier, node in zip(self._fit.tiers, nodes, strict=True):
            estimate = np.where(node < 0, estimate, tier.estimate.take(node))
        return estimate

    def _as_tariff(self) -> PlanTariff:
        estimates = [tier.estimate for tier in self._fit.tiers]
        exposure = self._weight if self._exposure is None else self._exposure
        collective = float(self._fit.collective)
        part = tiered_part(self._nesting, collective, estimates, exposure, self._allow_missing)
        known = [column_source(self._prior)] if self._prior else []
        known += [f"exp({column_source(self._offset)})"] if isinstance(self._offset, str) else []
        return self._tariff_of(replace(part, multipliers=known))

    def _offset_plan(self) -> RatingPlan | None:
        return self._offset if isinstance(self._offset, RatingPlan) else None

    def _rate(self, table: Table) -> np.ndarray:
        estimate = self._estimates(self._nesting.encode(table, allow_missing=self._allow_missing))
        prior = _a_priori(table, self._prior, self._offset)
        return estimate if prior is None else estimate * prior

    def _null_model(self, experience: Experience) -> tuple[Observations, Link]:
        prior = _a_priori(experience.table, self._prior, self._offset)
        if prior is None or self._signed:
            return super()._null_model(experience)
        return rate_form(experience, self._family, np.log(prior)), Log()

    def _priced_columns(self) -> list[str]:
        names = [groups.name for groups in self._nesting.groups] + self._roles.columns
        return [*names, *filter(None, [self._prior]), *_columns_of(self._offset)]

    def _columns_to_fit(self, table: Table) -> list[str | None] | None:
        check_column_name("prior", self.prior)
        roles = [self.exposure, self.weights, self.prior, *_columns_of(self.offset)]
        return [*self._tier_names(), *roles]

    def _columns_to_price(self) -> list[str] | None:
        self._require_fitted()
        return self._priced_columns()


def _columns_of(offset: str | RatingPlan | None) -> list[str]:
    return [] if (source := offset_of(offset)) is None else source.columns


def _a_priori(table: Table, prior: str | None, offset: Any) -> np.ndarray | None:
    known = None
    if (source := offset_of(offset)) is not None:
        for name in source.columns:
            table.require(name, ", which offset= names")
        with np.errstate(over="ignore"):
            known = np.exp(source.numbers(table, allow_missing=False))
    return multiply(positive_column(table, prior, "prior"), known)


def _require_repeats(totals: GroupTotals, given: Given, name: str) -> None:
    if not totals.degrees and given.within is None and given.k[-1] is None:
        raise DataError(
            f"Every group of {name!r} has just one row ({count(len(totals.mean), 'group')}), so "
            "the variance within groups cannot be estimated. Give a row for each group and "
            "period, or supply k or within_variance."
        )
