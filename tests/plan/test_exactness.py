"""A plan, in every form that it takes, prices as its model does and refuses what it refuses."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr

FACTORS = [
    "area",
    "fuel",
    "garage",
    "C(power)",
    "band(age, [26, 40, 65])",
    "band(log(density), 3)",
    "lump(area, 0.25)",
    "group(power, {'low': [4, 5], 'high': [7, 8, 12]})",
    "lump(band(age, [20, 26, 40]), 0.15)",
    "fixed(area, {'A': 1.0, 'B': 1.3, 'Z': 2.0})",
    "I(value > 3)",
    "I((area in ['A', 'B']) & (power != 5))",
    "C(power // 2)",
]
CURVES = [
    "age",
    "log(density)",
    "I(power / 3)",
    "bs(age, df=5)",
    "cr(value, df=4)",
    "bs(value, knots=[3, 5], degree=0)",
    "sqrt(clip(density, 50, 400))",
    "I(value ** 2 * garage)",
    "maximum(log10(density), 2)",
]


def fitted(model, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # random formulas have aliased columns
        return model.fit(table)


@pytest.fixture(scope="module")
def check(agrees_everywhere, one_by_one, unseen_levels):
    def compare(model):
        rates, prices = (one_by_one(f, unseen_levels) for f in (model.predict_rate, model.predict))
        agrees_everywhere(model.to_plan(), unseen_levels, rates, prices)

    return compare


def test_the_book_exports_its_base_rate_and_relativities(book):
    plan = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book).to_plan()
    assert plan.base_rate == pytest.approx(0.5)
    table = plan.tables["zone"]
    assert table["level"].tolist() == ["A", "B"]
    assert_allclose(table[["relativity", "exposure"]], [[1, 4], [3, 2]])
    assert plan.columns == ["zone", "exposure"]


def test_the_tables_multiplied_by_hand_give_the_rate(policies):
    formula = "claims ~ area * fuel + band(age, [26, 40]) + fixed(power, {4: 0.9}) + log(density)"
    model = fitted(gr.PoissonGLM(formula, exposure="years"), policies)
    plan = model.to_plan()
    value = {name: t.set_index("level")["relativity"] for name, t in plan.tables.items()}
    band = pd.cut(policies["age"], [0, 26, 40, 99], right=False, labels=False)
    rate = (
        plan.base_rate
        * policies["area"].map(value["area"])
        * policies["fuel"].map(value["fuel"])
        * (policies["area"] + ":" + policies["fuel"]).map(value["area:fuel"])
        * value["band(age, [26, 40])"].to_numpy()[band]
        * policies["power"].map(value["fixed(power, {4: 0.9})"])
        * value["log(density)"]["per unit"] ** np.log(policies["density"])
    )
    assert_allclose(rate, model.predict_rate(policies), rtol=1e-10)


@settings(max_examples=15)
@given(
    terms=st.lists(
        st.lists(st.sampled_from(FACTORS + CURVES), min_size=1, max_size=2, unique=True),
        min_size=1,
        max_size=3,
    ),
    join=st.sampled_from([":", "*"]),
    extra=st.sampled_from(["", " - 1", " + offset(log(value) / 9)"]),
    unseen=st.sampled_from(["raise", "base", "mean"]),
    missing=st.sampled_from(["raise", "level"]),
)
def test_random_formulas(check, policies, gappy, terms, join, extra, unseen, missing):
    formula = "claims ~ " + " + ".join(map(join.join, terms)) + extra
    table = gappy if missing == "level" and "offset" not in extra else policies
    model = gr.PoissonGLM(formula, exposure="years", unseen=unseen, missing=missing)
    check(fitted(model, table))


@pytest.mark.parametrize("unseen", ["base", "mean"])
def test_new_levels_in_a_three_way_interaction(check, policies, unseen):
    formula = "claims ~ area * fuel * C(power) + area:fuel:cr(value, df=3)"
    check(fitted(gr.PoissonGLM(formula, unseen=unseen, missing="level"), policies))


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("I(claims > 0)", {"family": "binomial"}),
        ("I(claims > 0)", {"family": "binomial", "exposure": "years"}),
        ("I(claims > 0)", {"family": "binomial", "link": "cloglog"}),
        ("I(claims > 0)", {"family": "binomial", "link": "probit"}),
        ("minimum(claims, 3)", {"family": "binomial", "trials": "power"}),
        ("loss", {"family": "gaussian", "exposure": "years"}),
        ("I(loss + 50)", {"family": "gamma", "link": "inverse"}),
        ("I(loss + 50)", {"family": "lognormal"}),
        ("claims", {"family": "poisson", "link": "sqrt"}),
    ],
)
def test_every_link(check, policies, response, options):
    model = gr.GLM(f"{response} ~ area + bs(age, df=4) + log(density)", unseen="mean", **options)
    check(fitted(model, policies))
    assert model.to_plan().base_rate == pytest.approx(model.base_rate_)


@pytest.mark.parametrize("formula", ["claims ~ 1", "claims ~ area + age - 1"])
def test_the_base_rate_is_the_models(check, policies, formula):
    model = gr.PoissonGLM(formula).fit(policies)
    assert model.to_plan().base_rate == pytest.approx(model.base_rate_)
    check(model)


def test_a_steep_trend_in_years_does_not_underflow_the_base_rate(agrees_everywhere):
    table = pd.DataFrame({"year": [2020, 2021, 2022], "claims": [10, 20, 40]})
    model = gr.PoissonGLM("claims ~ year").fit(table)
    assert model.base_rate_ == 0
    agrees_everywhere(model.to_plan(), table, model.predict(table), model.predict(table))


def test_a_real_portfolio(portfolio, copies, in_sql):
    book = portfolio("dataCar")
    formula = (
        "numclaims ~ veh_body + area * gender + C(agecat) + band(veh_value, [1, 1.5, 2.5])"
        " + bs(veh_value, df=5) + veh_age:gender"
    )
    book = book.assign(area=book["area"].astype(object).mask(np.arange(len(book)) % 50 == 0))
    model = gr.PoissonGLM(formula, exposure="exposure", missing="level").fit(book)
    plan, rates = model.to_plan(), model.predict_rate(book)
    assert book["veh_value"].isin([1, 1.5, 2.5]).any()
    assert_allclose(in_sql(plan, book[plan.columns])["rate"], rates, rtol=1e-10)
    for copy in [plan, *copies(plan)]:
        assert_allclose(copy.predict(book), model.predict(book), rtol=1e-10)


@pytest.fixture(scope="module")
def plan(policies):
    formula = "claims ~ area * fuel + band(age, [26, 40]) + cr(value, df=4) + log(density)"
    return fitted(gr.PoissonGLM(formula, exposure="years"), policies).to_plan()


def test_a_policy_gets_the_same_digits_alone_in_any_table_and_after_saving(plan, policies, copies):
    prices = plan.predict(policies)
    assert_array_equal([plan.predict(p)[0] for p in policies.to_dict("records")], prices)
    assert_array_equal(plan.predict(pl.from_pandas(policies)), prices)
    assert_array_equal(plan.predict(policies.to_dict("list")), prices)
    assert_array_equal(plan.predict(pd.concat([policies] * 30)), np.tile(prices, 30))
    assert_array_equal(pickle.loads(pickle.dumps(plan)).predict(policies), prices)
    assert_array_equal(copies(plan)[-1].predict(policies), prices)
    simple = gr.PoissonGLM("claims ~ garage * fuel + age + area").fit(policies).to_plan()
    assert_array_equal(simple.predict(pd.concat([policies] * 30))[:1500], simple.predict(policies))
    assert plan.predict(policies[:0]).shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"area": "Z"}, "Column 'area' has 1 level that the plan does not list: 'Z'"),
        ({"area": "D", "fuel": "petrol"}, "area:fuel has no row for 1 cell: 'D:petrol'"),
        ({"age": None}, "'age' has missing values"),
        ({"age": "old"}, "'age' is used as a number"),
        ({"density": 0}, "log.density. is infinite or undefined"),
        ({"years": -1}, "'years' is negative"),
    ],
)
def test_a_policy_that_cannot_be_priced_is_named(plan, policies, change, message):
    with pytest.raises(gr.DataError, match=message):
        plan.predict(policies.iloc[0].to_dict() | change)


def test_a_fallback_warns_once_with_its_row_count(policies):
    model = fitted(gr.PoissonGLM("claims ~ area * fuel", unseen="mean"), policies)
    with pytest.warns(gr.RatingWarning, match="'Z', in 2 rows") as caught:
        model.to_plan().predict({"area": ["Z", "Z", "A"], "fuel": ["diesel"] * 3})
    assert len(caught) == 1
    with pytest.warns(gr.RatingWarning, match="'D:petrol', in 1 row"):
        model.to_plan().predict({"area": "D", "fuel": "petrol"})


def test_explain_shows_every_step_to_the_price(plan, policies):
    rows = policies.iloc[[7, 3, 3]]
    steps = plan.explain(rows)
    assert list(steps) == ["base_rate", *plan.tables, "rate", "years", "expected"]
    assert steps.index.equals(rows.index)
    assert_allclose(steps.loc[:, :"log(density)"].prod(axis=1), plan.predict_rate(rows))
    assert_allclose(steps["expected"], plan.predict(rows))
    assert list(plan.explain(rows.drop(columns="years")))[-1] == "rate"


@pytest.mark.parametrize(
    "at",
    [
        {"area": "B"},
        {"age": 40},
        {"fuel": "petrol", "value": 2.5},
        {"area": "D", "fuel": "diesel", "age": 30, "value": 4, "power": 5},
    ],
)
@pytest.mark.parametrize("unseen", ["raise", "mean"])
def test_at_prices_as_the_model_does_with_those_values(
    policies, unseen_levels, one_by_one, at, unseen
):
    formula = (
        "claims ~ area * fuel + fuel:bs(age, df=4) + band(age, [26, 40]):area + age:value"
        " + I((area == 'B') * power / value) + offset(log(value) / 9)"
    )
    model = fitted(gr.PoissonGLM(formula, exposure="years", unseen=unseen), policies)
    plan = model.to_plan(at=at)
    assert not set(at) & set(plan.columns)
    assert_allclose(
        one_by_one(plan.predict, unseen_levels.drop(columns=list(at))),
        one_by_one(model.predict, unseen_levels.assign(**at)),
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"aera": "A"}, "Did you mean 'area'"),
        ({"area": "Z"}, "does not list: 'Z'"),
        ({"area": ["A", "B"]}, "one value for each column"),
        ({"area": "D", "fuel": "petrol"}, "no row for 1 cell"),
    ],
)
def test_at_refuses_what_it_cannot_hold(policies, at, message):
    with pytest.raises(gr.DataError, match=message):
        fitted(gr.PoissonGLM("claims ~ area * fuel"), policies).to_plan(at)


def test_a_model_that_adds_to_its_rate_gets_no_plan_that_leaves_that_out(book):
    class Loaded(gr.PoissonGLM):
        def _rate(self, table):
            return 2 * super()._rate(table)

    with pytest.raises(NotImplementedError, match="cannot be written as tables"):
        Loaded("claims ~ zone").fit(book).to_plan()
