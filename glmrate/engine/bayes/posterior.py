"""The log posterior and its gradient, in coordinates where it is nearly a standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmrate.engine.bayes.likelihood import Likelihood
from glmrate.engine.bayes.priors import Densities
from glmrate.engine.bayes.whitening import Whitening, compact

_REACH = 30.0  # a log sd or log dispersion this far from the start has no posterior mass


@dataclass(frozen=True)
class Hierarchy:
    """The model. Its effects are the fixed ones, then each random term's levels.

    Its scales are the log sd of each term whose variance is NaN, then the likelihood's shapes.
    """

    likelihood: Likelihood
    matrix: sparse.csr_array  # pools × effects
    contrasts: sparse.csr_array  # of the fixed effects: what `fixed_priors` are about
    fixed_priors: Densities
    sizes: Sequence[int]
    variances: np.ndarray
    scale_priors: Densities


class Posterior:
    """A point is the whitened effects, then the whitened scales.

    `effects` and `scales` are a start, of which the scales marked `unsure` are searched again.
    """

    def __init__(
        self, model: Hierarchy, effects: np.ndarray, scales: np.ndarray, unsure: np.ndarray
    ) -> None:
        self.model, self.width = model, model.contrasts.shape[1]
        self.n_effects, self.size = len(effects), len(effects) + len(scales)
        self._matrix, self._transposed = compact(model.matrix), compact(model.matrix.T)
        self._contrasts = compact(model.contrasts)
        self._free = np.flatnonzero(np.isnan(model.variances))
        self._term_of = np.repeat(np.arange(len(model.sizes)), model.sizes)
        self._sizes, self._centre = np.array(model.sizes), scales
        with np.errstate(all="ignore"):
            self._settle(effects)
            for _ in range(2 * unsure.any()):
                self._centre = self._likeliest_scales(unsure)
                self._settle(self._whitening.mode)
            self._axes = self._scale_axes()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, up to a constant, and its gradient."""
        moved = self._axes @ point[self.n_effects :]
        if np.abs(moved).max(initial=0) < _REACH:
            value, by_z, by_scale = self._whitened(point[: self.n_effects], self._centre + moved)
            gradient = np.concatenate([by_z, by_scale @ self._axes])
            if np.isfinite(value + gradient.sum()):
                return value, gradient
        return -np.inf, np.zeros(self.size)

    def unpack(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects, each term's variance, and the shapes' numbers."""
        scales = self._centre + self._axes @ point[self.n_effects :]
        strengths = self._strengths(scales)
        effects = self._whitening(point[: self.n_effects], strengths)[0]
        return effects, 1 / strengths, scales[len(self._free) :]

    def _strengths(self, scales: np.ndarray) -> np.ndarray:
        strengths = 1 / self.model.variances
        strengths[self._free] = np.exp(-2 * scales[: len(self._free)])
        return strengths

    def _given_scales(
        self, effects: np.ndarray, strengths: np.ndarray, shapes: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The effects' log density, and its gradients in them and in the shapes."""
        value, score, by_shape = self.model.likelihood(self._matrix @ effects, shapes)
        gradient, levels = self._transposed @ score, effects[self.width :]
        prior, by_contrast = self.model.fixed_priors(self._contrasts @ effects[: self.width])
        pull = strengths[self._term_of] * levels
        gradient[: self.width] += by_contrast @ self._contrasts
        gradient[self.width :] -= pull
        return value + prior - 0.5 * (pull @ levels), gradient, by_shape

    def _whitened(self, z: np.ndarray, scales: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        free, strengths = self._free, self._strengths(scales)
        effects, log_jacobian, notes = self._whitening(z, strengths)
        value, gradient, by_shape = self._given_scales(effects, strengths, scales[len(free) :])
        by_z, by_strength = self._whitening.pull_back(gradient, notes)
        prior, by_scale = self.model.scale_priors(scales)
        by_scale[len(free) :] += by_shape
        if len(free):
            squares = np.bincount(self._term_of, effects[self.width :] ** 2)
            by_scale[: len(free)] += (strengths * (squares - 2 * by_strength) - self._sizes)[free]
            value -= self._sizes[free] @ scales[: len(free)]
        return value + log_jacobian + prior, by_z, by_scale

    def _settle(self, effects: np.ndarray) -> None:
        """Whiten about the mode, which the priors have moved from the start."""
        strengths, shapes = self._strengths(self._centre), self._centre[len(self._free) :]
        for _ in range(50):
            self._whitening = self._whitening_at(effects, strengths, shapes)
            value, gradient, _ = self._given_scales(effects, strengths, shapes)
            notes = self._whitening(np.zeros(len(effects)), strengths)[2]
            step = self._whitening.pull_back(gradient, notes)[0]
            if step @ step < 0.01:
                return
            for length in 0.5 ** np.arange(
                40
            ):  # in these coordinates the gradient is Newton's step
                trial = self._whitening(length * step, strengths)[0]
                if self._given_scales(trial, strengths, shapes)[0] > value:
                    effects = trial
                    break
            else:
                return

    def _whitening_at(
        self, effects: np.ndarray, strengths: np.ndarray, shapes: np.ndarray
    ) -> Whitening:
        model = self.model
        weight = model.likelihood.information(self._matrix @ effects, shapes)
        data = sparse.csr_array(model.matrix.T @ (sparse.diags_array(weight) @ model.matrix))
        self.level_information = data.diagonal()[self.width :]
        curvature = model.fixed_priors.curvature(self._contrasts @ effects[: self.width])
        prior = sparse.csr_array(
            model.contrasts.T @ sparse.diags_array(curvature) @ model.contrasts
        )
        prior.resize(data.shape)
        return Whitening(data + prior, effects, model.sizes, strengths)

    def _likeliest_scales(self, unsure: np.ndarray) -> np.ndarray:
        """At z = 0 the density is Laplace's approximation to that of the scales alone."""
        from scipy import optimize

        scales, z = self._centre.copy(), np.zeros(self.n_effects)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            scales[unsure] = x
            value, _, gradient = self._whitened(z, scales)
            return -value, -gradient[unsure]

        start = self._centre[unsure]
        bounds = np.column_stack([start - 3, start + 3])
        options = {"ftol": 0.0, "gtol": 0.05, "maxiter": 30}
        best = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
        scales[unsure] = best.x if np.isfinite(best.fun) else start
        return scales

    def _scale_axes(self) -> np.ndarray:
        """Directions of unit curvature, and at most of unit length, at a typical point."""
        z, steps = np.random.default_rng(0).normal(size=self.n_effects), np.eye(len(self._centre))
        low, high = [
            [self._whitened(z, self._centre + sign * step)[2] for step in steps]
            for sign in (-1e-3, 1e-3)
        ]
        curvature = np.nan_to_num(np.subtract(low, high) / 2e-3).reshape(steps.shape)
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        return axes / np.sqrt(np.maximum(np.abs(values), 1.0))
