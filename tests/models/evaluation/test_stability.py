"""`stability`: each sample's own fit, the effect that changed, and the level of its test."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import glmrate as gr

BASES = {"a": "A", "b": "A"}


def simulate(seed, n=12_000, change=0.0):
    """`b` goes with `a`, whose level C changes in the last year. All years trend."""
    rng = np.random.default_rng(seed)
    a, year, x = rng.choice(list("ABC"), n), rng.choice([2021.0, 2022, 2023], n), rng.random(n)
    b = np.where(rng.random(n) < 0.6, a, rng.choice(list("ABC"), n))
    eta = 0.3 * (a == "B") + 0.4 * x + 0.2 * (year - 2021) + change * (a == "C") * (year == 2023)
    years = rng.uniform(0.2, 1, n)
    claims = rng.poisson(0.3 * years * np.exp(eta))
    columns = {"a": a, "b": b, "x": x, "year": year, "years": years, "claims": claims}
    return pd.DataFrame(columns).assign(loss=rng.gamma(2 * claims, 50))


def poisson(terms="a + b + x", **options):
    return gr.PoissonGLM(f"claims ~ {terms}", exposure="years", base_levels=BASES, **options)


@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"balance": True}])
def test_a_samples_relativities_are_those_of_its_own_fit(options):
    book, terms = simulate(0), "a * b + x"
    found = gr.stability(poisson(f"{terms} + C(year) + a:C(year)", **options), book, by="year")
    assert list(found.table)[:6] == ["factor", "level", "sample", "relativity", "ci_low", "ci_high"]
    assert set(found.tests.factor) == {"a", "b", "x", "a:b"}
    for year, rows in found.table.groupby("sample"):
        own = poisson(terms, **options).fit(book[book.year == year]).relativities()
        assert type(year) is int or isinstance(year, np.integer)
        assert_allclose(rows.relativity, own.relativity, rtol=1e-6)
        assert_allclose(rows.exposure[:6], own.exposure[:6])
        assert_allclose(rows.ci_high, own.ci_high, rtol=1e-5 if "cov_type" in options else 0.02)


def test_the_statistic_is_the_score_test_of_the_interaction_with_the_sample():
    book = simulate(1)
    found = gr.stability(poisson("a"), book, by="year").tests.iloc[0]
    same = poisson("a + C(year)").fit(book).add1(book, candidates=["a:C(year)"]).iloc[0]
    assert_allclose(found.iloc[1:4].astype(float), same.iloc[1:].astype(float), rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_effect_that_changed_comes_first_and_its_correlate_is_not_blamed(seed):
    tests = gr.stability(poisson(), simulate(seed, 30_000, 0.5), by="year").tests
    assert tests.factor[0] == "a"
    assert tests.p_value[0] < 1e-6 < 1e-3 < tests.p_value[1]
    assert tests.set_index("factor").df.to_dict() == {"a": 4, "b": 4, "x": 2}


@pytest.mark.filterwarnings("ignore:.*left blank", "ignore:.*does not balance")
def test_a_true_null_is_rejected_at_the_level_with_heavy_tails_and_thin_levels():
    p_values, share = [], 0.6 ** np.arange(8)
    for seed in range(12):
        rng, n = np.random.default_rng(seed), 3_000
        book = pd.DataFrame(rng.choice(list("ABCDEFGH"), (n, 10), p=share / share.sum()))
        book = book.add_prefix("f").assign(y=rng.lognormal(0, 1.3, n))
        p_values += gr.stability(gr.GammaGLM("y ~ ."), book, folds=3).tests.p_value.tolist()
    assert 0.01 < np.mean(np.less(p_values, 0.05)) < 0.11


def test_the_bootstrap_varies_as_the_standard_errors_say():
    book = simulate(2, 4_000)
    model = poisson().fit(book)
    found = gr.stability(model, book, bootstrap=80)
    spread = np.log(found.table.query("factor == 'x'").relativity).std()
    assert_allclose(spread, model.coef_table().std_error.iloc[-1], rtol=0.25)
    assert found.tests.p_value.isna().all()
    assert found.tests.variation.is_monotonic_decreasing


@pytest.mark.parametrize("options", [{"folds": 3}, {"bootstrap": 3}, {"by": "year"}])
def test_copies_of_a_row_stay_together_and_narrow_no_interval(options):
    book = simulate(3, 3_000).assign(policy=range(3_000))
    once, twice = (
        gr.stability(poisson(cov_group="policy"), rows, **options)
        for rows in (book, pd.concat([book, book]))
    )
    assert_allclose(twice.table.ci_high, once.table.ci_high, rtol=1e-5)
    assert_allclose(twice.tests.p_value, once.tests.p_value, rtol=0.02)


@pytest.mark.parametrize(("level", "blank"), [("C", ["C"]), ("A", ["A", "B", "C"])])
def test_a_level_that_a_sample_lacks_is_blank_there(level, blank):
    book = simulate(4)
    book = book[(book.a != level) | (book.year != 2022)]
    with pytest.warns(gr.RatingWarning, match=f"left blank: 'a {level} in 2022'"):
        found = gr.stability(poisson(), book, by="year")
    gaps = found.table[found.table.relativity.isna()]
    assert gaps.level.tolist() == blank
    assert set(gaps["sample"]) == {2022}
    assert found.tests.set_index("factor").df["a"] == 3


def test_a_sample_without_claims_is_blank():
    book = simulate(4)
    book.loc[book.year == 2021, "claims"] = 0
    with pytest.warns(gr.RatingWarning, match="left blank"):
        found = gr.stability(poisson(), book, by="year")
    assert (found.table.relativity.isna() == (found.table["sample"] == 2021)).all()
    rest = gr.stability(poisson(), book[book.year > 2021], by="year")
    assert_allclose(found.tests[["df", "p_value"]], rest.tests[["df", "p_value"]], rtol=1e-4)


def test_a_spline_stands_at_the_models_level_in_every_sample():
    book = simulate(5, 30_000)
    model = poisson("bs(x, df=5) + C(year)").fit(book)
    table, own = gr.stability(model, book, by="year").table, model.relativities()
    curves = np.log(table.pivot(index="level", columns="sample", values="relativity"))
    middle = np.log(own[own.factor != "C(year)"].relativity).mean()
    assert_allclose(curves.mean(), middle, atol=0.03)
    assert (table.ci_high > table.relativity).all()


def test_held_relativities_and_offsets_stay():
    book, terms = simulate(5), "fixed(a, {'A': 1, 'B': 2}) + b + offset(x)"
    table = gr.stability(poisson(terms), book, by="year").table
    own = poisson(terms).fit(book[book.year == 2023]).relativities()
    assert_allclose(table[table["sample"] == 2023].relativity, own.relativity, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        poisson("fuse(b) + a + smooth(x)"),
        poisson("a * b", penalty=gr.Penalty(alpha=0.001)),
        gr.GLMM("claims ~ a + (1 | b)", exposure="years"),
        gr.MinimumBias("claims ~ a + b", exposure="years"),
        gr.AutoGLM("claims ~ a + x", exposure="years", cv=2, interactions=0),
        make_pipeline(FunctionTransformer(lambda X: X.drop(columns="year")), poisson()),
        gr.FrequencySeverity(poisson(), severity=gr.GammaGLM("loss ~ a"), claims="claims"),
    ],
)
def test_other_estimators_find_the_change(model):
    tests = gr.stability(model, simulate(6, change=0.8), by="year").tests
    assert tests.factor[0] == "a"
    assert tests.p_value[0] < 1e-6
    assert tests.get("part", ["frequency"])[0] == "frequency"


def test_refusals():
    book = simulate(0, 2_000).assign(one=1)
    model = poisson().fit(book)
    for options, text in [
        ({"by": "one"}, "only one value"),
        ({"by": "x"}, "each would be a sample"),
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"by": "year", "folds": 3}, "one of by="),
        ({"folds": 1}, "at least 2"),
    ]:
        with pytest.raises(ValueError, match=text):
            gr.stability(model, book, **options)
    with pytest.raises(ValueError, match="the model that the plan came from"):
        gr.stability(model.to_plan(), book, by="year")
