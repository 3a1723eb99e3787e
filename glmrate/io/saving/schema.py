"""The classes that a saved file may hold, by the name that it calls them.

These names, a dataclass's fields and an estimator's fitted attributes are the file format. A class
may move, and may gain a field with a default; anything else needs a migration in `saving`.
"""

from functools import cache
from importlib import import_module

_HOMES = {
    "design.claim_free": ["BorrowingDesign"],
    "design.curves": ["Curve"],
    "design.design": ["Design"],
    "data.expressions": ["Expression"],
    "design.factors": ["Factor"],
    "design.random.groups": ["Groups"],
    "design.random.terms": ["Grouping", "RandomTerm"],
    "design.random.nesting": ["Nesting"],
    "data.roles": ["Roles"],
    "design.terms": ["Term"],
    "design.territories": ["Territories"],
    "engine.families.registry": ["Tweedie"],
    "engine.families.counts": ["Binomial", "NegativeBinomial"],
    "engine.matrix.covariance": ["Covariance"],
    "engine.classical.credibility": ["Credibility", "Tier"],
    "engine.families.power": [
        "Gamma",
        "Gaussian",
        "InverseGaussian",
        "Lognormal",
        "Poisson",
        "PowerFamily",
    ],
    "engine.families.links": ["CLogLog", "Link", "Log", "Logit", "Power", "Probit"],
    "engine.mixed.effects": ["LevelEffects"],
    "models.bayes.model": ["BayesianGLM"],
    "models.bayes.draws": ["Draws"],
    "models.bayes.plan": ["Tabulated"],
    "models.composite.components": ["Component"],
    "models.composite.frequency_severity.model": ["FrequencySeverity"],
    "models.composite.multi_peril.model": ["MultiPeril"],
    "engine.classical.regression_credibility": ["RegressionFit"],
    "models.minimum_bias.fit": ["Tariff"],
    "models.credibility.buhlmann_straub": ["BuhlmannStraub"],
    "models.minimum_bias.differentials": ["Differentials"],
    "models.gee.model": ["GEE"],
    "models.auto.model": ["AutoGLM"],
    "models.glm.models": [
        "BinomialGLM",
        "GLM",
        "GammaGLM",
        "NegativeBinomialGLM",
        "PoissonGLM",
        "TweedieGLM",
    ],
    "models.glm.penalised.fit": ["Penalisation"],
    "models.glm.penalised.penalty": ["Penalty"],
    "models.mixed.model": ["GLMM"],
    "models.bayes.priors": ["Prior"],
    "models.credibility.hierarchical": ["HierarchicalCredibility"],
    "models.minimum_bias.model": ["MinimumBias"],
    "models.credibility.regression": ["RegressionCredibility"],
    "models.credibility.lines": ["Lines"],
    "models.base.regression": ["Estimates"],
    "models.base.result": ["FitTotals"],
    "plan.core.parts": [
        "Approximation",
        "Edit",
        "Instrument",
        "Loads",
        "Origin",
        "Part",
        "Peril",
        "PlanTariff",
    ],
    "plan.plan": ["RatingPlan"],
    "plan.core.tables": ["PlanTable"],
    "plan.core.variables": ["PlanCurve", "PlanFactor"],
}
_HOME_OF = {kind: home for home, kinds in _HOMES.items() for kind in kinds}


@cache
def class_of(kind: str) -> type | None:
    home = _HOME_OF.get(kind)
    return None if home is None else getattr(import_module(f"glmrate.{home}"), kind)
