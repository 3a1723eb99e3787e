"""AutoGLM's share of the contract, its formula, and the input that it refuses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr
from glmrate.cli import main

FOUR = "claims ~ age + value + zone + sporty"


def auto(formula=FOUR, **options):
    return gr.AutoGLM(formula, **{"exposure": "years", "verbose": False} | options)


def refit(model, book, **options):
    return gr.PoissonGLM(model.formula_, exposure="years", **options).fit(book)


@pytest.fixture(scope="module")
def strong(small):
    """With enough claims for a two-way table that has a text factor."""
    rate = 4 * small.truth * np.exp((small.zone == "C") * (small.value > 6))
    return small.assign(claims=np.random.default_rng(0).poisson(rate * small.years))


def test_exposure_is_a_weight_on_the_rate(small):
    rates = small.assign(claims=small.claims / small.years)
    weighted = auto(exposure=None, weights="years").fit(rates)
    assert_allclose(weighted.predict(small), auto().fit(small).predict_rate(small), rtol=1e-9)


def test_rows_of_no_weight_teach_nothing(small):
    junk = small.head(500).assign(zone="Z", claims=50, age=200)
    model = auto().fit(pd.concat([small, junk]), sample_weight=[1] * len(small) + [0] * 500)
    assert_allclose(model.predict(small), auto().fit(small).predict(small), rtol=1e-12)
    with pytest.raises(gr.DataError, match="'zone'.*'Z'"):
        model.predict(junk)


def test_an_offset_that_is_the_truth_leaves_nothing_to_find(small):
    book = small.assign(known=np.log(small.truth))
    by_name, written = auto(offset="known").fit(book), auto(FOUR + " + offset(known)").fit(book)
    assert (by_name.formula_, written.formula_) == ("claims ~ 1", "claims ~ offset(known)")
    balanced = small.truth * small.claims.sum() / (small.truth @ small.years)
    assert_allclose(by_name.to_plan().predict_rate(book), balanced)


def test_missing_values_are_levels_of_their_own(strong, tmp_path):
    rng = np.random.default_rng(0)
    book = strong.assign(
        age=strong.age.mask((strong.age < 24) & (rng.random(len(strong)) < 0.7)),
        zone=strong.zone.mask(rng.random(len(strong)) < 0.1),
        flag=np.where(strong.sporty, np.nan, 1.0),
    )
    options = {"missing": "level", "monotone": {"age": "decreasing"}}
    model = auto("claims ~ age + value + zone + flag", **options).fit(book)
    rates = model.predict_rate({"age": [np.nan, 60], "value": 5, "zone": None, "flag": 1})
    assert np.log(rates[0] / rates[1]) == pytest.approx(0.6, abs=0.15)
    table = model.relativities()
    assert {"age", "zone", "flag"} <= set(table.factor[table.level == "(missing)"])
    model.to_plan().to_excel(tmp_path / "plan.xlsx")
    plan = gr.RatingPlan.from_excel(tmp_path / "plan.xlsx")
    assert_allclose(plan.predict(book), model.predict(book), rtol=1e-12)
    # formula_ has no interaction of a monotone variable, so neither has this.
    formula = "claims ~ band(age, [30]) + bs(value, df=4) + band(value, [6]) * zone + C(flag)"
    by_hand = gr.PoissonGLM(formula, exposure="years", missing="level").fit(book)
    assert refit(model, book, missing="level").score(book) > 0.98 * by_hand.score(book)


def test_unseen_levels_follow_the_rule(strong):
    model = auto(base_levels={"zone": "E"}).fit(strong)
    assert ("value", "zone") in model.interactions_
    new = strong.head(200).assign(zone="Z")
    with pytest.raises(gr.DataError, match="'zone'.*'Z'"):
        model.predict(new)
    by_zone = np.array([model.predict(new.assign(zone=zone)) for zone in "ABCDEF"])
    with pytest.warns(gr.RatingWarning, match="'Z'"):
        assert_array_equal(model.set_params(unseen="base").predict(new), by_zone[4])
    with pytest.warns(gr.RatingWarning, match="'Z'"):
        at_mean = model.set_params(unseen="mean").predict(new)
    shares = strong.groupby("zone").years.sum() / strong.years.sum()
    assert_allclose(at_mean, shares.to_numpy() @ by_zone, rtol=1e-9)
    with pytest.warns(gr.RatingWarning, match="'Z'"):
        assert_allclose(model.to_plan().predict(new), at_mean, rtol=1e-12)


def test_an_empty_cell_has_a_price_and_the_formula_avoids_it(strong):
    hole = (strong.zone == "C") & (strong.value > 8) | (strong.zone == "E") & (strong.value > 5)
    model = auto().fit(strong[~hole])
    assert (model.relativities().exposure == 0).any()
    assert_allclose(model.to_plan().predict(strong), model.predict(strong), rtol=1e-12)
    assert ":" in model.formula_
    assert refit(model, strong[~hole]).predict(strong).min() > 0


def test_the_base_moves_no_price(strong):
    prices = auto().fit(strong).predict(strong)
    risk = {"age": 20, "value": 9.0, "zone": "E", "sporty": True}
    first = {"age": 18, "value": 0.0, "zone": "A", "sporty": False}
    for bases, at_base in ((risk, risk), ("first", first)):
        model = auto(base_levels=bases).fit(strong)
        assert_allclose(model.predict(strong), prices, rtol=1e-12)
        assert model.predict_rate(at_base) == pytest.approx(model.base_rate_)


def test_the_formula_sets_the_finest_levels_and_survives_odd_names(strong):
    odd = {"A": "it's", "B": 'a "b"', "C": "c\\d", "D": "é, ~+", "E": "e\n", "F": "F"}
    book = strong.assign(zone=strong.zone.map(odd), doors=strong.sporty * 7 + strong.doors)
    book = book.rename(columns={"zone": "the zone", "value": "class"})
    formula = 'claims ~ band(age, [25, 30, 60]) + Q("class") + lump(Q("the zone"), 0.01) + C(doors)'
    model = auto(formula).fit(book)
    assert len(set(model.predict_rate(book.head(1).loc[[0] * 30].assign(age=range(30, 60))))) == 1
    assert not model.left_out_
    assert refit(model, book).score(book) == pytest.approx(model.score(book), abs=0.01)


def test_a_factor_with_a_thousand_levels_is_shrunk_and_grouped():
    rng = np.random.default_rng(0)
    effects, codes = rng.normal(0, 0.4, 1_000), rng.integers(1_000, size=20_000)
    book = pd.DataFrame({"town": codes.astype(str), "x": rng.random(20_000), "years": 1})
    book["claims"] = rng.poisson(0.3 * np.exp(effects[codes]))
    model = auto("claims ~ .").fit(book)
    # With six claims a town, credibility is near a half, and the best error 0.4 / sqrt(2).
    assert np.log(model.predict(book) / np.exp(effects[codes])).std() < 0.31
    assert model.n_cells_ < 40
    # Each fold groups the towns anew, so the held-out gain is that of fresh claims.
    fresh = book.assign(claims=rng.poisson(0.3 * np.exp(effects[codes])))
    explained = 1 - model.size_path_.cv_deviance.iloc[-1] / model.null_deviance_
    assert explained == pytest.approx(model.score(fresh), abs=0.015)
    assert model.score(book) > explained + 0.03
    assert refit(model, book).converged_


@pytest.mark.parametrize("kind", ["serial", "text", "named"])
def test_an_identifier_is_left_out_with_a_warning(small, kind):
    serial = np.random.default_rng(0).permutation(len(small)) + 10**6
    name = "PolicyID" if kind == "named" else "ref"
    values = {"serial": serial, "text": [f"P{i}" for i in serial], "named": serial // 3 * 977}
    with pytest.warns(gr.RatingWarning, match=f"'{name}' looks like an identifier"):
        model = auto(f"claims ~ age + {name}").fit(small.assign(**{name: values[kind]}))
    assert model.left_out_ == {name: "identifier"}


def test_an_amount_is_no_identifier_and_a_constant_is_left_out(small):
    book = small.assign(insured=(small.value * 1e6).astype(int), state="NY", one=1.0)
    model = auto("claims ~ insured + state + one").fit(book)
    assert model.left_out_ == {"state": "constant", "one": "constant"}


@pytest.mark.parametrize(
    ("formula", "family"),
    [("claims ~ loss", "poisson"), ("claims ~ status", "poisson"), ("amount ~ paid", "gamma")],
)
def test_a_column_that_gives_y_away_is_named(small, formula, family):
    book = small.assign(status=np.where(small.claimed, "open", "none"), paid=0.8 * small.amount)
    with pytest.warns(gr.RatingWarning, match=f"'{formula.split()[-1]}'.*gives the answer away"):
        auto(formula, family=family).fit(book)


def test_a_leak_among_all_columns_is_named_once(small):
    with pytest.warns(gr.RatingWarning, match="'loss'") as caught:
        auto(None).fit(small[["age", "loss", "years"]], small.claims)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"family": "gaussian"}, ValueError, "AutoGLM takes"),
        ({"family": "negative_binomial"}, ValueError, "AutoGLM takes"),
        ({"family": gr.Tweedie(3)}, ValueError, "from 1 to 2"),
        ({"interactions": -1}, ValueError, "interactions must be"),
        ({"three_way": 1, "interactions": 0}, ValueError, "needs interactions"),
        ({"max_cells": 1}, ValueError, "max_cells must be"),
        ({"cv": 1}, ValueError, "cv must be"),
        ({"cv_group": "policy"}, gr.DataError, "'policy', which cv_group"),
        ({"cv_group": "sporty"}, gr.DataError, "too few claims for 5 folds.*2 groups of 'sporty'"),
        ({"monotone": ["age"]}, ValueError, "takes a dict"),
        ({"monotone": {"age": "up"}}, ValueError, "'increasing', 'decreasing'"),
        ({"monotone": {"agee": "increasing"}}, gr.DataError, "Did you mean 'age'"),
        ({"monotone": {"zone": "increasing"}}, gr.DataError, "levels of 'zone' have none"),
        ({"formula": "claims ~ age * zone"}, gr.FormulaError, "age:zone"),
        ({"formula": "claims ~ bs(age, df=4)"}, gr.FormulaError, "shape itself"),
        ({"formula": "claims ~ smooth(age)"}, gr.FormulaError, "shape itself"),
        ({"formula": "claims ~ zone - 1"}, gr.FormulaError, "base rate"),
        (
            {"formula": "claims ~ I(-age)", "monotone": {"age": "increasing"}},
            gr.FormulaError,
            "transforms",
        ),
    ],
)
def test_a_wrong_option_is_explained(small, options, error, message):
    with pytest.raises(error, match=message):
        auto(**options).fit(small)


def test_too_few_claims_for_the_folds(small):
    book = small.assign(claims=(small.index < 3) * 1)
    with pytest.raises(gr.DataError, match="too few claims for 5 folds.*3 rows with a claim"):
        auto().fit(book)
    assert auto(cv=3).fit(book).n_cells_ == 0


def test_a_long_fit_shows_progress_unless_it_goes_to_a_log(small, error_stream, monkeypatch):
    monkeypatch.setattr("glmrate.models.auto.model._QUIET_SECONDS", 0)
    stream, is_watched = error_stream()
    auto(verbose=None).fit(small)
    assert "AutoGLM" in stream.getvalue() if is_watched else stream.getvalue() == ""


def test_progress_goes_to_standard_error_when_asked_for(small, capsys):
    auto().fit(small)
    assert capsys.readouterr() == ("", "")
    auto(verbose=True).fit(small)
    assert "AutoGLM: two-way tables" in capsys.readouterr().err


def test_the_report_and_the_summary_show_it(strong, tmp_path):
    model = auto().fit(strong)
    assert "standard errors" in model.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.RatingWarning)  # of judging it on its own rows
        gr.report(model, strong, path=tmp_path / "report.html")
    assert model.ranking().table[0] in (tmp_path / "report.html").read_text()


def test_the_command_line_fits_the_same_model(small, tmp_path, capsys):
    small.to_parquet(data := tmp_path / "book.parquet")
    command = ["fit", str(data), "--formula", FOUR, "--exposure", "years", "--cv", "3"]
    more = ["--auto", "--monotone", "age=decreasing", "--out", str(tmp_path / "model.json")]
    assert main(command + more) == 0
    model = auto(cv=3, monotone={"age": "decreasing"}).fit(small)
    assert model.formula_ in capsys.readouterr().out
    assert_array_equal(gr.load(tmp_path / "model.json").predict(small), model.predict(small))
    for wrong, message in [
        ([], "--cv goes with --auto"),
        (["--auto", "--link", "identity"], "do not go with --auto"),
        (["--auto", "--monotone", "age"], "COL=increasing"),
    ]:
        assert main(command + wrong) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize("unseen", ["base", "mean"])
def test_an_unseen_value_is_reported_once_for_all_its_bandings(strong, unseen):
    model = auto(missing="level", unseen=unseen).fit(strong)
    assert model.ranking().table.str.contains("value (2)", regex=False).any()
    for pricer in (model, model.to_plan()):
        with pytest.warns(gr.RatingWarning, match="Column 'value'") as caught:
            pricer.predict(strong.head(3).assign(value=np.nan))
        assert len(caught) == 1
