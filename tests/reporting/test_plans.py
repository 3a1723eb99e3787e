"""Rating plans in the report, the scorers and the charts."""

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.cli import main
from glmrate.reporting.changes import dislocation_section
from glmrate.reporting.review import gather

FORMULA = "loss ~ fuel * band(driver_age, [26]) + cr(vehicle_age, df=3) + log(density)"


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(8_000)


@pytest.fixture(scope="module")
def model(motor):
    return gr.TweedieGLM(FORMULA, exposure="exposure").fit(motor)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_plan_is_judged_as_its_model_is(model, motor):
    plan = model.to_plan().edit(fixed_expense=30, variable_expense=0.2)
    for name in ("gini", "neg_deviance"):
        scorer = gr.scorer(name)
        assert scorer(plan, motor) == pytest.approx(scorer(model, motor), rel=1e-10)


def test_a_plans_relativities_are_its_models(model):
    own, fitted = model.to_plan().relativities(), model.relativities()
    both = pd.merge(own, fitted, on=["factor", "level"])
    assert set(both["factor"]) == set(fitted["factor"])
    assert_allclose(both["relativity_x"], both["relativity_y"], rtol=1e-10)
    assert own.attrs["kinds"] == fitted.attrs["kinds"]


def test_the_dislocation_of_an_edited_plan(model, motor):
    plan = model.to_plan()
    plans = {"Old": plan, "New": plan.edit(base_rate=plan.base_rate * 1.2)}
    (part,) = dislocation_section(gather(plans, motor)).parts
    assert part.heading == "New against Old"
    assert part.texts[0].text.startswith("The total changes by +20.0%. 100.0% of policies")


def test_only_a_plan_with_expenses_keeps_its_level_against_a_premium(model, motor):
    plans = {"Model": model, "Filed": model.to_plan().edit(variable_expense=0.3)}
    first, second = dislocation_section(gather(plans, motor, premium="premium")).parts
    assert "scaled to the same total" in first.texts[0].text
    change = plans["Filed"].predict(motor).sum() / motor["premium"].sum() - 1
    assert f"{change:+.1%}" in second.texts[0].text


def test_the_charts_show_the_tables(model, motor):
    result = gr.dislocation("premium", model, motor)
    bars = gr.plot.dislocation(result).patches
    assert_allclose([bar.get_height() for bar in bars], result.bands["share"])
    points = gr.plot.dislocation(result, "fuel").lines[1]
    assert_allclose(points.get_ydata(), result.by("fuel")["change"])


def test_validate_takes_a_workbook(model, motor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.to_plan().band("density", 4, motor).to_excel("filed.xlsx")
    motor.to_parquet("book.parquet")
    assert main(["validate", "filed.xlsx", "book.parquet", "--premium", "premium"]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("<h2>Dislocation", "density in bands: the largest error", "with 1 edit"):
        assert words in page
