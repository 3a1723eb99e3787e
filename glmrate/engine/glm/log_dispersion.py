"""A dispersion whose logarithm is linear, by exact maximum likelihood at given means.

The means are orthogonal to the dispersion and to a Tweedie's power, so fitting them and these in
turn settles in a few rounds. The power is not orthogonal to the dispersion, and is fitted with it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError

from glmrate.engine.families.base import Family
from glmrate.engine.families.observations import Observations
from glmrate.engine.glm.nuisance import POWER_RANGE
from glmrate.engine.matrix.coded import CodedMatrix
from glmrate.engine.matrix.covariance import Covariance
from glmrate.engine.matrix.gram import Factorised

_STEP = 2e-3  # of finite differences, in the log dispersion and in the power
_FURTHEST = 3.0  # that one step may move a row's log dispersion
_MOST_STEPS = 60


@dataclass(frozen=True)
class LogDispersion:
    """An optimum. `coef` is for the matrix's centred columns."""

    family: Family
    coef: np.ndarray
    eta: np.ndarray  # each row's log dispersion
    log_likelihood: float
    covariance: Covariance
    excess: float  # the variance of the rows' scores, over what the likelihood says it is
    converged: bool


@dataclass(frozen=True)
class DispersionProblem:
    """Column 0 of `matrix` is the intercept."""

    matrix: CodedMatrix
    offset: np.ndarray | None
    rows: Observations
    mu: np.ndarray

    def fit(self, family: Family, start: LogDispersion | None = None) -> LogDispersion:
        """At this family's power. Raises `LinAlgError` where the rows say nothing of a column."""
        rows, every = self.rows, np.ones(self.matrix.width, dtype=bool)
        misfit = rows.weight * family.unit_deviance(rows, self.mu) / 2
        coef = np.zeros(self.matrix.width) if start is None else start.coef.copy()
        if start is None or start.family != family:  # the saddlepoint's level is near
            n_claims = len(rows.y[family.uncertain(rows.y)])
            coef[0] += np.log(2 * misfit @ np.exp(-self._eta(coef)) / n_claims)
        eta, converged = self._eta(coef), False
        terms = self._terms(family, misfit, eta)
        for _ in range(_MOST_STEPS):
            low, high = (self._terms(family, misfit, eta + step) for step in (-_STEP, _STEP))
            scores, curvature = (high - low) / (2 * _STEP), (2 * terms - low - high) / _STEP**2
            try:
                information = Factorised(self.matrix.gram(curvature), every)
            except LinAlgError:
                information = Factorised(self.matrix.gram(np.abs(curvature)).damped(), every)
            totals = np.zeros(self.matrix.n_effects)
            self.matrix.add_scores(totals, slice(0, len(rows)), scores)
            step = information.solve(self.matrix.score(totals))
            move = self._eta(coef + step) - eta
            reach, before = np.abs(move).max(), terms.sum()
            for halvings in range(30):
                share = _FURTHEST / max(reach, _FURTHEST) / 2**halvings
                terms = self._terms(family, misfit, eta + share * move)
                if terms.sum() >= before or reach < 1e-3:
                    break
            coef, eta = coef + share * step, eta + share * move
            if converged := bool(reach < 1e-4):
                break
        excess = float(scores @ scores / curvature.sum())
        value, covariance = float(terms.sum()), information.covariance()
        return LogDispersion(family, coef, eta, value, covariance, excess, converged)

    def fit_with_power(self, family: Family, start: LogDispersion | None = None) -> LogDispersion:
        """With no `start` it searches the whole range, and with one it takes Newton's step."""
        power = self._search(family) if start is None else start.family.shapes["power"]
        here = self.fit(family.with_shape(power), start)
        low, high = (self.fit(family.with_shape(power + step), here) for step in (-_STEP, _STEP))
        rise = (high.log_likelihood - low.log_likelihood) / (2 * _STEP)
        bend = (2 * here.log_likelihood - low.log_likelihood - high.log_likelihood) / _STEP**2
        if not bend > 0:
            return here
        power = np.clip(power + np.clip(rise / bend, -0.05, 0.05), *POWER_RANGE)
        best = self.fit(family.with_shape(power), here)
        # The coefficients move with the power, and so share its error.
        old, slopes = best.covariance, (high.coef - low.coef)[:, None] / (2 * _STEP)
        core = np.pad(old.core, (0, 1))
        core[-1, -1] = 1 / bend
        loadings = sparse.hstack([old.loadings, sparse.csr_array(slopes)], "csr")
        return replace(best, covariance=replace(old, loadings=loadings, core=core))

    def _search(self, family: Family) -> float:
        from scipy import optimize

        def loss(power: float) -> float:
            return -self.fit(family.with_shape(power)).log_likelihood

        options = {"xatol": 5e-3}
        return float(optimize.minimize_scalar(loss, bounds=POWER_RANGE, options=options).x)

    def _eta(self, coef: np.ndarray) -> np.ndarray:
        eta = np.zeros(len(self.rows)) if self.offset is None else self.offset.copy()
        self.matrix.add_effects(eta, self.matrix.effects(coef), slice(0, len(eta)))
        return eta

    def _terms(self, family: Family, misfit: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Each row's log density."""
        precision, some = np.exp(-eta), family.uncertain(self.rows.y)
        terms = -misfit * precision
        claims = Observations(self.rows.y[some], self.rows.weight[some] * precision[some])
        terms[some] += family.saturated_log_density(claims, 1.0)
        return terms
