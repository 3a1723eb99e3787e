"""The GLMM against published fits, other packages, and the likelihood written out densely."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import glmrate as gr
from glmrate.models.mixed.shrinkage import compare

KLINKER = "klinker_glmm_credibility"


def test_poisson_postcodes_match_glmmtmb(portfolio):
    """glmmTMB 1.1.5, with family = poisson and offset(log(expo))."""
    model = gr.GLMM(
        "nclaims ~ coverage + fuel + sex + bm + ageph + (1 | postcode)",
        exposure="expo",
        base_levels={"coverage": "TPL", "fuel": "gasoline", "sex": "female"},
    ).fit(portfolio("beMTPL97"))
    table, modes = model.coef_table(), model.random_effects().set_index("level").effect
    coef = [-1.890878, -0.096488, -0.070399, 0.173383, 0.003524, 0.057215, -0.008495]
    errors = [0.032811, 0.016975, 0.021761, 0.015182, 0.016039, 0.001761, 0.000542]
    assert_allclose(table.coef, coef, atol=1e-5)
    assert_allclose(table.std_error, errors, atol=2e-6)
    assert_allclose(model.variances_["postcode"], 0.0335255, rtol=1e-5)
    assert_allclose([model.log_likelihood_, model.aic_], [-62_374.03, 124_764.06], atol=0.01)
    assert_allclose(
        modes[[1000, 2000, 4000, 9000]], [0.43514, 0.20049, 0.31177, 0.28092], atol=1e-5
    )


def test_tweedie_with_estimated_power_matches_glmmtmb(portfolio):
    """The model f0 of the cplm vignette (Zhang), refitted with glmmTMB 1.1.5."""
    model = gr.GLMM(
        "RLD ~ Stock * Zone + (1 | Plant)",
        family=gr.Tweedie("mle"),
        dispersion="mle",
        base_levels={"Stock": "M26", "Zone": "Inner"},
    ).fit(portfolio("cplm_FineRoot"))
    table = model.coef_table()
    assert_allclose(
        table.coef, [-2.09696, -0.06656, -0.46344, -0.44691, 0.02563, -1.16568], atol=1e-5
    )
    assert_allclose(
        table.std_error, [0.16523, 0.21885, 0.20240, 0.25540, 0.31270, 0.32466], atol=1e-4
    )
    assert_allclose(model.variances_["Plant"], 0.0077213, rtol=1e-4)
    found = [model.dispersion_, model.power_, model.log_likelihood_]
    assert_allclose(found, [0.32863, 1.41308, 94.26697], atol=1e-5)
    assert model.n_parameters_ == 9


def test_pql_matches_the_small_klinker_case(case):
    rows, expected = case(KLINKER, "glmm_small"), case(KLINKER, "expected_glmm_small")
    options = {"family": gr.Tweedie(1.67), "weights": "weight", "method": "pql"}
    model = gr.GLMM("ratio ~ x + (1 | level)", **options).fit(rows)
    fixed, levels, variance = model.coef_table(), model.random_effects(), model.variances_["level"]
    found = [*fixed.coef, *levels.effect, variance, model.dispersion_]
    assert_allclose(found, expected.estimate, atol=1e-5)
    assert_allclose([*fixed.std_error, *levels.std_error], expected.se[:-2], atol=1e-5)
    assert abs(levels.effect.sum()) < 1e-8
    assert_allclose(np.mean(levels.effect**2 + levels.std_error**2), variance, rtol=1e-5)
    mean = np.average(rows.ratio, weights=rows.weight)
    assert_allclose(model.k_["level"], model.dispersion_ / (mean**0.33 * variance))
    assert np.isnan(model.log_likelihood_)


def test_inferred_credibility_matches_klinkers_table_4(case):
    printed = case(KLINKER, "inferred_credibility")
    table = compare(*(printed[c].to_numpy() for c in ("weight", "glm_effect", "glmm_effect")), True)
    assert_allclose(table.fixed, printed.printed_glm_relativity, atol=1e-4)
    assert_allclose(table.shrunken, printed.printed_glmm_relativity, atol=1e-4)
    assert_allclose(table.inferred_credibility, printed.printed_credibility, atol=3e-4)
    assert list(printed.level[table.out_of_range]) == [6]
    assert round(table.attrs["k_regression"], -5) == 10_800_000


@pytest.mark.parametrize("method", ["laplace", "pql"])
@pytest.mark.parametrize("given", [{"k": 50}, {"variances": {"level": 0.04}, "dispersion": 2}])
def test_a_gaussian_model_is_buhlmann_straub(case, method, given):
    rows = case(KLINKER, "buhlmann_straub_small")
    model = gr.GLMM(
        "mean ~ (1 | level)", family="gaussian", weights="weight", method=method, **given
    )
    levels = model.fit(rows).random_effects()
    assert_allclose([model.intercept_, model.k_["level"]], [0.996053, 50], atol=1e-6)
    assert_allclose(levels.credibility, rows.z, atol=1e-6)
    assert_allclose(levels.effect, rows.random_effect, atol=1e-6)
    assert_allclose(model.predict(rows), rows.prediction, atol=1e-6)
    assert_allclose(model.predict({"level": "new"}), model.intercept_)


def test_hachemeisters_premiums_from_his_variances(portfolio):
    """actuar 3.3-2, cm() with the hierarchy of its vignette and the iterative estimator."""
    rows = portfolio("hachemeister").assign(cohort=lambda t: t.state.isin([1, 3]))
    model = gr.GLMM(
        "ratio ~ (1 | cohort/state)",
        family="gaussian",
        weights="weight",
        variances={"cohort": 88_981.289, "cohort:state": 10_951.907},
        dispersion=139_120_025.9,
    ).fit(rows)
    premiums = model.predict(rows.drop_duplicates("state").sort_values("state"))
    assert_allclose(premiums, [2048.324, 1523.800, 1874.625, 1496.563, 1585.169], atol=1e-3)
    assert_allclose(model.intercept_, 1746.2463, atol=1e-4)


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(5), 400
    a, b, x, size = rng.integers(14, size=n), rng.integers(6, size=n), rng.normal(size=n), 0.5
    eta = 0.3 * x + rng.normal(0, size, 14)[a] + rng.normal(0, size, 6)[b]
    eta += rng.normal(0, size, 14)[a] * x
    years = rng.uniform(0.5, 2, n)
    counts = rng.poisson(years * np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return pd.DataFrame(
        {"a": a, "b": b, "x": x, "years": years, "counts": counts, "claimed": 1 * (counts > 0)}
        | {"loss": rng.gamma(3 * years, np.exp(eta) / 3), "level": eta + rng.normal(size=n)}
        | {"trials": 4, "hits": rng.binomial(4, special.expit(eta))}
    )


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("method", ["laplace", "pql"])
def test_a_linear_model_matches_statsmodels_ml_and_reml(rows, method):
    model = gr.GLMM("level ~ x + (x || a) + (1 | b)", family="gaussian", method=method).fit(rows)
    parts = {"1": "0 + C(a)", "2": "0 + C(a):x", "3": "0 + C(b)"}
    oracle = smf.mixedlm("level ~ x", rows, groups=np.ones(len(rows)), vc_formula=parts)
    oracle = oracle.fit(reml=method == "pql", gtol=1e-7)
    assert_allclose(list(model.variances_.values()), oracle.vcomp, rtol=1e-4)
    assert_allclose(model.coef_table().coef, oracle.fe_params, rtol=1e-4)
    assert_allclose(model.dispersion_, oracle.scale, rtol=1e-5)
    assert_allclose(model.predict(rows), oracle.fittedvalues, atol=1e-4)
    if method == "laplace":
        assert_allclose(model.log_likelihood_, oracle.llf, rtol=1e-9)
        assert_allclose(model.coef_table().std_error, oracle.bse_fe, rtol=1e-3)


YEARS = {"exposure": "years"}
# The response, the options, the attribute that holds one more parameter, and the log density.
DENSITIES = {
    "poisson": ("counts", YEARS, None, lambda r, m, _: stats.poisson.logpmf(r.counts, r.years * m)),
    "negative_binomial": (
        "counts",
        YEARS,
        "theta_",
        lambda r, m, t: stats.nbinom.logpmf(r.counts, t, t / (t + r.years * m)),
    ),
    "gamma": (
        "loss",
        YEARS,
        "dispersion_",
        lambda r, m, d: stats.gamma.logpdf(r.loss / r.years, r.years / d, scale=m * d / r.years),
    ),
    "binomial": (
        "hits",
        {"trials": "trials"},
        None,
        lambda r, m, _: stats.binom.logpmf(r.hits, 4, m / (1 + m)),
    ),
    "binomial with exposure": (
        "claimed",
        YEARS,
        None,
        lambda r, m, _: np.where(r.claimed, np.log(-np.expm1(-r.years * m)), -r.years * m),
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_the_fit_is_the_peak_of_laplaces_likelihood_written_out(rows, name):
    response, options, extra, density = DENSITIES[name]
    model = gr.GLMM(f"{response} ~ x + (x || a) + (1 | b)", family=name.split()[0], **options)
    with warnings.catch_warnings():  # some of these groups are thin for the method
        warnings.simplefilter("ignore", gr.RatingWarning)
        model.set_params(method="laplace").fit(rows)
    x, a, b = rows.x.to_numpy(), np.eye(14)[rows.a], np.eye(6)[rows.b]
    Z, columns = np.hstack([a, a * x[:, None], b]), rows.to_records()

    def likelihood(p):
        precision, u = np.repeat(np.exp(-p[2:5]), [14, 14, 6]), np.zeros(34)
        for _ in range(8):
            eta = p[0] + p[1] * x + Z @ u
            low, mid, high = (
                density(columns, np.exp(eta + h), np.exp(p[5])) for h in (-2e-3, 0, 2e-3)
            )
            information = Z.T * ((2 * mid - low - high) / 4e-6) @ Z + np.diag(precision)
            u += np.linalg.solve(information, Z.T @ (high - low) / 4e-3 - precision * u)
        return mid.sum() - (precision @ u**2 + np.linalg.slogdet(information / precision)[1]) / 2

    scales = [*model.variances_.values(), getattr(model, extra) if extra else 1]
    peak = np.append(model.coef_table().coef, np.log(scales))
    assert_allclose(model.log_likelihood_, likelihood(peak), atol=1e-4)
    slopes = [
        (likelihood(peak + step) - likelihood(peak - step)) / 2e-3 for step in np.eye(6) / 1e3
    ]
    assert_allclose(slopes, 0, atol=1e-3)


@pytest.mark.parametrize("given", [{"k": {"b": 3}}, {"variances": {"b": 0.1}}])
def test_a_power_is_estimated_beside_a_given_k_or_variance(rows, given):
    rows = rows.assign(loss=rows.loss * rows.claimed * 100)

    def fit(power):
        options = {"family": gr.Tweedie(power), "dispersion": "mle", **YEARS, **given}
        return gr.GLMM("loss ~ x + (1 | a) + (1 | b)", **options).fit(rows)

    best = fit("mle")
    low, mid, high = (fit(best.power_ + step).log_likelihood_ for step in (-1e-3, 0, 1e-3))
    assert_allclose(mid, best.log_likelihood_, atol=1e-7)
    assert abs(high - low) < 0.02 * (2 * mid - low - high)


@pytest.mark.parametrize("name", ["poisson", "gamma", "negative_binomial", "binomial"])
@pytest.mark.filterwarnings("ignore:.*does not balance")
@pytest.mark.parametrize("method", ["laplace", "quadrature"])
def test_a_group_is_priced_at_its_conditional_mean(rows, name, method):
    response, options, extra, density = DENSITIES[name]
    options = options | {"method": method, "dispersion": "mle" if name == "gamma" else None}
    rows = rows.assign(g=np.arange(len(rows)) // 3)
    model = gr.GLMM(f"{response} ~ x + (1 | g)", family=name, variances=0.6, **options).fit(rows)
    u = np.linspace(-7, 7, 701)[:, None]
    m = np.exp(model.intercept_ + model.coef_[0] * rows.x.to_numpy() + u)
    by_row = density(rows.to_records(), m, getattr(model, extra) if extra else None)
    by_group = by_row @ np.eye(rows.g.max() + 1)[rows.g] - u**2 / 1.2
    rate = m / (1 + m) if name == "binomial" else m
    exact = (special.softmax(by_group, axis=0)[:, rows.g] * rate).sum(axis=0)
    is_exact = name in ("poisson", "gamma")
    assert_allclose(model.predict_rate(rows), exact, rtol=1e-5 if is_exact else 0.03)
    prior = special.softmax(-(u**2) / 1.2)
    assert_allclose(model.predict_rate(rows.assign(g=-1)), (prior * rate).sum(axis=0), rtol=1e-6)


def test_pql_is_the_restricted_likelihoods_peak_on_its_own_pseudo_data(rows):
    options = {"method": "pql", "dispersion": "pearson", **YEARS}
    model = gr.GLMM("counts ~ x + (1 | a) + (1 | b)", **options).fit(rows)
    mean, X = model.predict(rows, effects="mode"), np.column_stack([np.ones(len(rows)), rows.x])
    pseudo = np.log(mean / rows.years.to_numpy()) + rows.counts.to_numpy() / mean - 1
    shared = [1.0 * np.equal.outer(g, g) for g in (rows.a.to_numpy(), rows.b.to_numpy())]

    def loss(p):
        V = np.tensordot(np.exp(p), [*shared, np.diag(1 / mean)], 1)
        weighted = np.linalg.solve(V, np.column_stack([X, pseudo]))
        joint = np.column_stack([X, pseudo]).T @ weighted
        squares = np.linalg.det(joint) / np.linalg.det(joint[:2, :2])
        return np.linalg.slogdet(V)[1] + np.linalg.slogdet(joint[:2, :2])[1] + squares

    peak = np.log([*model.variances_.values(), model.dispersion_])
    assert_allclose(optimize.approx_fprime(peak, loss, 1e-6), 0, atol=2e-3)


@pytest.mark.parametrize("name", DENSITIES)
def test_quadrature_is_the_peak_of_the_likelihood_on_a_grid(rows, name):
    response, options, extra, density = DENSITIES[name]
    options = options | {
        "family": name.split()[0],
        "dispersion": "mle" if name == "gamma" else None,
    }
    rows = rows.sort_values(["a", "b"]).assign(g=np.arange(len(rows)) // 4)
    model = gr.GLMM(f"{response} ~ x + (1 | g)", method="quadrature", nodes=25, **options).fit(rows)
    z, columns = np.linspace(-6, 6, 81)[:, None], rows.to_records()

    def likelihood(p):
        by_row = density(
            columns, np.exp(p[0] + p[1] * columns.x + np.exp(p[2] / 2) * z), np.exp(p[3])
        )
        by_group = by_row.reshape(len(z), -1, 4).sum(axis=2) + special.log_softmax(-(z**2) / 2)
        return special.logsumexp(by_group, axis=0).sum()

    scales = [model.variances_["g"], getattr(model, extra) if extra else 1]
    peak = np.append(model.coef_table().coef, np.log(scales))
    assert_allclose(model.log_likelihood_, likelihood(peak), atol=1e-4)
    assert_allclose(approx_fprime(peak, likelihood, 1e-4, centered=True), 0, atol=1e-3)
    size = 4 if extra else 3
    errors = np.sqrt(np.linalg.inv(-approx_hess(peak, likelihood, 1e-3)[:size, :size]).diagonal())
    assert_allclose(model.coef_table().std_error, errors[:2], rtol=0.02)


@pytest.mark.parametrize(
    ("response", "family", "figures"),
    [
        ("Windscreen", "poisson", [-3.9408951, 1.8785019, -3066.7260299, 0.093370]),
        ("I(TPL > 0)", "binomial", [-4.4233791, 5.1579446, -3582.5830253, 0.137917]),
    ],
)
def test_quadrature_matches_lme4(portfolio, response, family, figures):
    """lme4 1.1.31: glmer(nAGQ = 15), on every fourth policy."""
    book = portfolio("fremotor1freq0304a")
    book = book[book.IDpol.isin(book.IDpol.drop_duplicates().iloc[::4])]
    model = gr.GLMM(f"{response} ~ (1 | IDpol)", family=family, method="quadrature").fit(book)
    found = [model.intercept_, model.variances_["IDpol"], model.log_likelihood_]
    assert_allclose(found, figures[:3], atol=1e-4)
    assert_allclose(model.coef_table().std_error, figures[3], rtol=2e-3)


def test_one_node_is_laplaces_method(rows):
    one, laplace = (
        gr.GLMM("hits ~ x + (1 | a)", family="binomial", trials="trials", **options).fit(rows)
        for options in ({"method": "quadrature", "nodes": 1}, {"method": "laplace"})
    )
    assert_allclose(one.log_likelihood_, laplace.log_likelihood_, atol=1e-6)
    assert_allclose(one.variances_["a"], laplace.variances_["a"], rtol=1e-4)


def test_gamma_mixing_of_counts_is_the_negative_binomial_of_the_groups(rows):
    rows = rows.assign(g=rows.index // 2, z=rows.index // 2 % 3 == 0)
    model = gr.GLMM("counts ~ z + (1 | g)", mixing="gamma", base_levels={"z": False}, **YEARS).fit(
        rows
    )
    sums = rows.groupby(["g", "z"], as_index=False)[["counts", "years"]].sum()
    oracle = smf.negativebinomial("counts ~ z", sums, exposure=sums.years)
    oracle = oracle.fit(disp=False, method="newton")
    assert_allclose([*model.coef_table().coef, model.variances_["g"]], oracle.params, rtol=1e-4)
    assert_allclose(model.coef_table().std_error, oracle.bse[:2], rtol=1e-3)
    share = rows.years / sums.years[rows.g].to_numpy()
    split = stats.binom.logpmf(rows.counts[::2], sums.counts, share[::2]).sum()
    assert_allclose(model.log_likelihood_, oracle.llf + split, atol=1e-5)
    prior, shape = oracle.predict(), 1 / oracle.params["alpha"]
    assert_allclose(model.predict(sums), prior * (shape + sums.counts) / (shape + prior), rtol=1e-4)
    assert_allclose(model.predict(sums.assign(g=-1)), prior, rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "gamma", gr.Tweedie(1.6)])
def test_gamma_mixing_alone_is_buhlmann_straub(rows, family):
    model = gr.GLMM("loss ~ (1 | a)", family=family, mixing="gamma", k=20, **YEARS).fit(rows)
    sums = rows.groupby("a", as_index=False)[["loss", "years"]].sum()
    own = sums.loss / sums.years
    # k is stated at the book's mean, and the collective is the mean by credibility.
    collective = model.predict_rate({"a": -1})[0]
    scale = (rows.loss.sum() / rows.years.sum() / collective) ** (2 - model.power_)
    z = sums.years / (sums.years + 20 * scale)
    assert_allclose(collective, z @ own / z.sum(), rtol=1e-6)
    assert_allclose(model.predict_rate(sums), z * own + (1 - z) * collective, rtol=1e-6)
    assert_allclose(model.random_effects().credibility, z, rtol=1e-6)


def test_crossed_gamma_effects_are_each_the_credibility_estimate_given_the_rest(rows):
    """The fixed point of Ohlsson and Johansson's backfitting."""
    model = gr.GLMM("counts ~ x + (1 | a) + (1 | b)", mixing="gamma", **YEARS).fit(rows)
    found, expected = model.random_effects(), model.predict(rows)
    for name, table in found.groupby("group"):
        own, shape = table.relativity.to_numpy(), 1 / model.variances_[name]
        others = np.bincount(rows[name], expected) / own
        assert_allclose(
            own, (np.bincount(rows[name], rows.counts) + shape) / (others + shape), 1e-6
        )
    assert_allclose(model.to_plan().predict(rows.assign(a=-1)), model.predict(rows.assign(a=-1)))
    assert_allclose(model.to_plan().predict(rows), expected)
