"""The saved format: each kind of object that a file or a pickle holds, and its fields.

A saved name never changes. The code behind it may, with one edit here:

    move a class      "Term": Kind("design.new_module", ...)
    rename a class    "Term": Kind("design.terms:NewName", ...)
    rename a field    "saved_name:python_name"
    drop a field      "saved_name:"
    add a field       {"balance_": None}, among the kind's fields or in a shared group
    add a kind        a new entry, and a kept file (tests/io/keep.py)

Fields are constructor arguments and attributes alike; a `cached_property` is never saved. An added
field's value is what objects saved without it get, so it must price as they did. It may be a
function of the saved fields, dropped ones included. A field that ends in "?" may be absent.
"""

from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from importlib import import_module
from typing import Any

Fields = str | Mapping[str, Any] | tuple["Fields", ...]
_REQUIRED, _OPTIONAL = object(), object()


class Kind:
    """Where a saved class lives today, and how its saved fields map to its attributes."""

    def __init__(self, home: str, *fields: Fields) -> None:
        module, _, self.class_name = home.partition(":")
        self.module = f"glmrate.{module}"
        self.python_names: dict[str, str] = {}  # by saved name; empty for a dropped field
        self.required: list[str] = []
        self.added: dict[str, Any] = {}
        for word, default in _flattened(fields):
            saved, colon, python = word.replace("?", "").partition(":")
            self.python_names[saved] = python if colon else saved
            if default is _REQUIRED and self.python_names[saved]:
                self.required.append(saved)
            elif default is not _REQUIRED and default is not _OPTIONAL:
                self.added[saved] = default
        self.saved_names = {python: saved for saved, python in self.python_names.items() if python}

    def expected(self, cls: type, names: Any, saved: Mapping[str, Any]) -> list[str]:
        """Those of `names` that this object should have: all, unless it is an unfitted model."""
        if "_columns" in self.python_names and "_columns" not in saved:
            return [name for name in names if self.python_names[name] in arguments_of(cls)]
        return list(names)

    def restored(self, cls: type, saved: Mapping[str, Any]) -> dict[str, Any]:
        """Saved fields under their Python names, with those that were added since."""
        absent = [name for name in self.added if name not in saved]
        fields = dict(saved)
        for name in self.expected(cls, absent, saved):
            from copy import deepcopy  # here, as `import glmrate` loads this module

            default = self.added[name]
            fields[name] = default(saved) if callable(default) else deepcopy(default)
        named = ((self.python_names.get(name, name), value) for name, value in fields.items())
        return {name: value for name, value in named if name and name not in caches_of(cls)}


def _flattened(fields: Fields) -> Iterator[tuple[str, Any]]:
    if isinstance(fields, str):
        yield from ((word, _OPTIONAL if "?" in word else _REQUIRED) for word in fields.split())
    elif isinstance(fields, tuple):
        for group in fields:
            yield from _flattened(group)
    else:
        yield from fields.items()


_MODEL: Fields = (
    "_roles _family _columns _named _facts:_summary_lines warnings_",
    {"_notes": [], "_fit_totals": None, "balance": False, "_simulated_dispersion": None},
)
_FORMULA = (
    _MODEL,
    "formula exposure weights offset base_levels missing unseen n_jobs _design _link _signed",
)
_REGRESSION = (
    _FORMULA,
    "_estimates _title dispersion_ deviance_ null_deviance_ n_rows_ converged_ power_",
    "theta_",
    {"_base_shift": 0.0},
)
_GLM = (
    _REGRESSION,
    "penalty? link cov_type cov_group? dispersion max_iter tol verbose pearson_dispersion_",
    "log_likelihood_ n_parameters_ df_residual_ aic_ aicc_ bic_ hqic_ n_iter_ theta_std_error_",
    "_penalisation? _dispersion_model?",
    {"dispersion_formula": None},
)
_NEGATIVE = {"negative": "raise"}
_CREDIBILITY = (
    _MODEL,
    "exposure weights prior offset method k within_variance between_variance collective missing",
    "_nesting _fit _prior _offset _allow_missing _signed _weight _exposure n_rows_ collective_",
    "within_variance_",
)


def _lumped(saved: Mapping[str, Any]) -> Any:
    """Release 0.1 marked the thin values only by the name of their level."""
    levels = [str(saved["levels"][target]) for target in saved["targets"]]
    pairs = zip(saved["values"], levels, strict=True) if "lump(" in saved["name"] else []
    thin = (value for value, level in pairs if level.startswith("Other") and value != level)
    return next(thin, None)


_FACTOR: Fields = (
    "name source edges values targets levels exposure missing_level held base",
    {"lumped": _lumped},
)
_DESIGN = "intercept variables terms offsets allow_missing width"

SAVED = {
    "Expression": Kind("data.expressions", "text"),
    "Roles": Kind("data.roles", "response exposure weights trials", {"cap": None}),
    "Cap": Kind("data.roles", "limit claims excess"),
    "BorrowingDesign": Kind("design.claim_free", _DESIGN, "book"),
    "Curve": Kind(
        "design.curves",
        "name source knots natural degree spans_constant grid exposure has_missing means",
        {"mix": None},
    ),
    "Design": Kind("design.design", _DESIGN),
    "Factor": Kind("design.factors", _FACTOR),
    "Groups": Kind("design.random.groups", "name values has_missing"),
    "Nesting": Kind("design.random.nesting", "groups keys"),
    "Grouping": Kind("design.random.terms", "columns keys exposure"),
    "RandomTerm": Kind("design.random.terms", "grouping slope"),
    "Term": Kind("design.terms", "variables cells exposure contrasts start mix?", {"label": None}),
    "Territories": Kind(
        "design.territories", _FACTOR, "coordinates places nearest volumes smoothed centres"
    ),
    "Credibility": Kind("engine.classical.credibility", "collective collective_error within tiers"),
    "Tier": Kind(
        "engine.classical.credibility", "observed credibility estimate error between raw_between k"
    ),
    "RegressionFit": Kind(
        "engine.classical.regression_credibility",
        "collective collective_error between credibility coef error",
    ),
    "Binomial": Kind("engine.families.counts"),
    "NegativeBinomial": Kind("engine.families.counts", "theta"),
    "CLogLog": Kind("engine.families.links"),
    "Link": Kind("engine.families.links"),
    "Log": Kind("engine.families.links"),
    "Logit": Kind("engine.families.links"),
    "Power": Kind("engine.families.links", "exponent"),
    "Probit": Kind("engine.families.links"),
    "Gamma": Kind("engine.families.power"),
    "Gaussian": Kind("engine.families.power"),
    "InverseGaussian": Kind("engine.families.power"),
    "Lognormal": Kind("engine.families.power"),
    "Poisson": Kind("engine.families.power"),
    "NetPoisson": Kind("engine.families.power"),
    "PowerFamily": Kind("engine.families.power", "power"),
    "Tweedie": Kind("engine.families.registry", "power"),
    "Covariance": Kind("engine.matrix.covariance", "diagonal loadings core drift:separation"),
    "LevelEffects": Kind(
        "engine.mixed.effects", "modes means variances covariances errors credibility slopes"
    ),
    "AutoGLM": Kind(
        "models.auto.model",
        _FORMULA,
        "family interactions monotone cv cv_group trials random_state verbose _coef _ranking",
        "formula_ interactions_ left_out_ base_rate_ n_cells_ deviance_ null_deviance_ power_",
        "dispersion_ _title",
        {"three_way": 0, "max_cells": None, "size_path_": None, "zigzags_": lambda saved: {}},
    ),
    "Estimates": Kind(
        "models.base.regression", "coef active covariance shift", {"df": float("inf")}
    ),
    "FitTotals": Kind("models.base.result", "n_rows exposure actual expected signed"),
    "Draws": Kind("models.bayes.draws", "chains effects variances shapes"),
    "BayesianGLM": Kind(
        "models.bayes.model",
        _REGRESSION,
        "family priors draws tune chains target_accept random_state progress variances dispersion",
        "theta trials link _random_terms _draws _credibility priors_ variances_ diagnostics_",
        "n_divergences_ _tabulated _run?",
        {"_tail_weight": 1.0},
    ),
    "Tabulated": Kind("models.bayes.plan", "effects new errors"),
    "Prior": Kind("models.bayes.priors", "kind parameters"),
    "Component": Kind(
        "models.composite.components", "estimator exposure instruments inputs", {"balancing": 1.0}
    ),
    "FrequencySeverity": Kind(
        "models.composite.frequency_severity.model",
        _MODEL,
        "frequency severity claims nil_claims exposure cap excess _cell_exposure _frequency",
        "_severity load_ _expected_total:",
        {"_balancing": 1.0},
    ),
    "MultiPeril": Kind(
        "models.composite.multi_peril.model",
        _MODEL,
        "estimators instruments exposure perils _first _final _form _peril_roles _totals",
        {"_correlation": None},
    ),
    "BuhlmannStraub": Kind("models.credibility.buhlmann_straub", _CREDIBILITY, "group"),
    "HierarchicalCredibility": Kind("models.credibility.hierarchical", _CREDIBILITY, "groups"),
    "Lines": Kind("models.credibility.lines", "fit own transform center within k n_iter converged"),
    "RegressionCredibility": Kind(
        "models.credibility.regression",
        _FORMULA,
        "group prior method center k within_variance between_variance max_iter tol _groups _lines",
        "_prior _exposure collective_ between_variance_ within_variance_ k_ center_ n_rows_",
        "n_iter_ converged_",
    ),
    "GEE": Kind(
        "models.gee.model",
        _REGRESSION,
        "family group time correlation max_lag link trials theta dispersion max_iter tol verbose",
        "_model_covariance correlation_ times_ time_step_ n_groups_ n_parameters_ n_iter_",
        "_quasi_likelihood _trace qic_dispersion_ qic_ qicu_",
        _NEGATIVE,
    ),
    "GLMClassifier": Kind("models.evaluation.classifier", "model model_? classes_?"),
    "DispersionModel": Kind("models.glm.dispersion_model", "design estimates typical"),
    "BinomialGLM": Kind("models.glm.models", _GLM, "trials"),
    "GLM": Kind("models.glm.models", _GLM, "family trials theta", _NEGATIVE),
    "GammaGLM": Kind("models.glm.models", _GLM),
    "NegativeBinomialGLM": Kind("models.glm.models", _GLM, "theta"),
    "PoissonGLM": Kind("models.glm.models", _GLM, _NEGATIVE),
    "TweedieGLM": Kind("models.glm.models", _GLM, "power"),
    "Penalisation": Kind("models.glm.penalised.fit", "alpha terms cv_results"),
    "Penalty": Kind(
        "models.glm.penalised.penalty",
        "alpha l1_ratio standardize cv cv_group cv_rule random_state",
        {"by_term": False},
    ),
    "Differentials": Kind("models.minimum_bias.differentials", "column tables adding"),
    "Tariff": Kind("models.minimum_bias.fit", "base_rate tables adds"),
    "MinimumBias": Kind(
        "models.minimum_bias.model",
        _FORMULA,
        "method structure additive differentials start relative_to max_iter tol _tariff",
        "_differentials _structure _sweeps _changes _balance base_rate_ n_cells_ n_iter_",
        "converged_ absolute_bias_ chi_square_ _title",
        _NEGATIVE,
    ),
    "GLMM": Kind(
        "models.mixed.model",
        _REGRESSION,
        "family method variances k dispersion theta trials link max_iter tol verbose",
        "_level_effects _random_terms log_likelihood_ _variance_table variances_ k_ history_",
        "n_iter_ n_parameters_ aic_ bic_ _loading _penalisation?",
        {"penalty": None, "_correlations": {}},
        {"nodes": 15, "mixing": "normal", "method_": lambda saved: saved["method"]},
        {"_held_covariance": None},
    ),
    "Approximation": Kind("plan.core.parts", "cause largest_error mean_error"),
    "Edit": Kind("plan.core.parts", "action table detail note"),
    "Instrument": Kind("plan.core.parts", "name peril"),
    "Loads": Kind("plan.core.parts", "fixed_expense variable_expense profit minimum_premium"),
    "Origin": Kind("plan.core.parts", "model response weights family exposure?", {"labels": {}}),
    "Part": Kind("plan.core.parts", "link base tables offsets multipliers period name constant"),
    "Peril": Kind("plan.core.parts", "parts exposure load name"),
    "PlanTariff": Kind("plan.core.parts", "perils instruments loads signed"),
    "PlanTable": Kind("plan.core.tables", "variables cells powers values exposure added warns"),
    "PlanCurve": Kind("plan.core.variables", "name source knots prices_missing warns"),
    "PlanFactor": Kind(
        "plan.core.variables",
        "name source edges levels values targets fallback missing_as_new warns",
        {"by_label": False},
    ),
    "PlanOffset": Kind("plan.offset", "plan text? name? columns? is_column?"),
    "RatingPlan": Kind("plan.plan", "_tariff _origin _edits _approximations"),
}
# Results, and what else only a pickle holds. A JSON file cannot name these.
_PICKLED = {
    "Summary": Kind("_display", "_html"),
    "HomeownersTruth": Kind(
        "datasets.homeowners", "dependence perils frequency_formula severity_formula"
    ),
    "MotorTruth": Kind(
        "datasets.motor",
        "formula severity_formula base_levels base_frequency base_severity relativities",
    ),
    "PanelTruth": Kind("datasets.panel", "base_frequency trend territory driver_class paid ages"),
    "Encoded": Kind("design.design", "n_rows rows cells offset at_mean borrowed"),
    "GroupedRows": Kind("design.random.terms", "size codes values"),
    "Observations": Kind("engine.families.observations", "y weight offset size"),
    "JoinedClaims": Kind(
        "io.claims.joining",
        "table perils unmatched repeated repeated_claims disagreements total_loss joined_loss",
        "unmatched_loss findings",
    ),
    "Simulation": Kind("models.base.simulation", "totals expected"),
    "Coded": Kind("models.bayes.draws", "design encoded groups"),
    "Run": Kind("models.bayes.model", "statistics cases seed"),
    "Cases": Kind("models.bayes.rows", "coded identities rows totals positions response"),
    "Fairness": Kind("models.evaluation.fairness", "groups proxies"),
    "Stability": Kind("models.evaluation.stability", "table tests held"),
    "Scorer": Kind(
        "models.evaluation.scoring", "name family exposure premium predicts", {"_request": True}
    ),
    "PoissonGamma": Kind("ratemaking.credibility.poisson_gamma", "shape rate"),
    "RiskMix": Kind(
        "ratemaking.credibility.risk_mix", "_means _variances _weights _types _likelihood"
    ),
    "_discrete": Kind("ratemaking.credibility.risk_mix"),
    "_poisson": Kind("ratemaking.credibility.risk_mix"),
    "CredibilityTrend": Kind(
        "ratemaking.review.blended_trend", "mean slope r_squared horizon table"
    ),
    "Development": Kind("ratemaking.review.development", "triangle ratios table ultimates"),
    "Indication": Kind("ratemaking.review.indication", "change rate table summary"),
    "RelativityExhibit": Kind(
        "ratemaking.review.relativities", "table cells off_balance loss_ratio"
    ),
    "ExponentialTrend": Kind(
        "ratemaking.review.trend", "annual ci_low ci_high r_squared table _line"
    ),
    "Line": Kind("ratemaking.review.trend", "centre level slope time_squares value_squares dated"),
    "Sample": Kind("ratemaking.severity.curve", "_sizes"),
    "SeverityCurve": Kind("ratemaking.severity.curve", "_family _parameters"),
    "SeverityFit": Kind(
        "ratemaking.severity.fit",
        "std_errors converged _family _parameters _threshold n_claims log_likelihood aic bic ks ad",
        "actual_to_expected",
    ),
    "SeverityRanking": Kind("ratemaking.severity.fit", "table fits best"),
    "SplicedSeverity": Kind("ratemaking.severity.splice", "_body _tail _threshold _tail_weight"),
    "TowerCredibility": Kind(
        "ratemaking.severity.tower", "blend variance estimates covariance table"
    ),
    "ClaimCount": Kind(
        "ratemaking.credibility.claim_count",
        "mean variance p k sample_variance sample_p prior_weight",
    ),
    "RatingValues": Kind("ratemaking.experience.credibilities", "lower upper ballast weight"),
    "FlatCredibilities": Kind("ratemaking.experience.credibilities", "primary excess"),
    "CredibilityCurves": Kind("ratemaking.experience.credibilities", "primary excess"),
    "SplitPlan": Kind(
        "ratemaking.experience.split_plan", "_credibilities _split _max_primary _cap _accident_cap"
    ),
    "SplitPlanFit": Kind(
        "ratemaking.experience.fitting",
        "_credibilities _split _max_primary _cap _accident_cap",
        "groups trace curves quintiles efficiency rule rounds",
    ),
    "ProgramEffect": Kind(
        "ratemaking.experience.programs", "improvement ci_low ci_high change control_change table"
    ),
    "Book": Kind("dfa.book", "segments"),
    "Catastrophes": Kind(
        "dfa.catastrophes", "frequency severity events retention limit reinsurance_rate"
    ),
    "Company": Kind(
        "dfa.company",
        "assets unpaid pattern pattern_inflation variable_expense tax_rate fixed_expense",
        "surplus_to_reserves surplus_to_premium",
    ),
    "Cycle": Kind("dfa.cycle", "phases _start _path _chances"),
    "Economy": Kind("dfa.economy", "_parameters _paths?"),
    "PolicyholderDividends": Kind("dfa.charges", "_phases _ratios _paid _premium _due ratio"),
    "ResidualMarket": Kind("dfa.charges", "_phases _mature _later _next _years _history"),
    "Projection": Kind("dfa.statements", "_items _phases exposure opening_surplus"),
    "Strategy": Kind(
        "dfa.strategy",
        "inflation market indicated changes permissible investment_offset cap lag last_change",
        "growth retention",
    ),
    "InformationCriteria": Kind("validation.criteria", "aic aicc hqic bic"),
    "DataCheck": Kind("validation.data_check.check", "findings mix shifts _heading _found"),
    "Finding": Kind("validation.data_check.portfolio", "severity check column message rows"),
    "BiasSlope": Kind(
        "validation.experience_rating", "slope intercept std_error t p_value residual_ss bands"
    ),
    "GiniIndex": Kind("validation.gini", "value std_error curve"),
    "GiniTest": Kind("validation.gini", "difference std_error p_value a b"),
    "ExcessVarianceTest": Kind(
        "validation.overdispersion", "z p_value mean excess_variance theta n_rows"
    ),
    "AccidentProneness": Kind(
        "validation.proneness", "good_frequency bad_frequency to_bad to_good start_age"
    ),
}
KINDS = SAVED | _PICKLED
_BY_HOME = {(kind.module, kind.class_name or name): name for name, kind in KINDS.items()}


@cache
def class_of(name: str) -> Any:
    return getattr(import_module(KINDS[name].module), KINDS[name].class_name or name)


def name_of(cls: Any) -> str | None:
    """The kind of exactly this class."""
    return _BY_HOME.get((cls.__module__, cls.__qualname__))


@cache
def arguments_of(cls: type) -> tuple[str, ...]:
    from inspect import signature  # slow to import, and `import glmrate` loads this module

    return tuple(signature(cls).parameters)


@cache
def caches_of(cls: type) -> frozenset[str]:
    members = {name: item for base in reversed(cls.__mro__) for name, item in vars(base).items()}
    return frozenset(name for name, item in members.items() if isinstance(item, cached_property))
