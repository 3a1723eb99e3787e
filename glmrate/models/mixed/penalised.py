"""A GLMM with `penalty=` or penalised terms: the GLMs' search, on a mixed model's fits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from glmrate._distributed import each
from glmrate.design.build import BaseLevels
from glmrate.design.random.terms import GroupedRows
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.engine.glm.newton import Control
from glmrate.engine.mixed.methods import MixedMethod
from glmrate.engine.mixed.penalised import MixedFitter, MixedPath
from glmrate.engine.mixed.start import MixedFit
from glmrate.models.base.formula import Training
from glmrate.models.base.problem import build_problem
from glmrate.models.glm.fit import Method
from glmrate.models.glm.penalised.fit import Optimum, optimum_of
from glmrate.models.glm.penalised.penalty import Penalty
from glmrate.models.glm.penalised.search import StrengthSearch
from glmrate.models.mixed.fit import breakdown_explained


class MixedSearch(StrengthSearch):
    fitter: MixedFitter
    _path_kind = MixedPath

    def __init__(
        self,
        training: Training,
        family: Family,
        link: Link,
        method: MixedMethod,
        penalty: Penalty | None,
        groups: Sequence[GroupedRows],
    ) -> None:
        self._mixed_method, self._groups = method, groups
        # The mixed model's own method estimates any power or theta.
        plain = Method(Control(), method.given.dispersion or "pearson")
        super().__init__(training, family, link, plain, penalty)

    def _fitter(self, family: Family) -> MixedFitter:
        training, method = self.training, self._mixed_method
        pieces = each(self.coordinates.pieces, training.encoded)
        mixed = build_problem(training, family, self._link, pieces=pieces, groups=self._groups)
        return MixedFitter(
            mixed.without_groups(),
            self.method.control,
            method.given.dispersion,
            mixed=mixed,
            method=method,
            volume=float(training.experience.volume.sum()),
        )


def fit_penalised_mixed(search: MixedSearch, base_levels: BaseLevels) -> tuple[MixedFit, Optimum]:
    with breakdown_explained():
        search.run()
    solution: Any = search.solution
    optimum = optimum_of(search, base_levels, search.fitter.quadratic(solution).gram)
    return replace(solution.mixed, converged=solution.converged), optimum
