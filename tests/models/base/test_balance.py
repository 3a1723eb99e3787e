"""A fit says when it misses its own total, and balance=True moves only its base rate."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

import glmrate as gr

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(effective draws|chains disagree|diverged|estimated at 0)"
)

YEARS, OFF = {"exposure": "years"}, "does not balance"
QUICK = {"chains": 1, "draws": 40, "tune": 20, "random_state": 0, "progress": False}
# Each leaves out the bend in `size`, or is drawn away from the total in some other way.
OFF_BALANCE = [
    (gr.GammaGLM("size + area", **YEARS), "cost"),
    (gr.GammaGLM("0 + area + size", **YEARS), "cost"),
    (gr.GammaGLM("size + area", penalty=gr.Penalty(0.01), **YEARS), "cost"),
    (gr.GLM("size + area", family="lognormal"), "cost"),
    (gr.GLM("size", family="gamma", link="identity", **YEARS), "cost"),
    (gr.TweedieGLM("size + area", power=1.8, **YEARS), "loss"),
    (gr.NegativeBinomialGLM("size + area", **YEARS), "claims"),
    (gr.BinomialGLM("0 + I(size - 1)"), "claimed"),
    (gr.BinomialGLM("0 + I(size - 1)", **YEARS), "claimed"),
    (gr.GEE("size + area", family="gamma", group="group", **YEARS), "cost"),
    (gr.GLMM("size + area + (1 | group)", family="gamma", **YEARS), "cost"),
    (gr.GLMM("size + (1 | group)", family="gamma", mixing="gamma", **YEARS), "cost"),
    (gr.BayesianGLM("size + area", family="gamma", **QUICK, **YEARS), "cost"),
    (gr.MinimumBias("area + C(band)", method="lognormal", **YEARS), "cost"),
    (gr.MinimumBias("area + C(band)", method="lognormal", structure="additive", **YEARS), "cost"),
    (
        gr.MinimumBias(
            "area + C(band)", method="lognormal", structure="mixed", additive=["area"], **YEARS
        ),
        "cost",
    ),
    (gr.BuhlmannStraub("area", collective=900.0, k=300, **YEARS), "cost"),
    (
        gr.HierarchicalCredibility(
            ["area", "group"], collective=900.0, k={"area": 9, "group": 300}, **YEARS
        ),
        "cost",
    ),
    (gr.FrequencySeverity(gr.NegativeBinomialGLM("size + area"), claims="claims", **YEARS), "loss"),
    (gr.MultiPeril(gr.TweedieGLM("size + area", power=1.8), **YEARS), ["loss", "cost"]),
]


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(1), 900
    size, area, years = rng.uniform(0, 3, n), rng.integers(3, size=n), rng.uniform(0.5, 1, n)
    rate = np.exp(0.4 * size**2 + 0.5 * area * (size > 2) - 1)
    claims = rng.poisson(rate * years * rng.gamma(2, 0.5, n))
    columns = {"size": size, "band": size // 1, "area": np.array(list("ABC"))[area]}
    columns |= {"group": rng.integers(12, size=n), "years": years, "claims": claims}
    columns |= {"claimed": (claims > 0) & (rng.random(n) < 0.3), "loss": rng.gamma(2 * claims, 50)}
    return pd.DataFrame(columns | {"cost": rng.gamma(4, 25 * rate * years)})


@pytest.mark.parametrize(("model", "response"), OFF_BALANCE, ids=lambda x: type(x).__name__)
def test_a_gap_warns_and_balance_closes_it_everywhere(model, response, policies, tmp_path):
    y, weight = policies[response], 1 + np.arange(len(policies)) % 2
    actual = weight @ y.to_numpy(float).reshape(len(y), -1).sum(axis=1)
    with pytest.warns(gr.RatingWarning, match=OFF):
        plain = clone(model).fit(policies, y, weight)
    assert_allclose(plain.balance_, actual / (weight @ plain.predict(policies)))

    moved = clone(model).set_params(balance=True).fit(policies, y, weight)
    prices = moved.predict(policies)
    assert_allclose([weight @ prices, moved.balance_], [actual, 1], rtol=1e-9)
    assert not any(OFF in text for text in moved.warnings_)
    if hasattr(moved, "relativities"):
        assert_allclose(moved.relativities().relativity, plain.relativities().relativity)
    plan = moved.to_plan()
    stated = plan.approximations["largest_error"].sum()
    assert_allclose(plan.predict(policies), prices, rtol=1e-10 + stated)
    gr.save(moved, tmp_path / "model.json")
    assert_allclose(gr.load(tmp_path / "model.json").predict(policies), prices, rtol=0)
    if hasattr(moved, "predict_interval"):
        ranges = moved.predict_interval(policies)
        assert_allclose(ranges.expected, prices)
        assert ((ranges.ci_low <= prices) & (prices <= ranges.ci_high)).all()
    if hasattr(moved, "dispersion_") or hasattr(moved, "load_"):
        for risk in (False, True):
            drawn = moved.simulate(policies, n_trials=100, random_state=0, parameter_risk=risk)
            assert_allclose(drawn.expected, prices.sum())
            assert abs(drawn.mean - prices.sum()) < 0.4 * drawn.std


def test_the_intercept_and_the_summary_show_the_move(policies):
    model = gr.GammaGLM("cost ~ size + area", balance=True, **YEARS).fit(policies)
    assert_allclose(np.exp([model.intercept_, model.coef_table().coef[0]]), model.base_rate_)
    assert "the base rate was moved" in model.summary()
    with pytest.warns(gr.RatingWarning, match=OFF):
        model.set_params(balance=False).fit(policies)
    assert "moved" not in model.summary().split(OFF)[0]
    assert_allclose(model.balance_, policies.cost.sum() / model.predict(policies).sum())


def test_each_peril_balances_whoever_made_its_model(policies):
    parts = {"loss": gr.TweedieGLM("size", power=1.8), "cost": DummyRegressor(strategy="median")}
    model, y = gr.MultiPeril(parts, **YEARS), policies[["loss", "cost"]]
    with pytest.warns(gr.RatingWarning, match=OFF):
        model.fit(policies[["size", "years"]], y)
    assert [text.split(":")[0] for text in model.warnings_] == ["loss", "cost"]
    model.set_params(balance=True).fit(policies[["size", "years"]], y)
    assert_allclose(model.predict_perils(policies).sum(), y.sum())
    assert parts["loss"].balance is False


def test_credibility_lines_move_together(policies):
    model = gr.RegressionCredibility("cost ~ band", group="area", k=[1e4, 1], center=False, **YEARS)
    policies = policies.assign(cost=policies.cost + 400 * policies.years)
    moved = model.set_params(balance=True).fit(policies)
    assert_allclose(moved.predict(policies).sum(), policies.cost.sum())
    assert_allclose(moved.to_plan().predict(policies).sum(), policies.cost.sum())


def test_a_supplied_collective_warns_only_when_the_rows_contradict_it():
    years = {"risk": list("aaabbb"), "claims": [0, 1, 2, 1, 0, 3]}
    model = gr.BuhlmannStraub("risk", collective=0.8, k=10).fit(years, years["claims"])
    assert model.balance_ > 1.2
    with pytest.warns(gr.RatingWarning, match=OFF):
        model.set_params(collective=5.0).fit(years, years["claims"])


def test_a_dask_table_is_balanced_too(policies):
    model = gr.GammaGLM("cost ~ size", balance=True, **YEARS)
    model.fit(dd.from_pandas(policies, npartitions=2))
    assert_allclose(model.predict(policies).sum(), policies.cost.sum())


def test_balance_is_true_or_false(book):
    with pytest.raises(ValueError, match="balance must be True or False, not 'no'"):
        gr.PoissonGLM("claims ~ zone", balance="no").fit(book)


@pytest.mark.parametrize("model", [gr.GLM("y ~ zone"), gr.GEE("y ~ zone", group="policy")])
def test_the_lognormal_finds_the_mean_of_losses_that_are_not_lognormal(model):
    """Gamma losses of shape 1: exp(σ² / 2) times the median is 28% too high."""
    rng, zone = np.random.default_rng(0), np.arange(20_000) % 2
    rows = {"zone": zone == 1, "policy": np.arange(20_000) // 4, "y": rng.gamma(1, 100 + 50 * zone)}
    model = clone(model).set_params(family="lognormal").fit(rows)
    assert_allclose(model.predict({"zone": [False, True]}), [100, 150], rtol=0.04)


def test_the_lognormal_warns_when_claim_counts_bias_its_relativities():
    rng, zone = np.random.default_rng(0), np.arange(3_000) % 2
    model = gr.GLM("loss ~ C(zone)", family="lognormal", exposure="claims", balance=True)

    def rows(claims):
        losses = [rng.lognormal(7, 1.2, k).sum() for k in claims]
        return {"zone": zone, "claims": claims, "loss": losses}

    assert model.fit(rows(rng.integers(1, 4, len(zone)))).warnings_ == []
    with pytest.warns(gr.RatingWarning, match="relativities are biased"):
        model.fit(rows(1 + 9 * zone))
