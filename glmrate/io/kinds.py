"""The classes that a saved file may hold, by the name that it calls them.

These names, a dataclass's fields and an estimator's fitted attributes are the file format. A class
may move, and may gain a field with a default; anything else needs a migration in `saving`.
"""

from functools import cache
from importlib import import_module

_HOMES = {
    "design.borrowing": ["BorrowingDesign"],
    "design.curves": ["Curve"],
    "design.design": ["Design"],
    "design.expressions": ["Expression"],
    "design.factors": ["Factor"],
    "design.groups": ["Groups"],
    "design.random_terms": ["Grouping", "RandomTerm"],
    "design.nesting": ["Nesting"],
    "design.roles": ["Roles"],
    "design.terms": ["Term"],
    "design.territories": ["Territories"],
    "engine.catalogue": ["Tweedie"],
    "engine.counts": ["Binomial", "NegativeBinomial"],
    "engine.covariance": ["Covariance"],
    "engine.credibility": ["Credibility", "Tier"],
    "engine.families": [
        "Gamma",
        "Gaussian",
        "InverseGaussian",
        "Lognormal",
        "Poisson",
        "PowerFamily",
    ],
    "engine.links": ["CLogLog", "Link", "Log", "Logit", "Power", "Probit"],
    "engine.mixed.effects": ["LevelEffects"],
    "models.bayes.model": ["BayesianGLM"],
    "models.bayes.draws": ["Draws"],
    "models.bayes.plan": ["Tabulated"],
    "models.composite.components": ["Component"],
    "models.composite.frequency_severity": ["FrequencySeverity"],
    "models.composite.multi_peril": ["MultiPeril"],
    "engine.regression_credibility": ["RegressionFit"],
    "models.bias.fit": ["Tariff"],
    "models.credibility.buhlmann_straub": ["BuhlmannStraub"],
    "models.bias.differentials": ["Differentials"],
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
    "models.penalised.fit": ["Penalisation"],
    "models.penalised.penalty": ["Penalty"],
    "models.mixed.model": ["GLMM"],
    "models.bayes.priors": ["Prior"],
    "models.credibility.hierarchical": ["HierarchicalCredibility"],
    "models.bias.model": ["MinimumBias"],
    "models.credibility.regression": ["RegressionCredibility"],
    "models.credibility.lines": ["Lines"],
    "models.regression": ["Estimates"],
    "plan.parts": [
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
    "plan.tables": ["PlanTable"],
    "plan.variables": ["PlanCurve", "PlanFactor"],
}
_HOME_OF = {kind: home for home, kinds in _HOMES.items() for kind in kinds}


@cache
def class_of(kind: str) -> type | None:
    home = _HOME_OF.get(kind)
    return None if home is None else getattr(import_module(f"glmrate.{home}"), kind)
