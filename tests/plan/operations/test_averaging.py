"""to_plan(average_over=): the mean price over a column's mix, against the model's own prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

pytestmark = pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
YEARS = {"exposure": "years"}


def poisson(terms, **options):
    return gr.PoissonGLM(f"claims ~ {terms}", **YEARS, **options)


def both(frequency, severity, **options):
    sizes = gr.GLM(f"loss ~ {severity}", family="gamma", **options)
    return gr.FrequencySeverity(poisson(frequency), severity=sizes, claims="claims")


def by_hand(model, book, columns, rows):
    mix = book.groupby(columns, dropna=False)["years"].sum().reset_index()
    prices = [model.predict(rows.assign(**at)) for at in mix[columns].to_dict("records")]
    return np.average(prices, axis=0, weights=mix["years"])


PERILS = {"a": poisson("garage + area"), "b": poisson("fuel + garage * band(age, 2)")}
# The model, the column, and the number of perils that its mean needs.
CASES = {
    "plain": (poisson("garage + area"), "garage", 1),
    "crossed twice": (poisson("garage * (area + band(age, 3)) + value"), "garage", 1),
    "crossed with a curve": (poisson("garage * cr(value, df=3)"), "garage", 2),
    "bands": (poisson("band(age, [30, 50]) * garage"), "age", 1),
    "groups": (poisson("group(area, {'AB': ['A', 'B']}) + fuel"), "area", 1),
    "line": (poisson("power * garage"), "power", 1),
    "spline": (poisson("cr(age, df=3) + area"), "age", 1),
    "additive": (gr.GLM("loss ~ garage * area", family="gaussian", **YEARS), "garage", 1),
    "chance": (gr.BinomialGLM("I(claims > 0) ~ garage + area", **YEARS), "garage", 2),
    "random": (gr.GLMM("claims ~ garage + (1 | area)", **YEARS), "area", 1),
    "bailey": (gr.MinimumBias("claims ~ garage + area", **YEARS), "garage", 1),
    "credibility": (gr.BuhlmannStraub("area", **YEARS), "area", 1),
    "severity only": (both("area", "garage"), "garage", 1),
    "both parts": (both("area + garage", "garage + fuel", link="inverse"), "garage", 2),
    "perils": (gr.MultiPeril(PERILS), "garage", 2),
}


@pytest.mark.parametrize("case", CASES)
def test_each_policy_pays_its_mean_price_over_the_training_mix(policies, case):
    model, column, n_perils = CASES[case]
    model.fit(policies, policies["claims"] if case == "credibility" else None)
    rows = policies.head(40)
    wanted = by_hand(model, policies, [column], rows)
    for X in (None, policies):
        plan = model.to_plan(average_over=[column], X=X)
        assert column not in plan.columns
        assert_allclose(plan.predict(rows.drop(columns=column)), wanted, rtol=1e-10)
        assert len(plan._tariff.perils) == n_perils
        assert plan.edits["action"].tolist() == ["average"]


def test_instruments_are_worked_out_at_each_value(policies):
    perils = {"a": poisson("garage + area"), "b": gr.PoissonGLM("other ~ fuel + garage", **YEARS)}
    book = policies.assign(other=policies["claims"].to_numpy()[::-1])
    model = gr.MultiPeril(perils, instruments="pure_premium").fit(book)
    plan = model.to_plan(average_over=["garage"])
    assert_allclose(plan.predict(book), by_hand(model, book, ["garage"], book), rtol=1e-10)


def test_missing_values_are_part_of_the_mix(gappy):
    model = poisson("area + age + fuel", missing="level").fit(gappy)
    for column in ("area", "age"):
        wanted = by_hand(model, gappy, [column], gappy.head(9))
        assert_allclose(model.to_plan(average_over=column).predict(gappy.head(9)), wanted)


def test_a_dask_fit_never_averages_over_one_partition(policies):
    dd = pytest.importorskip("dask.dataframe")
    parts = dd.from_pandas(policies.sort_values("power", ignore_index=True), npartitions=2)
    model = poisson("power + cr(age, df=3)").fit(parts)
    for column in ("power", "age"):
        with pytest.raises(gr.DataError, match="has not kept the mix"):
            model.to_plan(average_over=column)


def test_a_column_that_the_fit_left_out_changes_nothing(policies):
    book = pd.concat([policies.assign(sex=sex) for sex in "FM"], ignore_index=True)
    book["policy"] = np.tile(np.arange(len(policies)), 2)
    model = gr.AutoGLM("claims ~ area + sex", **YEARS, interactions=0, cv=2, cv_group="policy")
    plan = model.fit(book).to_plan(average_over="sex")
    assert "which the fit left out" in plan.edits["detail"][0]
    assert_allclose(plan.predict(policies), model.predict(book)[: len(policies)])


def test_two_columns_have_their_joint_mix_where_it_is_known(policies):
    columns = ["garage", "fuel"]
    crossed, apart = (poisson(f"garage {sign} fuel + area").fit(policies) for sign in "*+")
    for model, X in ((crossed, None), (apart, policies)):
        wanted = by_hand(model, policies, columns, policies)
        assert_allclose(model.to_plan(average_over=columns, X=X).predict(policies), wanted, 1e-10)
    assert "each with its own mix" in apart.to_plan(average_over=columns).edits["detail"][0]


def test_a_saved_model_and_every_export_agree(policies, tmp_path, agrees_everywhere):
    model, rows = poisson("power * garage + area").fit(policies), policies.head(5)
    gr.save(model, tmp_path / "model.json")
    plan = gr.load(tmp_path / "model.json").to_plan(average_over="power")
    wanted = by_hand(model, policies, ["power"], rows)
    agrees_everywhere(plan, rows, wanted / rows["years"], wanted)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("area", {"average_over": ["garage"]}, "'garage', which the rate does not depend on"),
        ("area", {"average_over": "area", "at": {"area": "A"}}, "at= must not hold it"),
        ("area", {"average_over": 3}, "takes names of columns"),
        ("log(density)", {"average_over": "density"}, "has not kept the mix .* X=book"),
        ("area * fuel", {"average_over": "fuel"}, "prices 'D' for only some"),
        ("area", {"X": {}}, "name its columns too"),
    ],
)
def test_what_cannot_be_averaged_is_refused(policies, terms, options, message):
    with pytest.raises(ValueError, match=message):
        poisson(terms).fit(policies).to_plan(**options)
