"""GEE against statsmodels, and against its equations written out group by group."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, special
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr
from glmrate.engine.gee import panel as panels
from glmrate.engine.matrix import coded

RIGHT = "zone + x + zone:x"
PANEL = {"group": "policy", "time": "year", "base_levels": "first"}
FIXED = linalg.toeplitz([1, 0.4, 0.3, 0.1, 0.1])


def make_panel(n_groups, seed=0):
    """Uneven groups with gaps in time, shuffled. Some policies change zone."""
    rng, n = np.random.default_rng(seed), 5 * n_groups
    policy, year = np.divmod(np.arange(n), 5)
    zone = np.where(rng.random(n) < 0.1, 0, policy % 3)
    x, years = rng.normal(size=n), rng.uniform(0.3, 1, n)
    rate = np.exp(0.3 * zone + 0.2 * x) * rng.gamma(3, 1 / 3, n_groups)[policy]
    claims = rng.poisson(rate * years)
    columns = {
        "policy": [f"P{p}" for p in policy],
        "year": 2020 + year,
        "zone": np.array(list("ABC"))[zone],
        "x": x,
        "years": years,
        "w": rng.uniform(0.5, 2, n),
        "claims": claims,
        "claimed": 1.0 * (claims > 0),
        "loss": rng.gamma(2 * claims, 50),
        "cost": rng.gamma(8, rate * years),
    }
    return pd.DataFrame(columns).sample(frac=0.7, random_state=seed)


@pytest.fixture(scope="module")
def panel():
    return make_panel(150)


def moments(model, rows, y):
    """The response, its mean, d mean / d eta and its variance, all for totals."""
    mu, e, family = model.predict(rows), rows.years.to_numpy(), model.family
    y = rows[y].to_numpy()
    if family == "binomial":
        return y, mu, -(1 - mu) * np.log1p(-mu), mu * (1 - mu)
    if family == "negative_binomial":
        return y, mu, mu, mu + mu**2 / model.theta_
    if family == "lognormal":
        eta = patsy.dmatrix(RIGHT, rows) @ np.r_[model.intercept_, model.coef_]
        return np.log(y / e), eta, np.ones(len(e)), 1 / e
    return y, mu, e if family == "gaussian" else mu, e * (mu / e) ** model.power_


def least_squares_correlation(structure, pairs):
    """The 5 × 5 matrix, from a table of each pair's times s and t and product z."""
    lag, lags = pairs.t - pairs.s, linalg.toeplitz(np.arange(5))
    if not isinstance(structure, str):
        return structure
    if structure == "ar1":
        alpha = optimize.least_squares(
            lambda a: a[0] ** lag - pairs.z, [0.3], xtol=1e-14, ftol=1e-15
        )
        return alpha.x[0] ** lags
    if structure == "unstructured":
        upper = pairs.groupby(["s", "t"]).z.mean().unstack().reindex(range(5), columns=range(5))
        return np.eye(5) + upper.fillna(0).to_numpy() + upper.fillna(0).to_numpy().T
    by_lag = {
        "independence": [0] * 4,
        "exchangeable": [pairs.z.mean()] * 4,
        "m_dependent": [pairs.z[lag == 1].mean(), pairs.z[lag == 2].mean(), 0, 0],
    }
    return np.array([1.0, *by_lag[structure]])[lags]


FAMILIES = [
    ("poisson", "claims"),
    ("negative_binomial", "claims"),
    ("binomial", "claimed"),
    (gr.Tweedie(1.6), "loss"),
    (gr.Tweedie("mle"), "loss"),
    ("gamma", "cost"),
    ("gaussian", "cost"),
    ("inverse_gaussian", "cost"),
    ("lognormal", "cost"),
]
CASES = [(*f, s) for f in FAMILIES for s in ("exchangeable", "ar1")] + [
    ("poisson", "claims", s) for s in ("independence", "unstructured", "m_dependent", FIXED)
]


@pytest.mark.parametrize(("family", "y", "structure"), CASES)
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_fit_solves_the_equations_written_out(panel, family, y, structure):
    options = {"family": family, "correlation": structure, "max_lag": 2, **PANEL}
    model = gr.GEE(f"{y} ~ {RIGHT}", exposure="years", weights="w", **options).fit(panel)
    actual, mu, slope, variance = moments(model, panel, y)
    spread, wave = np.sqrt(variance / panel.w.to_numpy()), panel.year.to_numpy() - 2020
    e = (actual - mu) / spread
    d = np.asarray(patsy.dmatrix(RIGHT, panel)) * (slope / spread)[:, None]
    scale = np.mean(e**2)
    each = pd.DataFrame({"policy": panel.policy, "wave": wave, "e": e})
    pairs = each.merge(each, on="policy").query("wave_x < wave_y")
    pairs = pairs.assign(s=pairs.wave_x, t=pairs.wave_y, z=pairs.e_x * pairs.e_y / scale)
    matrix = least_squares_correlation(structure, pairs)

    information, scores = 0, []
    for rows in panel.groupby("policy").indices.values():
        weighted = np.linalg.solve(matrix[np.ix_(wave[rows], wave[rows])], d[rows]).T
        information = information + weighted @ d[rows]
        scores.append(weighted @ e[rows])
    bread, scores = np.linalg.inv(information), np.array(scores)
    robust = bread @ scores.T @ scores @ bread

    table = model.coef_table()
    assert np.abs(bread @ scores.sum(axis=0) / table.std_error).max() < 1e-5
    assert model.dispersion_ == pytest.approx(scale)
    assert_allclose(model.correlation_, matrix if model.times_ else matrix[0, 1], atol=1e-6)
    assert_allclose(table.std_error, np.sqrt(robust.diagonal()), rtol=1e-5)
    assert_allclose(table.model_std_error, np.sqrt(scale * bread.diagonal()), rtol=1e-5)
    qic, qicu = model.qic(2.0)
    assert qic - qicu == pytest.approx(np.trace(d.T @ d @ robust) - 12, rel=1e-4, abs=1e-4)
    if family == "poisson":
        assert qicu == pytest.approx(12 - panel.w @ (special.xlogy(actual, mu) - mu))


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    ("family", "y", "link", "theirs"),
    [
        ("poisson", "claims", None, sm.families.Poisson()),
        ("binomial", "claimed", None, sm.families.Binomial()),
        ("gamma", "cost", "log", sm.families.Gamma(sm.families.links.Log())),
        ("gaussian", "cost", None, sm.families.Gaussian()),
    ],
)
def test_statsmodels_agrees(structure, family, y, link, theirs):
    """It corrects the correlation for degrees of freedom, which geepack does not."""
    rows, formula = make_panel(400), f"{y} ~ zone + x"
    model = gr.GEE(formula, family=family, link=link, correlation=structure, **PANEL).fit(rows)
    working = getattr(sm.cov_struct, structure.title())()
    other = sm.GEE.from_formula(formula, "policy", rows, family=theirs, cov_struct=working).fit()
    table = model.coef_table()
    assert_allclose(table.coef, other.params, atol=1e-3, rtol=1e-3)
    assert_allclose(table.std_error, other.bse, rtol=1e-3)


GEEPACK = {
    "independence": (
        [-1.140758, -0.179443, -0.431865, -1.623707, -0.185610, 0.234370],
        [0.064136, 0.069856, 0.071936, 0.585657, 0.044152, 0.014370],
        [3.435214, 0],
    ),
    "exchangeable": (
        [-1.125030, -0.197777, -0.442016, -1.379377, -0.193648, 0.234370],
        [0.064483, 0.070627, 0.072843, 0.568869, 0.044718, 0.014370],
        [3.436928, 0.711624],
    ),
    "ar1": (
        [-1.132156, -0.189409, -0.438377, -1.377312, -0.187153, 0.234370],
        [0.065533, 0.071590, 0.074632, 0.548376, 0.044875, 0.014370],
        [3.435891, 0.786013],
    ),
}


@pytest.mark.parametrize("structure", GEEPACK)
def test_geepack_agrees_on_claims_long(portfolio, structure):
    """geeglm(numclaims ~ agecat + valuecat + period, poisson, id = policyID), geepack 1.3.9."""
    rows = portfolio("ClaimsLong").sample(frac=1, random_state=0)
    formula = "numclaims ~ C(agecat) + C(valuecat) + C(period)"
    options = {"group": "policyID", "time": "period", "base_levels": "first"}
    model = gr.GEE(formula, correlation=structure, n_jobs=1, **options).fit(rows)
    table = model.coef_table().iloc[[0, 1, 3, 9, 10, 12]]
    ours = [*table.coef, *table.std_error, model.dispersion_, model.correlation_]
    assert_allclose(ours, np.concatenate(GEEPACK[structure]), rtol=0, atol=1e-6)
    assert_array_equal(clone(model).set_params(n_jobs=3).fit(rows).coef_, model.coef_)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5]])
def test_groups_are_found_by_label_and_not_by_adjacency(order):
    rows = pd.DataFrame({"g": list("abcabc"), "y": [0, 2, 5, 1, 3, 4]}).iloc[order]
    for model in (gr.GEE("y ~ 1", group="g"), gr.PoissonGLM("y ~ 1", cov_group="g")):
        assert model.fit(rows).base_rate_ == pytest.approx(2.5)
        assert model.coef_table().std_error[0] == pytest.approx(0.377124, abs=1e-6)
        assert "under 40 groups" in model.summary()


def test_score_and_residuals_use_the_exposure(book):
    options = {"group": "g", "correlation": "independence", "exposure": "exposure"}
    model = gr.GEE("claims ~ zone", **options).fit(book.assign(g=[1, 2, 3, 1]))
    new = {"zone": ["A", "B"], "exposure": [2, 2], "claims": [0, 4]}
    assert (model.residuals(new) ** 2).sum() == pytest.approx(2.301457)


def test_a_glm_has_statsmodels_errors_by_group(panel):
    options = {"exposure": "years", "base_levels": "first", "cov_group": "policy"}
    model = gr.PoissonGLM(f"claims ~ {RIGHT}", **options).fit(panel)
    clusters = {"groups": pd.factorize(panel.policy)[0], "use_correction": False}
    other = sm.GLM.from_formula(
        f"claims ~ {RIGHT}", panel, family=sm.families.Poisson(), exposure=panel.years
    ).fit(cov_type="cluster", cov_kwds=clusters)
    assert_allclose(model.coef_table().std_error, other.bse, rtol=1e-6)
    assert_allclose(model.to_statsmodels(panel).bse, other.bse, rtol=1e-6)
    assert "by group: 150 of policy" in model.summary()


def test_the_group_and_the_time_are_no_rating_variables_by_default(panel):
    rows = panel[["policy", "year", "zone"]]
    assert set(gr.GEE(**PANEL).fit(rows, panel.claims).relativities().factor) == {"zone"}
    glm = gr.PoissonGLM(cov_group="policy").fit(rows, panel.claims)
    assert set(glm.relativities().factor) == {"year", "zone"}


@pytest.mark.parametrize(("movers", "structure"), [(0, "exchangeable"), (0.05, "independence")])
def test_a_large_factor_gets_the_errors_of_its_dummies(movers, structure):
    """Its block is eliminated while every group keeps to one level."""
    rng, rows = np.random.default_rng(1), make_panel(1600)
    number = rows.policy.str[1:].astype(int) + (rng.random(len(rows)) < movers)
    rows["district"] = (number % 310).map("d{:03}".format)
    dummies = pd.get_dummies(rows.district, dtype=float).iloc[:, 1:]
    options = {"family": "gamma", "correlation": structure, **PANEL}
    coded = gr.GEE("cost ~ district + x", **options).fit(rows)
    written = gr.GEE(**options).fit(dummies.join(rows[["x", "policy", "year"]]), rows.cost)
    columns = ["coef", "std_error", "model_std_error"]
    assert_allclose(coded.coef_table()[columns], written.coef_table()[columns], atol=1e-6)
    assert coded.qic_ == pytest.approx(written.qic_)


@pytest.mark.parametrize(
    ("recode", "step"),
    [
        (lambda year: 12 * (year - 2019), 12),
        (lambda year: 2020 + (year - 2020) / 12, 1 / 12),
        (lambda year: pd.Categorical.from_codes(year - 2020, list("edcba"), ordered=True), 1),
    ],
)
def test_the_unit_of_time_changes_nothing(panel, recode, step):
    model = gr.GEE("claims ~ zone", correlation="ar1", **PANEL)
    by_year, other = (
        clone(model).fit(panel.assign(year=y)) for y in (panel.year, recode(panel.year))
    )
    assert other.time_step_ == pytest.approx(step)
    assert_allclose([*other.coef_, other.correlation_], [*by_year.coef_, by_year.correlation_])


@pytest.mark.parametrize(("alpha", "whole"), [(0.6, False), (0.6, True), (-0.6, True)])
def test_ar1_is_recovered_from_uneven_times(alpha, whole):
    rng, shape = np.random.default_rng(2), (4000, 4)
    gaps = rng.integers(1, 4, shape) if whole else rng.uniform(0.2, 3, shape)
    y = rng.normal(size=shape)
    for j in range(1, 4):
        carried = alpha ** gaps[:, j]
        y[:, j] = carried * y[:, j - 1] + np.sqrt(1 - carried**2) * y[:, j]
    rows = {"policy": np.arange(4000).repeat(4), "year": gaps.cumsum(1).ravel(), "y": y.ravel()}
    model = gr.GEE("y ~ 1", family="gaussian", correlation="ar1", **PANEL).fit(rows)
    assert model.correlation_ == pytest.approx(alpha, abs=0.02)


def test_without_a_time_the_tables_order_is_the_order(panel):
    rows = panel.sort_values("year")
    rows = rows.assign(year=rows.groupby("policy").cumcount())
    for structure in ("ar1", "unstructured"):
        model = gr.GEE("claims ~ zone", correlation=structure, **PANEL).fit(rows)
        untimed = clone(model).set_params(time=None).fit(rows)
        assert_allclose(untimed.correlation_, model.correlation_)
        assert "table's order" in untimed.summary()


def test_a_row_without_exposure_is_a_gap_in_time(panel):
    idle = (panel.year == 2022) & (panel.claims == 0)
    model = gr.GEE("claims ~ zone", exposure="years", correlation="ar1", **PANEL)
    zeroed = clone(model).fit(panel.assign(years=panel.years * ~idle))
    assert_allclose(zeroed.coef_, model.fit(panel[~idle]).coef_)


def test_times_that_never_meet_have_no_correlation(panel, tmp_path):
    rows = panel[panel.year != np.where(panel.policy < "P5", 2020, 2024)]
    model = gr.GEE("claims ~ zone", correlation="unstructured", **PANEL).fit(rows)
    assert np.argwhere(np.isnan(model.correlation_)).tolist() == [[0, 4], [4, 0]]
    gr.save(model, tmp_path / "model.json")
    assert gr.load(tmp_path / "model.json").summary() == model.summary()


def test_criteria_share_one_scale_and_find_the_formula():
    rows = make_panel(2000).assign(noise=lambda t: np.arange(len(t)) % 30)
    formulas = ["cost ~ zone", "cost ~ zone + x", "cost ~ zone + x + C(noise)"]
    fits = [gr.GEE(f, family="gamma", exposure="years", **PANEL).fit(rows) for f in formulas]
    assert len({fit.qic_dispersion_ for fit in fits}) == 1
    assert np.argmin([f.qic_ for f in fits]) == np.argmin([f.qicu_ for f in fits]) == 1
    known = clone(fits[1]).set_params(dispersion=0.5).fit(rows)
    assert (known.qic_, known.qicu_) == pytest.approx(fits[1].qic(0.5))


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("empty", ["A", "C"])
def test_a_level_without_claims_is_named_and_spoils_no_other(panel, empty, structure):
    rows = panel.assign(claims=panel.claims * (panel.zone != empty))
    with pytest.warns(gr.RatingWarning, match=f"no claims: '{empty}'"):
        model = gr.GEE("claims ~ zone + x", correlation=structure, **PANEL).fit(rows)
    rest = rows[rows.zone != empty]
    assert_allclose(model.predict(rest), clone(model).fit(rest).predict(rest), rtol=0.05)
    errors = model.coef_table().std_error
    assert np.isinf(errors[2])
    assert errors[3] < 0.1


def test_an_aliased_column_is_named_and_changes_no_price(panel):
    with pytest.warns(gr.RatingWarning, match="aliased"):
        model = gr.GEE("claims ~ zone + copy", **PANEL).fit(panel.assign(copy=panel.zone))
    plain = gr.GEE("claims ~ zone", **PANEL).fit(panel)
    assert_allclose(model.predict(panel.assign(copy=panel.zone)), plain.predict(panel))
    assert model.qicu_ == pytest.approx(plain.qicu_)


def test_a_perfect_fit_converges(panel):
    model = gr.GEE("x", family="gamma", **PANEL).fit(panel, np.exp(panel.x))
    assert (model.coef_[0], model.correlation_) == (pytest.approx(1), 0)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_copied_rows_warn_of_a_singular_correlation(panel, structure):
    once = panel.drop_duplicates("policy")
    copies = pd.concat([once.assign(year=1), once.assign(year=2)])
    with pytest.warns(gr.RatingWarning, match="singular"):
        model = gr.GEE("claims ~ zone", correlation=structure, **PANEL).fit(copies)
    assert_allclose(model.predict(once), gr.PoissonGLM("claims ~ zone").fit(once).predict(once))
    with pytest.warns(gr.RatingWarning, match="has one row"):
        assert_allclose(clone(model).fit(once).coef_, model.coef_)


def test_doubtful_fits_warn(panel, capsys):
    with pytest.warns(ConvergenceWarning, match="GEE did not converge"):
        assert not gr.GEE("claims ~ x", max_iter=1, verbose=1, **PANEL).fit(panel).converged_
    assert "iteration 1" in capsys.readouterr().err
    with pytest.warns(gr.RatingWarning, match="3 groups for 3 parameters|within one group") as said:
        gr.PoissonGLM("claims ~ zone", cov_group="zone").fit(panel)
    assert len(said) == 2


def test_a_fit_that_is_far_from_balance_warns():
    """Risky policies stay for ten years and safe ones for one, and the GEE counts policies."""
    years = np.tile([10, 1], 200)
    policy = np.arange(400).repeat(years)
    claims = np.random.default_rng(0).poisson(years[policy] * (1 + policy % 3))
    with pytest.warns(gr.RatingWarning, match=r"does not balance.* \d\d\.\d% below.*independence"):
        gr.GEE("claims ~ 1", group="policy").fit({"policy": policy, "claims": claims})


def test_it_works_in_the_report(panel, tmp_path):
    model = gr.GEE("claims ~ zone + x", exposure="years", **PANEL).fit(panel)
    gr.report(model, panel, path=tmp_path / "report.html")
    assert "GEE: claims ~ zone + x" in (tmp_path / "report.html").read_text("utf-8")


def test_a_repeated_time_names_the_group_and_the_rows():
    rows = {"policy": list("abab"), "year": [1, 1, 2, 1], "y": [1, 0, 2, 1]}
    with pytest.raises(gr.DataError, match=r"'year'.*'policy': 'b'.*positions 1, 3.*Add those"):
        gr.GEE("y ~ 1", **PANEL).fit(rows)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"group": None}, {}, "needs the column of its groups"),
        ({"group": "polcy"}, {}, "Did you mean 'policy'"),
        ({"group": ["policy"]}, {}, "name of a column"),
        ({"time": "when"}, {}, "time= names"),
        ({"correlation": "ar"}, {}, "Did you mean 'ar1'"),
        ({"correlation": 0.5}, {}, "unless it is a matrix"),
        ({"correlation": np.eye(3)}, {}, "each of 5 times"),
        ({"correlation": np.ones((5, 5)) * 2 - np.eye(5)}, {}, "positive definite"),
        ({"dispersion": "pearson"}, {}, "positive number"),
        ({"max_lag": 0}, {}, "max_lag"),
        ({"max_iter": 0}, {}, "max_iter"),
        ({"correlation": "unstructured", "time": "x"}, {}, "at most 62"),
        ({"correlation": "ar1"}, {"year": lambda t: "Y" + t.year.astype(str)}, "text or dates"),
        ({"missing": "level"}, {"policy": lambda t: t.policy.mask(t.x > 2)}, "'policy'.*its group"),
        ({}, {"year": lambda t: t.year.mask(t.x > 2)}, "'year'"),
    ],
)
def test_bad_input_is_refused(panel, options, change, message):
    with pytest.raises(ValueError, match=message):
        gr.GEE("claims ~ zone", **(PANEL | options)).fit(panel.assign(**change))


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1", "unstructured"])
def test_a_simulated_total_has_the_variance_of_correlated_rows(panel, structure):
    options = {"family": gr.Tweedie(1.5), "exposure": "years", "correlation": structure}
    model = gr.GEE("loss ~ zone", **options, **PANEL).fit(panel)
    book = panel[panel.year > 2020]
    spread = np.sqrt(model.dispersion_ * book.years * model.predict_rate(book) ** 1.5)
    wide = book.assign(s=spread).pivot(index="policy", columns="year", values="s").fillna(0)
    lags = linalg.toeplitz(np.arange(5))
    matrix = model.correlation_
    if not model.times_:
        matrix = matrix ** (lags if structure == "ar1" else lags > 0)
    std = np.sqrt((wide.T @ wide * matrix[1:, 1:]).sum().sum())
    assert model.simulate(book, random_state=0).std == pytest.approx(std, rel=0.025)
    apart = model.simulate(book.drop(columns="policy"), random_state=0)
    assert apart.std == pytest.approx(np.linalg.norm(spread), rel=0.025)


def test_a_simulation_says_when_it_cannot_use_the_correlation(panel):
    with pytest.warns(gr.RatingWarning, match="one period at a time"):
        gr.GEE("claimed ~ 1", family="binomial", **PANEL).fit(panel).simulate(panel, n_trials=5)
    model = gr.GEE("claims ~ 1", correlation="unstructured", **PANEL).fit(panel)
    with pytest.raises(gr.DataError, match="times 2025"):
        model.simulate(panel.assign(year=panel.year + 1))


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("right", [RIGHT, "town + x"])
def test_the_compiled_loops_agree_with_those_of_a_small_table(right, correlation, monkeypatch):
    book = make_panel(2000)
    book["town"] = pd.Categorical(book.policy.str[1:].astype(int) % 310)
    model = gr.GEE(f"cost ~ {right}", family="gamma", correlation=correlation, **PANEL)
    small = clone(model).fit(book)
    for module in (coded, panels):
        monkeypatch.setattr(module, "COMPILED_FROM", 0)
    large = model.fit(book)
    assert_allclose(small.correlation_, large.correlation_, rtol=1e-8)
    assert_allclose(small.coef_, large.coef_, atol=1e-8)
    assert_allclose(small.coef_table().std_error, large.coef_table().std_error, rtol=1e-8)
