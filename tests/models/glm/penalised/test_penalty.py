"""Ridge, lasso and elastic net, with glum and scikit-learn as oracles."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, PoissonRegressor
from sklearn.model_selection import GridSearchCV

import glmrate as gr

YEARS = {"exposure": "years"}
FORMULA = "claims ~ area + fuel + x + noise"


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(1), 3000
    area, fuel, x = rng.integers(5, size=n), rng.integers(3, size=n), rng.normal(40, 10, n)
    years = rng.uniform(0.2, 1, n)
    rate = np.exp(np.array([0, 0.5, -0.4, 0, 0.1])[area] + 0.3 * (fuel == 1) + 0.02 * x - 1.5)
    claims = rng.poisson(rate * years)
    return pd.DataFrame(
        {
            "area": np.array(list("ABCDE"))[area],
            "fuel": np.array(["diesel", "gas", "petrol"])[fuel],
            "x": x,
            "noise": rng.normal(size=n),
            "years": years,
            "claims": claims,
            "loss": rng.gamma(2 * claims, 0.5),
            "size": rng.gamma(3, rate * years),
            "lapsed": 1.0 * (rng.random(n) < rate / (1 + rate)),
            "holder": np.arange(n) // 3,
        }
    )


def dummies(policies):
    return pd.get_dummies(policies[["area", "fuel"]], dtype=float).join(policies[["x", "noise"]])


@pytest.mark.filterwarnings("ignore:Line search failed")  # glum, once only rounding is left
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("y", "ours", "theirs"),
    [
        ("claims", "poisson", "poisson"),
        ("size", "gamma", "gamma"),
        ("loss", gr.Tweedie(1.5), "tweedie(1.5)"),
        ("lapsed", "binomial", "binomial"),
    ],
)
def test_the_elastic_net_agrees_with_glum(policies, y, ours, theirs, l1_ratio, standardize):
    glum = pytest.importorskip("glum")
    roles, weight = ({}, np.ones(len(policies))) if y == "lapsed" else (YEARS, policies.years)
    penalty = gr.Penalty(0.006, l1_ratio=l1_ratio, standardize=standardize)
    model = gr.GLM(FORMULA.replace("claims", y), family=ours, penalty=penalty, **roles)
    oracle = glum.GeneralizedLinearRegressor(
        family=theirs,
        alpha=0.006,
        l1_ratio=l1_ratio,
        scale_predictors=standardize,
        gradient_tol=1e-9,
    ).fit(dummies(policies).to_numpy(), policies[y] / weight, sample_weight=weight)
    assert_allclose(model.fit(policies).coef_, oracle.coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(oracle.intercept_, abs=1e-6)
    assert_array_equal(model.coef_ == 0, oracle.coef_ == 0)


def test_the_scale_is_scikit_learns(policies):
    X = policies[["x", "noise"]].to_numpy()
    ridge = gr.PoissonGLM(penalty=gr.Penalty(0.3, standardize=False)).fit(X, policies.claims)
    oracle = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-10)
    assert_allclose(ridge.coef_, oracle.fit(X, policies.claims).coef_, atol=1e-8)
    net = gr.GLM(family="gaussian", penalty=gr.Penalty(0.1, l1_ratio=0.7, standardize=False))
    oracle = ElasticNet(alpha=0.1, l1_ratio=0.7, tol=1e-12).fit(X, policies["size"])
    assert_allclose(net.fit(X, policies["size"]).coef_, oracle.coef_, atol=1e-8)


def test_a_factor_too_large_for_dense_columns_meets_the_lassos_conditions():
    rng, n = np.random.default_rng(2), 20_000
    code, x = rng.integers(900, size=n), rng.normal(size=n)
    book = pd.DataFrame({"code": code, "x": x, "y": rng.poisson(np.exp(code % 9 == 0) / 3)})
    penalty = gr.Penalty(2e-4, l1_ratio=1, standardize=False)
    model = gr.PoissonGLM("y ~ C(code) + x", penalty=penalty).fit(book)
    score, coef = np.bincount(code, book.y - model.predict(book)) / n, model.coef_[:-1]
    assert 50 < np.count_nonzero(coef) < 400
    assert_allclose(score[coef != 0], 2e-4 * np.sign(coef[coef != 0]), rtol=1e-6)
    assert np.abs(score).max() < 2e-4 * (1 + 1e-6)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("standardize", [False, True])
def test_prices_do_not_depend_on_the_base_even_in_an_empty_cell(policies, l1_ratio, standardize):
    seen = policies.query("not (area == 'A' and fuel == 'gas')")
    penalty = gr.Penalty(0.001, l1_ratio=l1_ratio, standardize=standardize)
    prices = []
    for bases in ({"area": "A", "fuel": "gas"}, {"area": "C", "fuel": "petrol"}):
        model = gr.PoissonGLM("claims ~ area * fuel", penalty=penalty, base_levels=bases, **YEARS)
        prices.append(model.fit(seen).predict_rate(policies))
        table = model.relativities().set_index("level").relativity
        keys = [policies.area, policies.fuel, policies.area + ":" + policies.fuel]
        by_hand = model.base_rate_ * np.prod([table[key].to_numpy() for key in keys], axis=0)
        assert_allclose(by_hand, prices[-1], rtol=1e-12)
        assert table[bases["area"]] == 1
    assert_allclose(*prices, rtol=1e-10)


def test_a_new_level_of_a_penalised_factor_is_still_unseen(policies):
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(0.01), **YEARS).fit(policies)
    with pytest.raises(gr.DataError, match="'Z'"):
        model.predict(policies.assign(area="Z"))


def test_the_lasso_keeps_todays_rates_except_where_the_data_insist(policies):
    today = policies.area.map({"A": 0, "B": 0, "C": -0.4, "D": 0, "E": 0.1})
    book = policies.assign(today=today + 0.3 * (policies.fuel == "gas") + 0.02 * policies.x)
    lasso = gr.Penalty(0.06, l1_ratio=1)
    model = gr.PoissonGLM(FORMULA, offset="today", penalty=lasso, **YEARS).fit(book)
    assert model.coef_table().iloc[1:].query("coef != 0").level.tolist() == ["B"]
    assert model.predict(book).sum() == pytest.approx(book.claims.sum())  # the intercept is free


def test_no_penalty_is_the_ordinary_fit_and_leaves_nothing_behind(policies):
    plain = gr.PoissonGLM(FORMULA, **YEARS).fit(policies)
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(1.0), **YEARS).fit(policies)
    assert model.set_params(penalty__alpha=0).fit(policies).summary() == plain.summary()
    assert (model.alpha_, model.cv_results_, len(model.penalties_)) == (0, None, 0)


def test_a_ridges_degrees_of_freedom_and_errors_are_the_textbooks(policies):
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(0.05, standardize=False), **YEARS)
    x = np.column_stack([np.ones(len(policies)), dummies(policies)])
    information = x.T @ (x * model.fit(policies).predict(policies)[:, None])
    inverse = np.linalg.inv(information + 0.05 * policies.years.sum() * np.diag([0] + [1] * 10))
    assert model.n_parameters_ == pytest.approx(np.trace(inverse @ information))
    assert_allclose(model.coef_table().std_error, np.sqrt(inverse.diagonal()), rtol=1e-6)
    assert model.coef_table().p_value[1:].isna().all()
    assert "standard errors invalid" in model.summary()


def test_a_level_without_claims_gets_a_rate_and_no_warning(book):
    model = gr.PoissonGLM("zone", exposure="exposure", penalty=gr.Penalty(0.1, l1_ratio=1))
    # The standardised lasso moves alpha × total weight × spread claims from one zone to the other.
    moved = 0.1 * 6 * (2 / 9) ** 0.5
    assert_allclose(
        model.fit(book, [1, 1, 0, 0]).predict_rate(book)[1:3], [(2 - moved) / 4, moved / 2]
    )


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_each_step_of_a_path_is_the_fit_at_that_alpha(policies, l1_ratio):
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(l1_ratio=l1_ratio), **YEARS)
    path = model.penalty_path(policies, alphas=12)
    assert not hasattr(model, "coef_")
    assert path.converged.all()
    for alpha, step in path.groupby("alpha"):
        alone = clone(model).set_params(penalty__alpha=alpha).fit(policies)
        assert_allclose(step.coef[1:], alone.coef_, atol=1e-7)
        assert step.deviance.iloc[0] == pytest.approx(alone.deviance_)
    if l1_ratio:
        counts = path.query("coef != 0").groupby("alpha").size()
        assert counts.iloc[-1] == 1 < counts.iloc[-2]


def test_held_out_deviance_is_that_of_fits_made_by_hand(policies):
    book = policies.assign(half=policies.index % 2)
    penalty = gr.Penalty(l1_ratio=0.5, standardize=False, cv=2, cv_group="half")
    model = gr.PoissonGLM("claims ~ area + fuel", penalty=penalty, **YEARS).fit(book)
    results = model.cv_results_
    assert model.alpha_ == results.alpha[results.deviance.idxmin()]
    for row in results.iloc[[5, 20, 40]].itertuples():
        fixed, total = clone(model).set_params(penalty__alpha=row.alpha), 0
        for half in (0, 1):
            fixed.fit(book[book.half != half])
            total += (fixed.residuals(book[book.half == half]) ** 2).sum()
        assert row.deviance == pytest.approx(total / book.years.sum(), rel=1e-7)


def test_grouped_folds_are_not_fooled_by_repeated_rows_and_noise_is_left_out(policies):
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(400, 25))).add_prefix("n")
    book = policies.head(400)[["claims", "years", "x"]].join(noise).assign(holder=range(400))
    book = pd.concat([book] * 6)
    kept = {}
    for group in ("holder", None):
        penalty = gr.Penalty(l1_ratio=1, cv_group=group, cv_rule="1se")
        formula = "claims ~ ." if group else "claims ~ . - holder"
        table = gr.PoissonGLM(formula, penalty=penalty, **YEARS).fit(book).coef_table()
        assert "holder" not in set(table.term)
        kept[group] = table[table.coef != 0].term.str.startswith("n").sum()
    assert kept["holder"] == 0
    assert kept[None] > 10


def test_alpha_can_be_searched(policies):
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(1.0), **YEARS)
    search = GridSearchCV(
        model, {"penalty__alpha": np.array([0.01, 100]), "penalty__l1_ratio": np.array([0.5])}, cv=2
    ).fit(policies)
    assert search.best_estimator_.alpha_ == 0.01
    assert model.penalty.alpha == 1.0


def test_theta_and_the_power_are_estimated_under_a_penalty(policies):
    rng = np.random.default_rng(5)
    book = policies.assign(counts=rng.poisson(policies["size"]))
    for model, y, shape in (
        (gr.NegativeBinomialGLM("area + x", **YEARS), book.counts, "theta_"),
        (gr.TweedieGLM("area + x", power="mle", **YEARS), book.loss, "power_"),
    ):
        plain = getattr(clone(model).fit(book, y), shape)
        model.set_params(penalty=gr.Penalty(1e-7, l1_ratio=1))
        assert getattr(model.fit(book, y), shape) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (gr.Penalty(-1), "alpha must be .* not negative, not -1"),
        (gr.Penalty(np.nan), "alpha must"),
        (gr.Penalty("auto"), "alpha must"),
        (gr.Penalty(1, l1_ratio=2), "l1_ratio"),
        (gr.Penalty(cv=1), "cv must"),
        (gr.Penalty(cv_rule="best"), "cv_rule"),
        (gr.Penalty(cv_group="zones"), "no column 'zones', which cv_group= names"),
        (gr.Penalty(), "too few claims for 5 folds: the data have 4 rows with a claim"),
        (gr.Penalty(cv=3, cv_group="zone"), "2 groups of 'zone' with a claim"),
        ("l1", "must be None or a gr.Penalty"),
    ],
)
def test_a_bad_penalty_is_named(book, penalty, message):
    with pytest.raises(ValueError, match=message):
        gr.PoissonGLM("claims ~ zone", exposure="exposure", penalty=penalty).fit(book)


@pytest.mark.parametrize("method", ["drop1", "to_statsmodels"])
def test_what_would_ignore_the_penalty_is_refused(book, method):
    model = gr.PoissonGLM("claims ~ zone", exposure="exposure", penalty=gr.Penalty(1)).fit(book)
    with pytest.raises(ValueError, match="no penalty"):
        getattr(model, method)(book)


def test_the_lasso_gives_a_factor_of_two_levels_one_coefficient(policies):
    model = gr.PoissonGLM("claims ~ (x > 40) + area", penalty=gr.Penalty(1e-4, l1_ratio=1), **YEARS)
    path = model.penalty_path(policies, alphas=20).query("term == 'x > 40' and coef != 0")
    assert path.groupby("alpha").size().max() == 1
    assert np.count_nonzero(model.fit(policies).coef_[:2]) == 1


def test_the_summary_notes_a_fit_that_a_penalty_puts_off_balance():
    losses = {"zone": list("AAAABBBB"), "loss": [1, 1, 1, 1, 1, 1, 1, 400]}
    with pytest.warns(gr.RatingWarning, match="does not balance"):
        model = gr.GammaGLM("loss ~ zone", penalty=gr.Penalty(1.0)).fit(losses)
    ratio = 407 / model.predict(losses).sum()
    assert ratio > 1.1
    assert f"actual / expected is {ratio:.3f}" in model.warnings_[-1]
    assert (
        "actual total"
        not in gr.TweedieGLM("loss ~ zone", power=1, penalty=model.penalty).fit(losses).summary()
    )


def test_a_paths_first_alpha_only_just_closes_the_lasso_beside_a_smooth():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"x": rng.uniform(0, 3, 2000)})
    book = book.assign(z=book.x + rng.normal(0, 0.3, 2000), claims=rng.poisson(np.exp(book.x - 1)))
    model = gr.PoissonGLM("claims ~ smooth(x) + z", penalty=gr.Penalty(l1_ratio=1))
    first, second = model.penalty_path(book, alphas=30).query("term == 'z'").coef[:2]
    assert first == 0
    assert second != 0
