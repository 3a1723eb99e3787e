import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr

NEXT = {"state": [1, 2, 3, 4, 5], "quarter": 13}
VARIANTS = [{}, {"method": "unbiased"}, {"center": True}, {"method": "unbiased", "center": False}]


def panel(groups=12, periods=6, seed=0):
    rng = np.random.default_rng(seed)
    g, t = np.indices((groups, periods)).reshape(2, -1)
    w = rng.uniform(1, 4, groups)[g]
    y = rng.normal(50, 4, groups)[g] + rng.normal(2, 1, groups)[g] * t + rng.normal(0, 2 / w**0.5)
    return pd.DataFrame({"g": g, "t": t, "w": w, "y": y})


def lines(formula="y ~ t", **options):
    return gr.RegressionCredibility(formula, **{"group": "g", "weights": "w", **options})


def test_hachemeisters_model_as_in_actuar(portfolio):
    model = lines("ratio ~ quarter", group="state", weights="weight").fit(portfolio("hachemeister"))
    assert model.within_variance_ == pytest.approx(49_870_186.9)
    assert_allclose(model.collective_, [1468.775, 32.0489], rtol=1e-5)
    assert_allclose(model.between_variance_, [[24154.18, 2699.975], [2699.975, 301.8056]], 1e-5)
    assert_allclose(model.predict(NEXT), [2436.752, 1650.533, 2073.296, 1507.070, 1759.403], 1e-6)


def test_the_centred_model_as_in_actuar(portfolio):
    model = lines("ratio ~ quarter", group="state", weights="weight", method="unbiased")
    table = model.fit(portfolio("hachemeister")).credibility_table()
    scale = np.array([1, 3.4774476])  # actuar divides the quarter by its standard deviation
    assert_allclose(model.center_, [6.4748947])
    assert_allclose(model.collective_ * scale, [1675.006, 117.0965], rtol=1e-6)
    assert_allclose(np.diag(model.between_variance_) * scale**2, [93782.965, 8045.753], rtol=1e-6)
    assert_allclose(model.predict(NEXT), [2456.519, 1651.005, 2071.252, 1596.987, 1697.871], 1e-6)
    z = table.pivot(index="term", columns="level", values="credibility")
    assert_allclose(
        z.loc["Intercept"], [0.994719, 0.973967, 0.962727, 0.886467, 0.985488], atol=1e-6
    )
    assert_allclose(z.loc["quarter"], [0.941253, 0.762966, 0.688489, 0.408016, 0.855894], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"method": "unbiased"}])
def test_an_intercept_alone_is_buhlmann_straub(options):
    rows, model = panel(), lines("y ~ 1", **options)
    plain = gr.BuhlmannStraub("g", weights="w", method=model.method).fit(rows, rows["y"])
    columns = ["exposure", "observed", "credibility", "estimate", "std_error", "ci_low"]
    assert_allclose(
        model.fit(rows).credibility_table()[columns], plain.credibility_table()[columns]
    )


def test_estimates_and_errors_are_the_mixed_models_even_for_short_and_new_groups():
    rows, between = panel().drop(range(1, 6)), np.array([[16.0, 1], [1, 2]])
    model = lines(within_variance=4, between_variance=between).fit(rows)
    targets = pd.concat([rows, pd.DataFrame({"g": [0, 3, 99], "t": 8})])
    x, g, n = np.c_[np.ones(len(targets)), targets["t"]], targets["g"].to_numpy(), len(rows)
    prior = x @ between @ x.T * np.equal.outer(g, g)
    v = prior[:n, :n] + np.diag(4 / rows["w"])
    gain, weighted = np.linalg.solve(v, prior[:n]).T, np.linalg.solve(v, x[:n]).T
    gain += (x - gain @ x[:n]) @ np.linalg.solve(weighted @ x[:n], weighted)
    error = np.diag(prior - 2 * gain @ prior[:n] + gain @ v @ gain.T)
    table = model.predict_interval(targets)
    assert_allclose(table["expected"], gain @ rows["y"])
    assert_allclose(table["ci_high"] - table["expected"], stats.t.ppf(0.975, n - 2) * error**0.5)
    assert model.credibility_table()["observed"][:2].isna().all()


@pytest.mark.parametrize("options", VARIANTS)
def test_the_origin_and_unit_of_time_change_no_price(options):
    rows = panel()
    dated = rows.assign(t=2020 + rows["t"] / 4, y=1000 * rows["y"])
    expected = 1000 * lines(**options).fit(rows).predict(rows)
    assert_allclose(lines(**options).fit(dated).predict(dated), expected, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "unbiased", "center": False}])
def test_the_true_variances_are_recovered(options):
    model = lines(**options).fit(panel(groups=3000))
    assert model.within_variance_ == pytest.approx(4, rel=0.04)
    assert_allclose(model.between_variance_, [[16, 0], [0, 1]], rtol=0.08, atol=0.2)


def test_a_late_group_is_not_trusted_on_an_extrapolated_intercept():
    late = pd.DataFrame({"g": 99, "t": [5, 5.01], "w": 2.0, "y": [59, 61]})
    model = lines(method="unbiased").fit(pd.concat([panel(), late]))
    assert model.predict({"g": 99, "t": 5})[0] == pytest.approx(60, abs=1)


@pytest.mark.parametrize("options", VARIANTS)
def test_exact_lines_get_full_credibility(options):
    rows = panel().eval("y = 10 + g + (g % 3) * t")
    assert_allclose(lines(**options).fit(rows).predict(rows), rows["y"], rtol=1e-8)


@pytest.mark.parametrize("options", VARIANTS)
def test_groups_that_do_not_differ_get_no_credibility_and_a_warning(options):
    rows = panel().assign(w=1.0).eval("y = 10 + t + (-1) ** (g + t)")
    with pytest.warns(gr.RatingWarning, match="'Intercept', 't'.*no credibility"):
        model = lines(**options).fit(rows)
    assert_allclose(model.predict(rows), 10 + rows["t"])


def test_k_serves_groups_with_no_spare_rows():
    rows = panel(periods=2)
    with pytest.raises(gr.DataError, match="supply k or within_variance"):
        lines().fit(rows)
    model, known = lines(k=[0.25, 4]).fit(rows), lines(within_variance=4, between_variance=[16, 1])
    assert_allclose(model.predict(rows), known.fit(rows).predict(rows))
    assert_allclose(model.k_, [0.25, 4])
    assert model.credibility_table()["std_error"].isna().all()


def test_offsets_add_and_a_priori_rates_multiply():
    rows = panel().assign(known=lambda d: 1 + d["t"] % 2)
    plain = lines().fit(rows).predict(rows)
    shifted = rows.eval("y = y + known")
    assert_allclose(lines(offset="known").fit(shifted).predict(rows), plain + rows["known"])
    scaled = rows.assign(y=rows["y"] * rows["known"], w=rows["w"] / rows["known"])
    assert_allclose(lines(prior="known").fit(scaled).predict(rows), plain * rows["known"])


def test_a_factor_in_the_formula_follows_the_rule_for_unseen_levels():
    rows = panel().assign(half=lambda d: np.where(d["t"] % 2, "odd", "even"))
    model = lines("y ~ t + half", k=1, unseen="mean").fit(rows)
    both = model.predict({"g": 1, "t": 2, "half": ["odd", "even"]})
    with pytest.warns(gr.RatingWarning, match="not seen"):
        assert model.predict({"g": 1, "t": 2, "half": "new"})[0] == pytest.approx(both.mean())


def test_at_can_hold_the_group():
    rows, model = panel(), lines().fit(panel())
    assert_allclose(model.predict(rows, at={"g": 99, "t": 2}), model.collective_ @ [1, 2])


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning):
        assert not lines(max_iter=1).fit(panel()).converged_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ t + I(2 * t)"}, "aliased"),
        ({"formula": "y ~ t + C(g)"}, "is the group"),
        ({"formula": "y ~ t + log(w)"}, "0 groups of 'g' can be fitted alone"),
        ({"k": [1, 2, 3]}, "2 coefficients"),
        ({"between_variance": [[1, 5], [5, 1]]}, "covariance matrix"),
        ({"between_variance": [[2, 1], [1, 2]], "center": True}, "diagonal"),
        ({"k": 1, "between_variance": 1}, "not both"),
        ({"group": None}, "name of a column"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lines(**options).fit(panel())
