"""offset=plan is a column of the plan's log rates, and gives its tables times the changes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import glmrate as gr

AGES = {"18-25": 1.6, "26-64": 1.0, "65+": 1.2}
AREAS = {"A": 1.0, "B": 1.3, "C": 0.9, "D": 1.1}
CURRENT = gr.RatingPlan.from_tables(0.7, {"age": AGES, "area": AREAS}, exposure="term")
YEARS = {"exposure": "years"}

MODELS = {
    "glm": lambda o: gr.PoissonGLM(
        "claims ~ area * garage + band(age, [21, 40])", offset=o, **YEARS
    ),
    "curve": lambda o: gr.TweedieGLM(
        "claims ~ age + offset(log(value) / 9)", offset=o, balance=True, **YEARS
    ),
    "lasso": lambda o: gr.PoissonGLM(
        "claims ~ area + fuel", offset=o, penalty=gr.Penalty(0.01, l1_ratio=1), **YEARS
    ),
    "glmm": lambda o: gr.GLMM("claims ~ fuel + (1 | area)", family="poisson", offset=o, **YEARS),
    "gee": lambda o: gr.GEE("claims ~ area", group="team", family="poisson", offset=o, **YEARS),
    "auto": lambda o: gr.AutoGLM(
        "claims ~ area + age", family="poisson", cv=2, interactions=0, offset=o, **YEARS
    ),
    "bias": lambda o: gr.MinimumBias("claims ~ area + fuel", offset=o, **YEARS),
    "credibility": lambda o: gr.BuhlmannStraub("area", k=50, offset=o, **YEARS),
    "tiers": lambda o: gr.HierarchicalCredibility(
        ["area", "fuel"], k={"area": 5, "fuel": 50}, offset=o, **YEARS
    ),
    "frequency": lambda o: gr.FrequencySeverity(
        gr.PoissonGLM("fuel", offset=o, **YEARS), severity=gr.GammaGLM("area"), claims="claims"
    ),
    "severity": lambda o: gr.FrequencySeverity(
        gr.PoissonGLM("area", **YEARS),
        severity=gr.GammaGLM("band(age, [40])", offset=o),
        claims="claims",
        balance=True,
    ),
}


@pytest.fixture(scope="module")
def book(policies):
    return policies.assign(team=np.arange(len(policies)) // 5)


@pytest.mark.parametrize("name", MODELS)
def test_a_plan_is_a_column_of_its_log_rates(name, book, tmp_path):
    loaded = CURRENT.edit(fixed_expense=5, minimum_premium=9)  # which an offset leaves out
    y = book["loss" if name in ("frequency", "severity") else "claims"]
    logged = book.assign(logged=np.log(CURRENT.predict_rate(book)))
    expected = MODELS[name]("logged").fit(logged, y).predict(logged)
    model = clone(MODELS[name](loaded)).fit(book, y)
    gr.save(model, tmp_path / "model.json")
    copies = [gr.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))]
    for pricer in [model, model.to_plan(), *copies, *(copy.to_plan() for copy in copies)]:
        assert_allclose(pricer.predict(book), expected, rtol=1e-10)
    assert {"age", "area"} <= set(model.to_plan().tables)


def test_the_new_plan_is_the_tables_times_the_changes(book, agrees_everywhere):
    current = CURRENT.label({"age": "Age of driver"})
    model = gr.PoissonGLM("claims ~ area + band(age, [21, 65])", offset=current, **YEARS).fit(book)
    plan, changes = model.to_plan(), model.relativities()["relativity"].to_numpy()
    assert list(plan.tables) == ["age", "area"]
    assert plan.tables["age"]["level"].tolist() == ["18-20", "21-25", "26-64", "65+"]
    assert_allclose(plan.tables["age"]["relativity"], changes[[4, 5, 5, 6]] * [1.6, 1.6, 1, 1.2])
    assert_allclose(plan.tables["area"]["relativity"], changes[:4] * list(AREAS.values()))
    assert plan.labels == current.labels
    rows = book.head(8).assign(age=[18, 20.9, 21, 25.5, 26, 64.9, 65, 90])
    agrees_everywhere(plan, rows, model.predict_rate(rows), model.predict(rows))


def test_a_column_of_labels_gives_one_table_that_also_takes_numbers(book):
    bands = pd.cut(book["age"], [18, 26, 65, 99], right=False, labels=list(AGES)).astype(str)
    model = gr.PoissonGLM("claims ~ age", offset=CURRENT, **YEARS).fit(book.assign(age=bands))
    plan = model.to_plan()
    assert list(plan.tables) == ["age", "area"]
    for rows in (book, book.assign(age=bands)):
        assert_allclose(plan.predict(rows), model.predict(book.assign(age=bands)), rtol=1e-10)


def test_a_strong_lasso_keeps_the_tariff(book):
    lasso = gr.Penalty(10, l1_ratio=1)
    plan = (
        gr.PoissonGLM("claims ~ area", offset=CURRENT, penalty=lasso, **YEARS).fit(book).to_plan()
    )
    assert_allclose(gr.compare_plans(CURRENT, plan)["change"], 0, atol=1e-12)


def test_each_peril_takes_its_own_plan(book):
    other = gr.RatingPlan.from_tables(1, {"fuel": {"diesel": 1, "petrol": 2}})
    parts = {"a": (CURRENT, "fuel"), "b": (other, "area")}
    perils = {k: gr.PoissonGLM(f"claims ~ {x}", offset=o, **YEARS) for k, (o, x) in parts.items()}
    model = gr.MultiPeril(perils).fit(book)
    apart = sum(clone(own).fit(book).predict(book) for own in perils.values())
    assert_allclose(model.to_plan().predict(book), apart, rtol=1e-10)
    with pytest.raises(gr.DataError, match="Give each peril its own"):
        gr.PoissonGLM("claims ~ 1", offset=model.to_plan()).fit(book)


def test_a_plan_that_adds_can_be_an_offset(book):
    current = gr.GLM("value ~ area", family="gaussian").fit(book).to_plan()
    model = gr.PoissonGLM("claims ~ area", offset=current, **YEARS).fit(book)
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-10)


def test_a_dask_table_is_fitted_around_a_plan(book):
    table = pytest.importorskip("dask.dataframe").from_pandas(book, npartitions=2)
    for model in (MODELS["glm"](CURRENT), MODELS["credibility"](CURRENT)):
        expected = clone(model).fit(book, book["claims"]).predict(book)
        assert_allclose(model.fit(table, table["claims"]).predict(table).compute(), expected)


def test_the_tariffs_columns_count_as_rating_columns(book):
    model = gr.PoissonGLM("claims ~ fuel", offset=CURRENT, **YEARS).fit(book)
    assert_allclose(gr.factor_table(model, book, "age")["relativity"], list(AGES.values()))
    assert "area" in set(gr.importance(model, book)["column"])
    assert "area" in set(model.add1(book.drop(columns="loss"))["term"])


def test_a_level_that_the_rows_lack_is_not_lost_in_silence(book):
    current = CURRENT.edit("area", add={"E": 2.0})
    model = gr.PoissonGLM("claims ~ area", offset=current, **YEARS).fit(book)
    with pytest.warns(gr.RatingWarning, match="does not price them: area 'E'"):
        model.to_plan()
    areas = model.set_params(unseen="base").to_plan().tables["area"]
    assert areas.set_index("level").loc["E", "relativity"] == 2.0


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gr.GLM("value ~ area", family="gaussian", offset=CURRENT), "needs the log link"),
        (gr.BinomialGLM("garage ~ area", offset=CURRENT), "needs the log link"),
        (gr.MinimumBias("claims ~ area", structure="additive", offset=CURRENT), "the log link"),
        (gr.PoissonGLM("claims ~ 1", offset=CURRENT.add_table("power", {4: 1})), "plan in offset="),
        (gr.PoissonGLM("claims ~ 1", offset=gr.PoissonGLM()), "Pass the model's to_plan"),
    ],
)
def test_what_cannot_be_an_offset_is_refused(model, message, book):
    with pytest.raises(gr.DataError, match=message):
        model.fit(book)


def test_a_band_that_ends_where_the_models_starts_warns():
    current = gr.RatingPlan.from_tables(1, {"size": {"<= 2": 1, "(2, 5]": 2, "> 5": 3}})
    rows = {"size": [1, 2, 3, 5, 6, 7], "claims": [1, 2, 2, 3, 4, 3]}
    model = gr.PoissonGLM("claims ~ band(size, [2, 5])", offset=current).fit(rows)
    with pytest.warns(gr.RatingWarning, match="ends a band of size at 2, 5, where the model"):
        model.to_plan()
    plan = model.set_params(formula="claims ~ band(size, [3, 6])").fit(rows).to_plan()
    assert_allclose(plan.predict(rows), [1.5, 1.5, 2.5, 2.5, 3.5, 3.5])
