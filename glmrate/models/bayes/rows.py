"""What a posterior says of single rows: outcomes they might have, and the density of theirs."""

from dataclasses import dataclass

import numpy as np

from glmrate.data.roles import Experience
from glmrate.engine.bayes.likelihood import shaped
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.families.observations import Observations
from glmrate.models.base.response import rate_form
from glmrate.models.bayes.draws import Coded, Draws, predictor_draws


@dataclass(frozen=True)
class Cases:
    """Rows with their weights, and with what happened if that is known."""

    coded: Coded  # a binomial's exposure is in its offset
    identities: list[np.ndarray]  # by random term: which rows are in the same new group
    rows: Observations
    totals: np.ndarray
    positions: np.ndarray  # in the user's table
    response: str

    @classmethod
    def of(
        cls, coded: Coded, identities: list[np.ndarray], experience: Experience, family: Family
    ) -> "Cases":
        rows = rate_form(experience, family)
        coded = coded if rows.offset is None else coded.shifted(rows.offset)
        positions = np.arange(len(rows)) if experience.kept is None else experience.kept
        return cls(coded, identities, rows, experience.y, positions, experience.name)

    def draw(
        self,
        draws: Draws,
        model: tuple[Family, Link, float],
        rng: np.random.Generator,
        densities: np.ndarray | None = None,
        tail_weight: float = 1.0,
    ) -> np.ndarray:
        """Simulated totals, as draws × rows. Fills in any `densities`, of the same shape.

        Those are of the totals, at the likelihood's dispersion: the one seen over `tail_weight`.
        """
        family, link, dispersion = model
        stretch = np.zeros(len(self.rows))
        if not family.is_count and self.rows.size is not None:
            continuous = family.uncertain(self.rows.y)
            stretch[continuous] = np.log(self.rows.size[continuous])
        outcomes = predictor_draws(self.coded, draws, self.identities, rng)
        for draw, eta in enumerate(outcomes):
            values = {name: sampled[draw] for name, sampled in draws.shapes.items()}
            (family, dispersion), mu = shaped(family, dispersion, values), link.inverse(eta)
            if densities is not None:
                with np.errstate(divide="ignore"):
                    density = family.log_density(self.rows, mu, dispersion / tail_weight)
                densities[draw] = density - stretch
            outcomes[draw] = self.rows.total(family.sample(rng, self.rows, mu, dispersion))
        # Dividing a count by its exposure and multiplying again must not leave 2.9999999999999996.
        if not family.has_dispersion:
            np.round(outcomes, 9, out=outcomes)
        return outcomes

    def for_arviz(
        self,
        draws: Draws,
        model: tuple[Family, Link, float],
        rng: np.random.Generator,
        tail_weight: float,
    ) -> dict[str, np.ndarray]:
        densities = np.empty((len(draws), len(self.rows)))
        outcomes, totals = self.draw(draws, model, rng, densities, tail_weight), self.totals.copy()
        # ArviZ tells counts from amounts by their type.
        if not model[0].has_dispersion and not (totals % 1).any() and not (outcomes % 1).any():
            outcomes, totals = outcomes.astype(np.int64), totals.astype(np.int64)
        return {
            "observed_data": totals,
            "log_likelihood": densities,
            "posterior_predictive": outcomes,
        }
