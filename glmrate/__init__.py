"""From an insurance portfolio to a validated, deployable rating plan.

The public interface is the names in ``__all__``. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from glmrate import _moved as _moved
from glmrate._version import __version__ as __version__

if TYPE_CHECKING:
    from glmrate import datasets as datasets
    from glmrate import dfa as dfa
    from glmrate import ratemaking as ratemaking
    from glmrate.engine.families.registry import Tweedie as Tweedie
    from glmrate.errors import DataError as DataError
    from glmrate.errors import FormulaError as FormulaError
    from glmrate.errors import RatingWarning as RatingWarning
    from glmrate.io.claims.joining import join_claims as join_claims
    from glmrate.io.saving.files import load as load
    from glmrate.io.saving.files import save as save
    from glmrate.io.tables.reading import read_table as read_table
    from glmrate.io.tariffs import read_tariff as read_tariff
    from glmrate.models.auto.model import AutoGLM as AutoGLM
    from glmrate.models.base.simulation import Simulation as Simulation
    from glmrate.models.bayes.model import BayesianGLM as BayesianGLM
    from glmrate.models.bayes.priors import Prior as Prior
    from glmrate.models.composite.frequency_severity.model import (
        FrequencySeverity as FrequencySeverity,
    )
    from glmrate.models.composite.multi_peril.model import MultiPeril as MultiPeril
    from glmrate.models.credibility.buhlmann_straub import BuhlmannStraub as BuhlmannStraub
    from glmrate.models.credibility.hierarchical import (
        HierarchicalCredibility as HierarchicalCredibility,
    )
    from glmrate.models.credibility.regression import RegressionCredibility as RegressionCredibility
    from glmrate.models.evaluation.classifier import GLMClassifier as GLMClassifier
    from glmrate.models.evaluation.comparison import compare as compare
    from glmrate.models.evaluation.factors.table import factor_table as factor_table
    from glmrate.models.evaluation.fairness import fairness as fairness
    from glmrate.models.evaluation.importance import importance as importance
    from glmrate.models.evaluation.monitor import monitor as monitor
    from glmrate.models.evaluation.scoring import scorer as scorer
    from glmrate.models.evaluation.stability import stability as stability
    from glmrate.models.gee.development import trend_and_development as trend_and_development
    from glmrate.models.gee.model import GEE as GEE
    from glmrate.models.gee.stacking import stack_ages as stack_ages
    from glmrate.models.glm.models import GLM as GLM
    from glmrate.models.glm.models import BinomialGLM as BinomialGLM
    from glmrate.models.glm.models import GammaGLM as GammaGLM
    from glmrate.models.glm.models import NegativeBinomialGLM as NegativeBinomialGLM
    from glmrate.models.glm.models import PoissonGLM as PoissonGLM
    from glmrate.models.glm.models import TweedieGLM as TweedieGLM
    from glmrate.models.glm.penalised.penalty import Penalty as Penalty
    from glmrate.models.minimum_bias.model import MinimumBias as MinimumBias
    from glmrate.models.mixed.model import GLMM as GLMM
    from glmrate.plan.operations.comparison import compare_plans as compare_plans
    from glmrate.plan.operations.dislocation import dislocation as dislocation
    from glmrate.plan.plan import RatingPlan as RatingPlan
    from glmrate.reporting import plot as plot
    from glmrate.reporting.explore import explore as explore
    from glmrate.reporting.filing.filing import filing as filing
    from glmrate.reporting.report import report as report
    from glmrate.validation.criteria import information_criteria as information_criteria
    from glmrate.validation.data_check.check import check_data as check_data
    from glmrate.validation.dependence import peril_dependence as peril_dependence
    from glmrate.validation.experience_rating import bias_slope as bias_slope
    from glmrate.validation.experience_rating import bias_slope_by_size as bias_slope_by_size
    from glmrate.validation.experience_rating import efficiency as efficiency
    from glmrate.validation.experience_rating import quintile_test as quintile_test
    from glmrate.validation.exploring.associations import associations as associations
    from glmrate.validation.exploring.large_losses import large_losses as large_losses
    from glmrate.validation.gini import gini_index as gini_index
    from glmrate.validation.gini import gini_table as gini_table
    from glmrate.validation.gini import gini_test as gini_test
    from glmrate.validation.lift import actual_vs_expected as actual_vs_expected
    from glmrate.validation.lift import double_lift_table as double_lift_table
    from glmrate.validation.lift import lift_table as lift_table
    from glmrate.validation.lift import one_way_table as one_way_table
    from glmrate.validation.overdispersion import excess_variance_test as excess_variance_test
    from glmrate.validation.overdispersion import (
        excess_variance_test_from_stats as excess_variance_test_from_stats,
    )
    from glmrate.validation.proneness import AccidentProneness as AccidentProneness
    from glmrate.validation.scores import loss_ratio_curve as loss_ratio_curve
    from glmrate.validation.scores import loss_ratio_table as loss_ratio_table
    from glmrate.validation.scores import rank_correlations as rank_correlations
    from glmrate.validation.scores import score_summary as score_summary

# Names load on first use, so that `import glmrate` and `glmrate --help` are instant.
_HOMES = {
    "DataError": "errors",
    "FormulaError": "errors",
    "RatingWarning": "errors",
    "RatingPlan": "plan.plan",
    "read_tariff": "io.tariffs",
    "compare_plans": "plan.operations.comparison",
    "dislocation": "plan.operations.dislocation",
    "gini_index": "validation.gini",
    "gini_table": "validation.gini",
    "gini_test": "validation.gini",
    "actual_vs_expected": "validation.lift",
    "double_lift_table": "validation.lift",
    "lift_table": "validation.lift",
    "one_way_table": "validation.lift",
    "loss_ratio_curve": "validation.scores",
    "loss_ratio_table": "validation.scores",
    "rank_correlations": "validation.scores",
    "score_summary": "validation.scores",
    "bias_slope": "validation.experience_rating",
    "bias_slope_by_size": "validation.experience_rating",
    "efficiency": "validation.experience_rating",
    "quintile_test": "validation.experience_rating",
    "GLMClassifier": "models.evaluation.classifier",
    "compare": "models.evaluation.comparison",
    "fairness": "models.evaluation.fairness",
    "importance": "models.evaluation.importance",
    "stability": "models.evaluation.stability",
    "scorer": "models.evaluation.scoring",
    "report": "reporting.report",
    "filing": "reporting.filing.filing",
    "explore": "reporting.explore",
    "monitor": "models.evaluation.monitor",
    "associations": "validation.exploring.associations",
    "large_losses": "validation.exploring.large_losses",
    "factor_table": "models.evaluation.factors.table",
    "GLM": "models.glm.models",
    "GLMM": "models.mixed.model",
    "BayesianGLM": "models.bayes.model",
    "Prior": "models.bayes.priors",
    "PoissonGLM": "models.glm.models",
    "GammaGLM": "models.glm.models",
    "TweedieGLM": "models.glm.models",
    "BinomialGLM": "models.glm.models",
    "NegativeBinomialGLM": "models.glm.models",
    "Penalty": "models.glm.penalised.penalty",
    "AutoGLM": "models.auto.model",
    "BuhlmannStraub": "models.credibility.buhlmann_straub",
    "HierarchicalCredibility": "models.credibility.hierarchical",
    "MinimumBias": "models.minimum_bias.model",
    "RegressionCredibility": "models.credibility.regression",
    "GEE": "models.gee.model",
    "stack_ages": "models.gee.stacking",
    "trend_and_development": "models.gee.development",
    "Simulation": "models.base.simulation",
    "Tweedie": "engine.families.registry",
    "FrequencySeverity": "models.composite.frequency_severity.model",
    "MultiPeril": "models.composite.multi_peril.model",
    "peril_dependence": "validation.dependence",
    "join_claims": "io.claims.joining",
    "save": "io.saving.files",
    "load": "io.saving.files",
    "read_table": "io.tables.reading",
    "check_data": "validation.data_check.check",
    "information_criteria": "validation.criteria",
    "excess_variance_test": "validation.overdispersion",
    "excess_variance_test_from_stats": "validation.overdispersion",
    "AccidentProneness": "validation.proneness",
}
_NAMESPACES = {
    "datasets": "datasets",
    "dfa": "dfa",
    "plot": "reporting.plot",
    "ratemaking": "ratemaking",
}

__all__ = sorted([*_HOMES, *_NAMESPACES])


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        value = import_module(f"glmrate.{_NAMESPACES[name]}")
    elif name in _HOMES:
        value = getattr(import_module(f"glmrate.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'glmrate' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
