"""Parameters and attributes that several estimators document in the same words."""

import re
import textwrap

BALANCE = """\
balance : bool, default False
    Move the base rate after the fit, so that the training rows' expected total is their actual
    one. Otherwise a gap of over 3% gives a warning. ``balance_`` is actual ÷ expected."""

FORMULA = f"""\
formula : str, optional
    Such as ``"claims ~ area + band(age, [26, 71]) + log(density)"``. By default, every column
    that has no other role: text, boolean and categorical ones as factors, numbers as lines.
exposure : str, optional
    A column of ``X``. The model is for ``y / exposure``, weighted by exposure. For severity it
    is the claim count.
weights : str, optional
    A column of prior weights, for a ``y`` that is already an average. ``y`` is not divided.
offset : str or RatingPlan, optional
    A column of known effects on the scale of the link. It is part of the rate. Under the log
    link, a plan stands for the log of its rate before expenses, and the model fits changes to it.
base_levels : "first" or dict, optional
    By default a factor's base is its level with most exposure.
missing : {{"raise", "level"}}, default "raise"
    ``"level"`` prices missing values as a level of their own.
unseen : {{"raise", "base", "mean", "other"}}, default "raise"
    How to price a level that the training rows lack: as the base, or at the mean relativity.
    ``"other"`` puts it in the ``Other`` of a ``lump`` term, and is otherwise as ``"mean"``.
{BALANCE}
n_jobs : int, optional
    Threads; by default one for each core. The answer does not depend on it."""

TRIALS = """\
trials : str, optional
    A column with the number of trials, where ``y`` counts a binomial's successes."""

NEGATIVE = """\
negative : {"raise", "allow"}, default "raise"
    ``"allow"`` takes rows with a net recovery, while each level's total is above zero. It is for
    the Poisson family and for Bailey's method."""

THETA = """\
theta : float or "mle", default "mle"
    The negative binomial's shape: a count of mean m has variance m + m² / theta."""

GLM_OPTIONS = """\
link : str or float, optional
    ``"log"``, ``"identity"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"inverse"``,
    ``"inverse_squared"``, ``"sqrt"``, or the exponent of a power link. By default the log; the
    logit for the binomial, and the identity for the Gaussian.
cov_type : {"model", "robust"}, default "model"
    Errors from the expected information, or from the sandwich.
cov_group : str, optional
    A column of groups whose rows may be correlated, such as policies. The errors are then the
    sandwich's by group, whatever ``cov_type`` is.
dispersion : {"pearson", "mle"} or float, optional
    By default 1 for counts, and otherwise Pearson's estimate. Standard errors, tests and
    penalised terms use Pearson's estimate whenever the dispersion is estimated.
dispersion_formula : str, optional
    Terms, such as ``"area + fuel"``, in which the log of the dispersion is linear. It is for the
    gamma, Tweedie, Gaussian and inverse Gaussian families. See `dispersion_table`.
penalty : Penalty, optional
    A ridge, lasso or elastic net. The formula may also hold ``fuse``, ``smooth``, ``monotone``
    and ``spatial`` terms.
max_iter : int, default 100
    From 50,000 rows, most iterations are quick ones that read only the score. A limit below 40
    gives Newton's steps alone, which are fewer and slower.
tol : float, default 1e-11
    The fit ends with a Newton step that saves less than this share of the deviance.
verbose : int, default 0
    Print each iteration's deviance on standard error."""

GLM_ATTRIBUTES = """\
coef_, intercept_ : numpy.ndarray, float
    In the order of `coef_table`; ``coef_`` leaves out the intercept.
base_rate_ : float
    The rate with factors at their base and linear terms at 0.
deviance_, null_deviance_, log_likelihood_ : float
    The null model has an intercept and keeps the offsets. The log-likelihood is the maximum over
    the dispersion, if that is estimated.
aic_, aicc_, hqic_, bic_ : float
    They count every estimated parameter: dispersion, power and theta too.
dispersion_, pearson_dispersion_ : float
power_, theta_, theta_std_error_ : float or None
n_rows_, n_parameters_, df_residual_, n_iter_ : int
    Under a penalty, parameters are counted as effective degrees of freedom, and need not be whole.
alpha_ : float
    The strength of ``penalty``, as given or chosen; 0 without one.
cv_results_ : pandas.DataFrame or None
    For ``alpha="cv"``: each ``alpha`` tried, its held-out ``deviance`` per unit of weight, the
    ``std_error`` of that deviance's excess over the best, and ``n_nonzero`` coefficients.
penalties_ : pandas.DataFrame
    Each penalised ``term``, its ``penalty``, ``alpha``, what that was ``chosen_by``, and ``edf``.
    Curves by level and surfaces have a row for each strength, which a last column ``part`` names.
converged_ : bool
warnings_ : list of str
    What `fit` warned of."""

PRIOR = """\
prior : str, optional
    A column of a priori rates per unit of exposure, such as a GLM's ``predict_rate``. Credibility
    then applies to actual ÷ expected, weighted by the expected, and multiplies those rates."""

CREDIBILITY = f"""\
exposure : str, optional
    A column of ``X``. The model is for ``y / exposure``, weighted by exposure.
weights : str, optional
    A column of weights, for a ``y`` that is already an average. ``y`` is not divided.
{PRIOR}
offset : str or RatingPlan, optional
    A column with the logarithm of such a rate, or a plan that gives the rate, as for a GLM.
within_variance : float, optional
    Supply it instead of estimating it. It is per unit of exposure.
collective : {{"credibility", "exposure"}} or float
    The complement of credibility. By default the credibility-weighted mean, with which the
    estimates add up to the observed total; or the exposure-weighted mean; or this rate.
missing : {{"raise", "level"}}, default "raise"
    ``"level"`` makes the rows whose group is missing a group of their own.
{BALANCE}"""

_PARTS = {
    "formula": FORMULA,
    "factor_formula": FORMULA.replace(" + log(density)", "").replace(", numbers as lines", ""),
    "roles": FORMULA[FORMULA.index("exposure :") :],
    "trials": TRIALS,
    "theta": THETA,
    "negative": NEGATIVE,
    "glm_options": GLM_OPTIONS,
    "glm_attributes": GLM_ATTRIBUTES,
    "prior": PRIOR,
    "balance": BALANCE,
    "credibility": CREDIBILITY,
}


def filled(docstring: str) -> str:
    """Replace each line ``{name}`` with that part."""
    return re.sub(
        rf"^( *)\{{({'|'.join(_PARTS)})\}}$",
        lambda found: textwrap.indent(_PARTS[found[2]], found[1]),
        docstring,
        flags=re.MULTILINE,
    )
