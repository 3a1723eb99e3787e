"""Proxy testing, on a book where the kind of car stands in for the driver's sex."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


def simulate(seed, n=40_000):
    """Men claim 1.6 times as often and drive most vans. A van itself adds 20%."""
    random = np.random.default_rng(seed)
    male = random.random(n) < 0.6
    van = random.random(n) < np.where(male, 0.8, 0.15)
    book = pd.DataFrame({"sex": np.where(male, "M", "F"), "car": np.where(van, "van", "city")})
    book["zone"], book["age"] = random.choice(list("ABC"), n), random.uniform(18, 80, n)
    book["years"] = random.uniform(0.2, 1, n)
    rate = 0.5 * 1.6**male * 1.2**van * 3.0 ** (book["zone"] == "C") * (book["age"] / 40) ** -0.5
    return book.assign(claims=random.poisson(rate * book["years"]))


def fit(terms, book):
    return gr.PoissonGLM(f"claims ~ {terms}", exposure="years").fit(book)


@pytest.fixture(scope="module")
def book():
    return simulate(0, 5_000)


@pytest.mark.parametrize("seed", range(3))
def test_the_proxy_ranks_first_and_averaging_gives_its_true_relativity(seed):
    book = simulate(seed)
    unaware = fit("zone + log(age) + car", book).to_plan()
    averaged = fit("zone + log(age) + car + sex", book).to_plan(average_over=["sex"])
    before, after = (gr.fairness(plan, book, protected="sex") for plan in (unaware, averaged))
    assert before.proxies["column"][0] == "car"
    assert before.proxies["share"][0] > 0.9
    vans = [plan.tables["car"].set_index("level")["relativity"] for plan in (unaware, averaged)]
    assert vans[0]["van"] / vans[0]["city"] > 1.5
    assert vans[1]["van"] / vans[1]["city"] == pytest.approx(1.2, abs=0.04)
    assert before.groups["ratio"][0] < after.groups["ratio"][0] < 1


def test_the_figures_are_those_worked_by_hand(book):
    model = fit("zone + car", book)
    plan = model.to_plan().edit(variable_expense=0.2)
    found = gr.fairness(plan, book, protected="sex")
    sums = book.assign(expected=model.predict(book)).groupby("sex").sum(numeric_only=True)
    rates = sums["expected"] / 0.8 / sums["years"]
    assert_allclose(found.groups["mean_rate"], rates)
    assert_allclose(found.groups["ratio"], rates / rates["M"])
    assert_allclose(found.groups["actual_to_expected"], sums["claims"] / sums["expected"])
    logs = np.log(plan.explain(book)[["car", "zone"]]).mul(book["years"], axis=0)
    means = logs.groupby(book["sex"]).sum().div(sums["years"], axis=0)
    gaps = means.loc["F"] - means.loc["M"]
    assert_allclose(found.proxies["share"], gaps / gaps.sum())
    assert_allclose(found.proxies["ratio"], np.exp(gaps))


def test_shares_add_up_with_interactions_expenses_and_many_groups(book):
    plan = fit("car * zone + cr(age, df=3) + sex", book).to_plan().edit(fixed_expense=0.3)
    for protected in ("sex", "age"):
        found = gr.fairness(plan, book.drop(columns="claims"), protected=protected)
        assert found.proxies["share"].sum() == pytest.approx(1)
        assert found.proxies["column"][0] == protected
        assert found.groups["actual_to_expected"].isna().all()
    assert len(found.groups) == 5
    assert "not decided here" in repr(found)


def test_no_gap_has_no_shares(book):
    twins = pd.concat([book.assign(sex="F"), book.assign(sex="M")])
    found = gr.fairness(fit("car", book), twins, protected="sex")
    assert found.proxies["share"].isna().all()
    assert len(gr.plot.fairness(found.groups).get_xticklabels()) == 2
    with pytest.raises(gr.DataError, match="no gap"):
        gr.plot.fairness(found)


@pytest.mark.parametrize(
    ("protected", "message"),
    [("sx", "no column 'sx'"), (["sex"], "one column"), ("one", "2 to 100 groups")],
)
def test_a_wrong_protected_column_is_refused(book, protected, message):
    with pytest.raises(gr.DataError, match=message):
        gr.fairness(fit("car", book), book.assign(one="a"), protected=protected)
