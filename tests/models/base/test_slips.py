"""Inputs that would give a plausible but wrong fit, and the options for awkward ones."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import glmrate as gr


@pytest.fixture(scope="module")
def policies():
    rng, n = np.random.default_rng(0), 6_000
    make = rng.choice(list("ABCxyz"), n, p=[0.4, 0.3, 0.24, 0.02, 0.02, 0.02])
    months, zone = rng.integers(1, 13, n), rng.choice(["N", "S"], n)
    rate = 0.2 * np.where(zone == "N", 1.5, 1) * np.where(np.char.islower(make), 3, 1)
    claims = rng.poisson(rate * months / 12)
    columns = {"make": make, "zone": zone, "months": months, "years": months / 12}
    return pd.DataFrame(columns | {"claims": claims, "loss": rng.gamma(claims, 1000)})


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM("claims ~ lump(make, 0.05) + zone"),
        gr.PoissonGLM("claims ~ lump(make, 0.05) * zone"),
        gr.PoissonGLM("claims ~ fuse(lump(make, 0.05)) + zone"),
        gr.MinimumBias("claims ~ lump(make, 0.05) + zone", structure="mixed", additive=["zone"]),
        gr.AutoGLM("claims ~ lump(make, 0.05) + zone", verbose=False),
    ],
    ids=lambda model: f"{type(model).__name__}-{model.formula}",
)
@pytest.mark.filterwarnings("ignore:.*(not seen in fit|not list|not in the plan)")
def test_a_new_level_is_priced_as_other_where_there_is_one(model, policies, tmp_path):
    model = clone(model).set_params(unseen="other", exposure="years").fit(policies)
    new = pd.DataFrame({"make": ["new", "A", "new"], "zone": ["N", "new", "new"], "years": 1.0})
    with pytest.warns(gr.RatingWarning, match="priced as '.*Other"):
        prices = model.predict(new)
    gr.save(model, tmp_path / "model.json")
    assert_allclose(gr.load(tmp_path / "model.json").predict(new), prices)
    assert_allclose(model.to_plan().predict(new), prices)
    assert_allclose(
        model.set_params(unseen="mean").predict(new.replace({"make": {"new": "x"}})), prices
    )


def test_with_nothing_lumped_a_new_level_gets_the_mean(policies):
    model = gr.PoissonGLM("claims ~ lump(make, 0.001)", exposure="years", unseen="other")
    with pytest.warns(gr.RatingWarning, match="mean relativity"):
        rate = model.fit(policies).predict_rate({"make": "new"})
    assert_allclose(rate, policies.claims.sum() / policies.years.sum())


NET = [
    gr.MinimumBias("net ~ make + zone"),
    gr.PoissonGLM("net ~ make + zone", dispersion="pearson"),
    gr.GLM("net ~ make + zone", family=gr.Tweedie(1)),
    gr.GEE("net ~ make + zone", group="policy", correlation="independence"),
]


@pytest.mark.parametrize("model", NET, ids=lambda model: type(model).__name__)
def test_net_recoveries_balance_every_level(model, policies, tmp_path):
    rows = policies.assign(
        policy=policies.index // 3, net=policies.loss - 300 * (policies.index % 9 == 0)
    )
    model = clone(model).set_params(exposure="years")
    with pytest.raises(gr.DataError, match='negative="allow"'):
        model.fit(rows)
    model.set_params(negative="allow").fit(rows)
    for factor in ("make", "zone"):
        totals = rows.assign(expected=model.predict(rows)).groupby(factor)
        assert_allclose(totals.expected.sum(), totals.net.sum(), rtol=1e-7)
    assert_allclose(model.balance_, 1)
    assert 0 < model.score(rows) < 1
    gr.save(model, tmp_path / "model.json")
    assert gr.load(tmp_path / "model.json").summary() == model.summary()
    assert_allclose(model.to_plan().predict(rows), model.predict(rows))
    with pytest.raises(gr.DataError, match="zero or less in 1 level of make: 'x'"):
        model.fit(rows.assign(net=rows.net.mask(rows.make == "x", -1.0)))


def test_net_recoveries_in_a_large_table(policies):
    rows = pd.concat([policies.assign(net=policies.loss - 300 * (policies.index % 9 == 0))] * 20)
    model = gr.PoissonGLM("net ~ make + zone", exposure="years", dispersion=1, negative="allow")
    totals = rows.assign(expected=model.fit(rows).predict(rows)).groupby("make")
    assert_allclose(totals.expected.sum(), totals.net.sum(), rtol=1e-7)


def test_recoveries_change_nothing_where_there_are_none_and_need_the_poisson(policies):
    plain = gr.PoissonGLM("claims ~ make", exposure="years").fit(policies)
    net = clone(plain).set_params(negative="allow").fit(policies)
    assert_allclose(
        [*net.coef_, net.aic_, net.deviance_], [*plain.coef_, plain.aic_, plain.deviance_]
    )
    for model in (gr.GLM(family="gamma"), gr.MinimumBias(method="gamma")):
        with pytest.raises(ValueError, match='negative="allow" is for'):
            model.set_params(formula="loss ~ zone", negative="allow").fit(policies)


@pytest.mark.parametrize("column", ["years", "months", "days"])
@pytest.mark.parametrize("estimator", [gr.PoissonGLM, gr.MinimumBias, gr.BuhlmannStraub])
def test_an_offset_that_was_not_logged_warns(policies, column, estimator):
    rows = policies.assign(days=policies.months * 30.0, years=policies.years * 0.99)
    with pytest.warns(gr.RatingWarning) as said:
        estimator("zone", offset=column).fit(rows, rows.claims)
    assert f"offset(log({column}))" in " ".join(str(found.message) for found in said)
    rows["known"] = np.log(rows[column])
    assert estimator("zone", offset="known").fit(rows, rows.claims).warnings_ == []


def test_french_exposure_as_an_offset_warns_though_claims_hardly_follow_it(portfolio):
    with pytest.warns(gr.RatingWarning, match="exactly 1 in"):
        gr.PoissonGLM("ClaimNb ~ Area", offset="Exposure").fit(portfolio("freMTPL2freq")[::20])


def test_sound_offsets_above_zero_do_not_warn(policies):
    insured = np.log(np.random.default_rng(0).uniform(1e4, 1e6, len(policies)))
    rows = policies.assign(insured=insured, amount=100.0 * policies.months)
    assert gr.PoissonGLM("claims ~ zone", offset="insured").fit(rows).warnings_ == []
    added = gr.GLM("I(loss + amount) ~ zone", family="gaussian", offset="amount").fit(rows)
    assert added.warnings_ == []


def test_a_count_of_reported_claims_is_a_leak_though_some_were_never_paid(policies):
    rows = policies.assign(reported=policies.claims + (policies.index % 15 == 0))
    found = gr.check_data(rows, exposure="years", claims="claims", loss="loss").findings
    assert found.query("check == 'leak'").column.tolist() == ["reported"]
    for model, table in [
        (gr.PoissonGLM("claims ~ zone + reported"), rows),
        (gr.PoissonGLM("claims ~ zone + reported"), dd.from_pandas(rows, npartitions=2)),
        (gr.AutoGLM("claims ~ zone + reported", interactions=0, verbose=False), rows),
    ]:
        with pytest.warns(gr.RatingWarning, match="'reported' all but settles") as said:
            model.fit(table)
        assert len(said) == 1


def test_a_cover_that_few_buy_is_no_leak(policies):
    rows = policies.assign(covered=1.0 * (policies.index % 4 == 0))
    rows["claims"] *= rows.covered
    found = gr.check_data(rows.drop(columns="loss"), exposure="years", claims="claims").findings
    assert "leak" not in set(found.check)


@pytest.mark.parametrize("more", ["", " + smooth(x, alpha=1)"])
def test_the_intercept_is_not_blamed_for_a_flag_without_claims(more):
    rows = {"y": [1, 2, 0, 0] * 10, "flag": [0, 0, 1, 1] * 10, "x": np.arange(40)}
    with pytest.warns(gr.RatingWarning, match="no limit on flag:"):
        gr.PoissonGLM(f"y ~ flag{more}").fit(rows)


@pytest.mark.parametrize("estimator", [gr.PoissonGLM, gr.MinimumBias])
def test_columns_with_the_same_gaps_keep_their_real_levels(policies, estimator):
    known = policies.index % 3 == 0
    rows = policies.assign(make=policies.make.where(known), zone=policies.zone.where(known))
    model = estimator("claims ~ make + zone", exposure="years", missing="level")
    with pytest.warns(gr.RatingWarning, match=r"zone \('\(missing\)'\).*on the same rows"):
        table = model.fit(rows).relativities().query("factor == 'zone'")
    alone = clone(model).fit(rows[known]).relativities().query("factor == 'zone'")
    assert_allclose(table.relativity[:2], alone.relativity, rtol=1e-6)


@pytest.mark.parametrize("limit", [{"cap": 1500}, {"excess": "excess"}])
def test_a_capped_severity_is_judged_on_capped_losses(policies, limit, tmp_path):
    capped = np.minimum(policies.loss, 1500 * policies.claims)
    rows = policies.assign(excess=policies.loss - capped)
    severity = gr.GammaGLM("loss ~ zone + make", exposure="claims")
    model = gr.FrequencySeverity(gr.PoissonGLM("zone"), severity=severity, claims="claims", **limit)
    gr.save(model.fit(rows), tmp_path / "model.json")
    part, by_hand = gr.load(tmp_path / "model.json").severity_, rows.assign(loss=capped)
    severity.fit(by_hand)
    assert_allclose(part.drop1(rows).deviance, severity.drop1(by_hand).deviance)
    assert_allclose(part.residuals(rows), severity.residuals(by_hand), atol=1e-6)
    assert_allclose([part.score(rows), part.score(by_hand)], severity.score(by_hand))
    assert_allclose(part.fit(rows).predict(rows).sum(), rows.loss.sum(), rtol=0.01)


def test_under_routing_a_scorer_gets_its_weights_and_the_model_can_be_saved(policies, tmp_path):
    weight = np.random.default_rng(0).uniform(0.2, 3, len(policies))

    def search(model, scorer):
        found = GridSearchCV(model, {"formula": ["zone"]}, cv=2, scoring=scorer)
        return found.fit(policies, policies.claims, sample_weight=weight)

    plain = search(gr.PoissonGLM(exposure="years"), gr.scorer("neg_deviance"))
    with sklearn.config_context(enable_metadata_routing=True):
        model = gr.PoissonGLM(exposure="years").set_fit_request(sample_weight=True)
        routed = search(model, gr.scorer("neg_deviance"))
        declined = search(model, gr.scorer("neg_deviance").set_score_request(sample_weight=False))
    assert routed.best_score_ == plain.best_score_ != declined.best_score_
    gr.save(routed.best_estimator_, tmp_path / "model.json")
    assert_allclose(gr.load(tmp_path / "model.json").predict(policies), plain.predict(policies))
