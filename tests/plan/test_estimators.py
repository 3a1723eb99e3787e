"""The plans of estimators other than the GLMs, in every form."""

import warnings

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor

import glmrate as gr


@pytest.fixture(scope="module")
def check(agrees_everywhere, one_by_one, unseen_levels):
    def compare(model, table, y=None):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(table, None if y is None else table[y])
        rows = unseen_levels[:22]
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
        {
            "differentials": {
                "fuel": {"diesel": 0, "petrol": 0.2},
                "area": {"A": 1, "B": 1.2, "C": 2, "D": 0.7},
            },
            "structure": "mixed",
            "additive": ["fuel"],
            "unseen": "mean",
        },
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
    tables = check(model, table).tables
    assert "band(age)" in tables
    shown = tables["area"].set_index("level")["exposure"][list("ABCD")]
    assert_allclose(shown, table.groupby("area")["years"].sum())


@pytest.mark.parametrize("frequency", [gr.BinomialGLM, gr.PoissonGLM])
def test_multi_peril_with_instruments(check, policies, frequency):
    turned = policies[::-1].reset_index()
    table = policies.assign(other=turned["loss"], others=turned["claims"])
    perils = {
        name: gr.FrequencySeverity(
            frequency(right, exposure="years"),
            severity=gr.GammaGLM(f"{loss} ~ garage"),
            claims=claims,
        )
        for name, claims, loss, right in (
            ("fire", "claims", "loss", "area + age"),
            ("theft", "others", "other", "fuel"),
        )
    }
    plan = check(gr.MultiPeril(perils, instruments="C"), table)
    assert plan.columns == ["area", "age", "garage", "fuel", "years"]
    shown = plan.with_exposure(table[plan.columns]).tables["log_severity_fire: garage"]
    assert_allclose(shown["exposure"], table.groupby("garage")["years"].sum())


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


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
@pytest.mark.parametrize(
    "severity",
    [
        gr.MinimumBias("loss ~ area + fuel", method="gamma"),
        gr.MinimumBias("loss ~ area:fuel + garage", structure="mixed", additive=["garage"]),
        gr.MinimumBias("loss ~ area", differentials={"area": {"A": 1, "B": 1.2, "C": 2, "D": 0.7}}),
        gr.RegressionCredibility("loss ~ area", group="power", k=20, center=True),
    ],
)
def test_a_classical_severity_prices_a_level_without_claims(
    policies, unseen_levels, one_by_one, severity, unseen
):
    table = policies.copy()
    table.loc[table["area"] == "C", ["claims", "loss"]] = 0
    frequency, severity = gr.PoissonGLM("1"), clone(severity).set_params(unseen=unseen)
    with pytest.warns(gr.RatingWarning, match="area has 1 level with policies but no claims"):
        model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(table)
    plan = model.to_plan()
    assert "no claims" in model.summary()
    assert_allclose(plan.predict(table), model.predict(table), rtol=1e-10)
    new = unseen_levels[:6]
    assert_allclose(one_by_one(plan.predict, new), one_by_one(model.predict, new), rtol=1e-10)


@pytest.mark.parametrize("exposure", [None, "years"])
def test_a_multi_peril_plan_is_judged_as_its_model_is(policies, exposure):
    table = policies.assign(a=policies["years"] * (policies["age"] > 25))
    table["b"] = table["a"] * table["garage"]
    losses = {"a": table["loss"] * (table["a"] > 0), "b": table["claims"] * (table["b"] > 0)}
    each = gr.TweedieGLM("area", exposure="{peril}")
    model = gr.MultiPeril(each, exposure=exposure).fit(table, losses)
    plan = model.to_plan()
    for scorer in (gr.scorer("gini"), gr.scorer("neg_deviance")):
        assert scorer(plan, table, losses) == pytest.approx(scorer(model, table, losses))
    with pytest.raises(gr.DataError, match="y has 1 columns, but the perils are 'a', 'b'"):
        gr.scorer("gini")(plan, table, {"a": losses["a"]})


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
@pytest.mark.parametrize("right", ["area * fuel", "age + fixed(area, {'A': 0, 'B': 0.3})"])
def test_regression_credibility_with_cells_or_held_amounts(
    policies, unseen_levels, one_by_one, right, unseen
):
    options = {"group": "power", "exposure": "years", "k": 20, "center": True, "unseen": unseen}
    model = gr.RegressionCredibility(f"claims ~ {right}", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.RatingWarning)
        plan = model.fit(policies).to_plan()
    prices = one_by_one(model.predict, unseen_levels)
    assert_allclose(one_by_one(plan.predict, unseen_levels), prices, rtol=1e-10)


def test_another_librarys_part_has_no_plan(policies):
    model = gr.FrequencySeverity(gr.PoissonGLM("1"), severity=DummyRegressor(), claims="claims")
    with pytest.raises(gr.DataError, match="A DummyRegressor cannot be written as tables"):
        model.fit(policies[["age", "claims"]], policies["loss"]).to_plan()


def test_a_peril_needs_its_variables_only_where_it_is_covered(policies):
    has_garage = policies["garage"]
    table = policies.assign(cover=1.0 * has_garage, value=policies["value"].where(has_garage))
    perils = {
        "a": gr.TweedieGLM("loss ~ area"),
        "b": gr.PoissonGLM("claims ~ value", exposure="cover"),
    }
    model = gr.MultiPeril(perils).fit(table.assign(claims=table["claims"] * has_garage))
    assert_allclose(model.to_plan().predict(table), model.predict(table), rtol=1e-10)
    for priced in (model, model.to_plan()):
        with pytest.warns(gr.RatingWarning, match="no price at 1 level of 'value'"):
            effect = gr.factor_table(priced, table, "value").set_index("level").relativity
        assert effect.index[effect.isna()].tolist() == ["(missing)"]


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
@pytest.mark.parametrize("unseen", ["base", "mean"])
@pytest.mark.parametrize("right", ["area * fuel", "area:fuel", "area:fuel:value"])
@pytest.mark.parametrize("claimless", ["C", "D"])
def test_a_level_without_claims_in_a_new_cell(policies, claimless, right, unseen):
    table = policies.copy()
    table.loc[table["area"] == claimless, ["claims", "loss"]] = 0
    severity = gr.GammaGLM(f"loss ~ {right}", unseen=unseen)
    model = gr.FrequencySeverity(gr.PoissonGLM("1"), severity=severity, claims="claims").fit(table)
    rows = {"area": list("ABCDZ") * 3, "fuel": sorted(["diesel", "petrol", "gas"] * 5), "value": 2}
    assert_allclose(model.to_plan().predict(rows), model.predict(rows), rtol=1e-10)
