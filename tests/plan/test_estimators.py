"""The plans of estimators other than the GLMs, in every form."""

import warnings

import pytest

import glmrate as gr


@pytest.fixture(scope="module")
def check(agrees_everywhere, one_by_one, strangers):
    def compare(model, table, y=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(table, None if y is None else table[y])
        rows = strangers[:22]
        rates, prices = (one_by_one(f, rows) for f in (model.predict_rate, model.predict))
        agrees_everywhere(model.to_plan(), rows, rates, prices)
        return model.to_plan()

    return compare


@pytest.mark.parametrize(
    "options",
    [
        {"unseen": "mean"},
        {"structure": "additive", "unseen": "base"},
        {"structure": "mixed", "additive": ["fuel"], "unseen": "mean"},
        {"structure": "mixed", "additive": ["fuel"], "differentials": "value"},
        {"differentials": {"fuel": {"diesel": 1, "petrol": 1.2}}, "unseen": "mean"},
        {"differentials": {"fuel": {"diesel": 0, "petrol": 0.2}}, "structure": "additive"},
    ],
)
def test_minimum_bias(check, policies, options):
    formula = "claims ~ area + fuel + band(age, [40])"
    check(gr.MinimumBias(formula, exposure="years", **options), policies)


@pytest.mark.parametrize("shift", [0, -0.5])
def test_credibility(check, gappy, shift):
    table, k = gappy.assign(y=gappy["claims"] + shift, value=2.0), {"area": 5, "power": 9}
    options = {"exposure": "years", "missing": "level"}
    check(gr.BuhlmannStraub("area", k=5, prior="value", **options), table, "y")
    check(gr.HierarchicalCredibility(["area", "power"], k=k, **options), table, "y")


@pytest.mark.parametrize("formula", ["claims ~ age", "claims ~ fuel + cr(value, df=3)"])
def test_regression_credibility(check, policies, formula):
    options = {"exposure": "years", "prior": "density", "unseen": "mean"}
    check(gr.RegressionCredibility(formula, group="area", **options), policies)


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
def test_frequency_severity_with_a_level_without_claims(check, policies, unseen):
    table = policies.copy()
    table.loc[table["area"] == "C", ["claims", "loss"]] = 0
    model = gr.FrequencySeverity(
        gr.PoissonGLM("claims ~ fuel + band(age, [26])", exposure="years", unseen=unseen),
        severity=gr.GammaGLM("loss ~ area * fuel + band(age, [40]) + value", unseen=unseen),
        claims="claims",
        cap=400,
    )
    assert "band(age)" in check(model, table).tables


def test_multi_peril_with_instruments(check, policies):
    table = policies.assign(other=policies["loss"].to_numpy()[::-1])
    perils = {
        name: gr.FrequencySeverity(
            gr.BinomialGLM(right, exposure="years"), severity=gr.GammaGLM(f"{loss} ~ garage")
        )
        for name, loss, right in (("fire", "loss", "area + age"), ("theft", "other", "fuel"))
    }
    plan = check(gr.MultiPeril(perils, instruments="C"), table)
    assert plan.columns == ["area", "age", "garage", "fuel", "years"]


@pytest.mark.parametrize(
    "right",
    ["fuel + (1 | area/power)", "area + (1 | area:fuel) + (1 | power) + (0 + value | power)"],
)
def test_a_mixed_model_with_new_groups(check, policies, right):
    model = gr.GLMM(f"claims ~ {right}", exposure="years", missing="level")
    model.variances = {spec.name: 0.02 for spec in model._random_specs()}
    assert check(model, policies).approximations.empty


def test_a_logistic_mixed_model_states_its_error(policies):
    model = gr.GLMM("I(claims > 0) ~ age + (1 | area)", family="binomial").fit(policies)
    plan = model.to_plan()
    error = abs(plan.predict(policies) / model.predict(policies) - 1)
    assert plan.approximations["largest_error"][0] == pytest.approx(error.max(), rel=1e-4)
