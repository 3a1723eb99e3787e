"""The modules that pickles of release 0.1 name, and where their classes are now."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_MOVED = {
    "design.borrowing": "design.claim_free",
    "design.columns": "data.columns",
    "design.coordinates": "design.penalised.reparametrise",
    "design.expressions": "data.expressions",
    "design.formula": "design.formula.parser",
    "design.groups": "design.random.groups",
    "design.nesting": "design.random.nesting",
    "design.partitions": "data.dask_table",
    "design.pieces": "design.column_blocks",
    "design.quantiles": "data.quantiles",
    "design.random_specs": "design.formula.random",
    "design.random_terms": "design.random.terms",
    "design.roles": "data.roles",
    "design.shaped_specs": "design.formula.penalised",
    "design.shaping": "design.penalised.bases",
    "design.specs": "design.formula.specs",
    "design.stacking": "models.gee.stacking",
    "design.table": "data.table",
    "design.tallies": "data.value_counts",
    "design.times": "data.times",
    "design.view": "data.view",
    "engine.auto": "engine.boosting",
    "engine.auto.grids": "engine.boosting.grids",
    "engine.auto.path": "engine.boosting.path",
    "engine.auto.search": "engine.boosting.search",
    "engine.bayes.surface": "engine.bayes.interpolation",
    "engine.bounds": "engine.glm.bounds",
    "engine.catalogue": "engine.families.registry",
    "engine.cells": "engine.matrix.cells",
    "engine.channels": "engine.matrix.joint_codes",
    "engine.combined": "engine.penalised.combined",
    "engine.correlations": "engine.gee.correlations",
    "engine.counts": "engine.families.counts",
    "engine.covariance": "engine.matrix.covariance",
    "engine.credibility": "engine.classical.credibility",
    "engine.families": "engine.families.power",
    "engine.fixed_point": "engine.classical.fixed_point",
    "engine.folds": "engine.penalised.folds",
    "engine.gee": "engine.gee.equations",
    "engine.gram": "engine.matrix.gram",
    "engine.links": "engine.families.links",
    "engine.matrix": "engine.matrix.coded",
    "engine.minimum_bias": "engine.classical.minimum_bias",
    "engine.mixed.descent": "engine.mixed.bfgs",
    "engine.mixed.elimination": "engine.mixed.cholesky",
    "engine.mixed.spread": "engine.mixed.distributed",
    "engine.newton": "engine.glm.newton",
    "engine.observations": "engine.families.observations",
    "engine.outcomes": "engine.simulation",
    "engine.panel": "engine.gee.panel",
    "engine.paths": "engine.penalised.paths",
    "engine.penalties": "engine.glm.penalty",
    "engine.problem": "engine.glm.problem",
    "engine.quadratic": "engine.penalised.active_set",
    "engine.regression_credibility": "engine.classical.regression_credibility",
    "engine.spread_problem": "engine.glm.distributed",
    "engine.statistics": "engine.glm.statistics",
    "engine.sweeps": "engine.classical.sweeps",
    "engine.term_penalties": "engine.penalised.penalties",
    "engine.tuning": "engine.penalised.tuning",
    "io.encoding": "io.saving.codec",
    "io.folders": "io.tables.folders",
    "io.grid": "io.tables.grid",
    "io.joining": "io.claims.joining",
    "io.matching": "io.claims.matching",
    "io.reading": "io.tables.reading",
    "io.saving": "io.saving.files",
    "io.sources": "io.tables.sources",
    "models.base": "models.base.rating",
    "models.bias": "models.minimum_bias",
    "models.bias.cells": "models.minimum_bias.cells",
    "models.bias.differentials": "models.minimum_bias.differentials",
    "models.bias.fit": "models.minimum_bias.fit",
    "models.bias.model": "models.minimum_bias.model",
    "models.composite.claim_counts": "models.composite.frequency_severity.claim_counts",
    "models.composite.frequency_severity": "models.composite.frequency_severity.model",
    "models.composite.multi_peril": "models.composite.multi_peril.model",
    "models.composite.peril_fit": "models.composite.multi_peril.fit",
    "models.formula_model": "models.base.formula",
    "models.grouping": "models.gee.grouping",
    "models.penalised": "models.glm.penalised",
    "models.penalised.fit": "models.glm.penalised.fit",
    "models.penalised.penalty": "models.glm.penalised.penalty",
    "models.penalised.search": "models.glm.penalised.search",
    "models.plan_model": "models.evaluation.plan_model",
    "models.regression": "models.base.regression",
    "models.relativities": "models.base.relativities",
    "models.scoring": "models.evaluation.scoring",
    "models.simulation": "models.base.simulation",
    "models.summary": "_display",
    "plan.calculator": "plan.export.excel.calculator",
    "plan.cells": "plan.export.sheets.cells",
    "plan.dislocation": "plan.operations.dislocation",
    "plan.layout": "plan.export.sheets.layout",
    "plan.parts": "plan.core.parts",
    "plan.pricing": "plan.core.pricing",
    "plan.quote": "plan.core.quote",
    "plan.reading": "plan.export.sheets.reading",
    "plan.reshaping": "plan.operations.reshaping",
    "plan.sql": "plan.export.sql.select",
    "plan.sql_arithmetic": "plan.export.sql.arithmetic",
    "plan.sql_dialects": "plan.export.sql.dialects",
    "plan.tables": "plan.core.tables",
    "plan.translation": "plan.export.translation",
    "plan.variables": "plan.core.variables",
    "ratemaking.blended_trend": "ratemaking.review.blended_trend",
    "ratemaking.capping": "ratemaking.review.capping",
    "ratemaking.curve_families": "ratemaking.severity.families",
    "ratemaking.development": "ratemaking.review.development",
    "ratemaking.earning": "ratemaking.review.earning",
    "ratemaking.experience": "ratemaking.review.experience",
    "ratemaking.indication": "ratemaking.review.indication",
    "ratemaking.limits": "ratemaking.severity.limits",
    "ratemaking.poisson_gamma": "ratemaking.credibility.poisson_gamma",
    "ratemaking.recorded_claims": "ratemaking.severity.recorded_claims",
    "ratemaking.relativities": "ratemaking.review.relativities",
    "ratemaking.risk_mix": "ratemaking.credibility.risk_mix",
    "ratemaking.severity_curve": "ratemaking.severity.curve",
    "ratemaking.severity_fit": "ratemaking.severity.fit",
    "ratemaking.severity_search": "ratemaking.severity.search",
    "ratemaking.splice": "ratemaking.severity.splice",
    "ratemaking.standards": "ratemaking.credibility.standards",
    "ratemaking.trend": "ratemaking.review.trend",
    "validation.data_check": "validation.data_check.check",
    "validation.portfolio": "validation.data_check.portfolio",
}


def forward(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds its old contents in their new home."""
    home = "glmrate." + _MOVED[module.removeprefix("glmrate.")]

    def find(name: str) -> Any:
        # `from package import submodule` asks here first, and must not import anything else.
        if name.startswith("__") or find_spec(f"{module}.{name}"):
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(home), name)

    return find


class _OldModules:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith("glmrate.") and name.removeprefix("glmrate.") in _MOVED:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(module.__name__)


# Last, so that it is asked only for modules that no longer exist.
sys.meta_path.append(_OldModules())
