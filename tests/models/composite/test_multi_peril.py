import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import TweedieRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import glmrate as gr

PERILS = ["fire", "wind", "theft"]
LOG = sm.families.links.Log()
COUNTS, SIZES = "zone + x_{peril}", "loss_{peril} ~ value"


def draw(n, seed, shared=0.5):
    """Three perils whose frequencies all rise with the sum of their own variables."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({f"x_{peril}": rng.normal(size=n) for peril in PERILS})
    common = shared * rows.sum(axis=1)
    rows = rows.assign(zone=rng.choice(list("AB"), n), value=rng.normal(size=n))
    rows["years"] = rng.uniform(0.5, 1, n)
    for peril in PERILS:
        rate = np.exp(-2 + 0.4 * rows[f"x_{peril}"] + 0.3 * (rows.zone == "B") + common)
        rows[f"n_{peril}"] = claims = rng.poisson(rate * rows.years)
        rows[f"loss_{peril}"] = rng.gamma(2 * claims, 50 * np.exp(0.3 * rows.value))
    return rows


@pytest.fixture(scope="module")
def train():
    return draw(1500, 1)


@pytest.fixture(scope="module")
def new():
    return draw(200, 2).filter(regex="^(x_|zone|value|years)")


def split(form=None, frequency=None, **options):
    each = gr.FrequencySeverity(
        frequency or gr.PoissonGLM(COUNTS, exposure="years"),
        severity=gr.GammaGLM(SIZES),
        claims="n_{peril}",
    )
    return gr.MultiPeril(each, instruments=form, **{"perils": PERILS, **options})


def whole(form=None, right=COUNTS, **options):
    each = gr.TweedieGLM(f"loss_{{peril}} ~ {right}")
    return gr.MultiPeril(
        each, instruments=form, **{"perils": PERILS, "exposure": "years", **options}
    )


def by_hand(rows, y, weight, right, family):
    rows = rows.assign(y=y, weight=weight).query("weight > 0")
    return smf.glm(f"y ~ {right}", rows, family=family, var_weights=rows.weight).fit(tol=1e-13)


@pytest.mark.parametrize("logistic", [True, False])
@pytest.mark.parametrize("form", [None, "A", "B", "C"])
def test_each_form_equals_its_two_stages_in_statsmodels(train, new, form, logistic):
    def frequency(rows, p, more):
        claims, right = rows[f"n_{p}"], " + ".join([f"zone + x_{p}", *more])
        if logistic:
            return by_hand(rows, 1.0 * (claims > 0), 1.0, right, sm.families.Binomial())
        return by_hand(rows, claims / rows.years, rows.years, right, sm.families.Poisson())

    def severity(rows, p, more):
        claims = 1.0 * (rows[f"n_{p}"] > 0) if logistic else rows[f"n_{p}"]
        right = " + ".join(["value", *more])
        return by_hand(rows, rows[f"loss_{p}"] / claims, claims, right, sm.families.Gamma(LOG))

    first = {f"f_{p}": frequency(train, p, []) for p in PERILS}
    first |= {f"s_{p}": severity(train, p, []) for p in PERILS}
    old, fresh = (
        rows.assign(**{name: np.log(fit.predict(rows)) for name, fit in first.items()})
        for rows in (train, new)
    )
    model = split(form, gr.BinomialGLM(COUNTS) if logistic else None).fit(train)
    prices, coefs = model.predict_perils(new), []
    for p in PERILS:
        others = [f"f_{k}" for k in PERILS if k != p]
        in_counts = {"A": others, "C": [*others, f"s_{p}"]}.get(form, [])
        in_sizes = [f"f_{p}"] if form in ("B", "C") else []
        counts, sizes = frequency(old, p, in_counts), severity(old, p, in_sizes)
        expected = counts.predict(fresh) * sizes.predict(fresh) * (1 if logistic else new.years)
        assert_allclose(prices[p], expected, rtol=1e-6)
        for fit, names in ((counts, in_counts), (sizes, in_sizes)):
            coefs += [(fit.params[name], fit.bse[name]) for name in names]
    table = model.instrument_table()[["coef", "std_error"]]
    assert_allclose(table, np.reshape(coefs, (-1, 2)), rtol=1e-5, atol=1e-6)
    assert_allclose(prices.sum(axis=1), model.predict(new))


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_pure_premium_form_equals_statsmodels_with_a_power_and_cover_for_each_peril(train, new):
    powers, rng = dict(zip(PERILS, (1.3, 1.5, 1.7), strict=True)), np.random.default_rng(0)
    train, new = (
        rows.assign(**{f"years_{p}": rows.years * (rng.random(len(rows)) < 0.8) for p in PERILS})
        for rows in (train, new)
    )
    y = pd.DataFrame({p: train[f"loss_{p}"] * (train[f"years_{p}"] > 0) for p in PERILS})

    def fit(rows, p, more):
        years, right = rows[f"years_{p}"], " + ".join([f"zone + x_{p}", *more])
        return by_hand(rows, y[p] / years, years, right, sm.families.Tweedie(LOG, powers[p]))

    first = {p: fit(train, p, []) for p in PERILS}
    old, fresh = (
        rows.assign(**{p: np.log(first[p].predict(rows)) for p in PERILS}) for rows in (train, new)
    )
    each = {p: gr.TweedieGLM(COUNTS, power=power) for p, power in powers.items()}
    model = gr.MultiPeril(each, instruments="pure_premium", exposure="years_{peril}").fit(train, y)
    for p in PERILS:
        rate = fit(old, p, [k for k in PERILS if k != p]).predict(fresh)
        assert_allclose(model.predict_perils(new)[p], rate * new[f"years_{p}"], rtol=1e-6)
        assert_allclose(model.predict_perils(new, rates=True)[p], rate, rtol=1e-6)
    assert 0 < model.score(train, y) == model.score(train, y.sum(axis=1))


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_both_stages_are_saved(train, new, tmp_path):
    for model in (split("C").fit(train), whole("pure_premium").fit(train)):
        gr.save(model, tmp_path / "model.json")
        loaded = gr.load(tmp_path / "model.json")
        assert_array_equal(loaded.predict(new), model.predict(new))
        assert loaded.summary() == model.summary()
        alone = model.estimators_["fire"].predict(new.join(model.predict_instruments(new)))
        assert_array_equal(alone, model.predict_perils(new).fire)


def test_every_way_to_give_the_losses_agrees(train, new):
    expected, named = split().fit(train).predict(new), train.filter(like="loss_")
    plain = named.set_axis(PERILS, axis=1)
    for y in (named, plain, pl.from_pandas(plain), plain.to_dict("list")):
        model = split(perils=None).fit(train, y)
        assert model.perils_ == PERILS
        assert_allclose(model.predict(new), expected)
    assert_allclose(split().fit(train, plain.to_numpy()).predict(new), expected)
    assert_allclose(split().fit(train, plain[PERILS[::-1]]).predict(new), expected)


def test_a_row_without_cover_need_not_be_priced(train):
    covered = train.index % 3 > 0
    rows = train.assign(sum_wind=np.exp(train.value) * covered, loss_wind=train.loss_wind * covered)
    each = {
        "fire": gr.TweedieGLM("loss_fire ~ x_fire"),
        "wind": gr.TweedieGLM("loss_wind ~ log(sum_wind)", exposure="sum_wind"),
    }
    model = gr.MultiPeril(each).fit(rows)
    assert_array_equal(model.predict_perils(rows).wind > 0, covered)
    assert model.dependence(rows).joint_count.item() == (rows.loss_fire * rows.loss_wind > 0).sum()
    with pytest.raises(gr.DataError, match="wind: .*must price every row"):
        gr.MultiPeril(each, instruments="pure_premium").fit(rows)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_dot_takes_nothing_of_the_claims_or_of_another_peril(train):
    rows = train.assign(total=train.filter(like="loss_").sum(axis=1))
    rows = rows.assign(**{f"years_{p}": rows.years * (2 + i) for i, p in enumerate(PERILS)})
    model = split("A", gr.PoissonGLM(". + x_{peril}"), exposure="years_{peril}").fit(rows)
    terms = model.coef_table().query("peril == 'wind' and part == 'frequency'").term
    instruments = {"log_frequency_fire", "log_frequency_theft"}
    assert set(terms) == {"Intercept", "x_wind", "zone", "value", "years"} | instruments
    assert model.bootstrap(rows, draws=2).std_error.gt(0).all()
    with pytest.warns(gr.RatingWarning, match="answer away.*'n_fire', 'n_wind', 'n_theft'"):
        model = gr.MultiPeril(gr.TweedieGLM()).fit(train, train.filter(like="loss_"))
    assert not model.coef_table().term.str.contains("^(?:n|loss)_").any()


def test_a_collinear_instrument_is_named_and_changes_no_price(train, new):
    with pytest.warns(gr.RatingWarning) as caught:
        model = whole("pure_premium", "zone + value").fit(train)
    assert len(caught) == 3
    assert "fire: its pure premium has 2 instruments collinear" in model.warnings_[0]
    assert "'log_pure_premium_wind', 'log_pure_premium_theft'" in model.warnings_[0]
    assert "a variable of its own" in model.warnings_[0]
    assert model.instrument_table().std_error.isna().all()
    assert_allclose(model.predict(new), whole(None, "zone + value").fit(train).predict(new))
    with pytest.warns(gr.RatingWarning, match="nearly collinear"):
        split("A", gr.BinomialGLM("zone + value")).fit(train)


def test_the_bootstrap_allows_for_the_first_stage():
    """With one variable behind the instrument, its coefficient is a ratio of two slopes."""
    rows = draw(1200, 3)
    each = {p: gr.PoissonGLM(f"n_{p} ~ x_{p}", exposure="years") for p in PERILS[:2]}
    model = gr.MultiPeril(each, instruments="pure_premium").fit(rows)
    found = model.bootstrap(rows, draws=120).query("is_instrument").iloc[0]

    def slope(formula):
        """The slope of x_wind, and each row's influence on it."""
        fit = smf.poisson(formula, rows, exposure=rows.years).fit(disp=0)
        return fit.params.iloc[-1], fit.model.score_obs(fit.params) @ fit.cov_params().iloc[-1]

    (top, on_top), (bottom, on_bottom) = slope("n_fire ~ x_fire + x_wind"), slope("n_wind ~ x_wind")
    assert found.coef == pytest.approx(top / bottom)
    by_delta_method = np.linalg.norm((on_top - top / bottom * on_bottom) / bottom)
    assert found.std_error == pytest.approx(by_delta_method, rel=0.15)
    assert found.plain_std_error < 0.8 * by_delta_method


def test_the_bootstrap_is_seeded_and_keeps_groups_together(train):
    rows = train.reset_index(names="policy")
    twice = pd.concat([rows, rows])
    once = split("C").fit(rows).bootstrap(rows, draws=3)
    again = split("C").fit(twice).bootstrap(twice, draws=3, group="policy")
    assert_allclose(again.std_error, once.std_error, rtol=1e-5)


def test_dependence_with_covariates_follows_the_papers_formula(train):
    table = split("A", gr.BinomialGLM(COUNTS)).fit(train).dependence(train)
    hit = {p: 1.0 * (train[f"loss_{p}"] > 0) for p in PERILS[:2]}
    fits = [by_hand(train, r, 1.0, f"zone + x_{p}", sm.families.Binomial()) for p, r in hit.items()]
    q = fits[0].predict(train) * fits[1].predict(train)
    t = ((hit["fire"] * hit["wind"]).sum() - q.sum()) / np.sqrt((q * (1 - q)).sum())
    assert table.adjusted_t[0] == pytest.approx(t)


@pytest.mark.parametrize("build", [split, whole])
def test_covariates_explain_dependence_that_is_only_theirs(build):
    rows = draw(6000, 4)
    right = "zone + value + x_fire + x_wind + x_theft"
    model = (
        whole(None, right)
        if build is whole
        else split(None, gr.PoissonGLM(right, exposure="years"))
    )
    table = model.fit(rows).dependence(rows)
    assert (table.t > 6).all()
    assert (table.adjusted_t.abs() < 3).all()


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_another_librarys_pipeline_is_given_the_instruments(train, new):
    def theirs(peril):
        keep = ColumnTransformer([("own", "passthrough", [f"x_{peril}"])])
        solver = {"solver": "newton-cholesky", "tol": 1e-10}
        return make_pipeline(keep, TweedieRegressor(power=1.5, alpha=0, **solver))

    rows, y = train[new.columns], train.filter(like="loss_").set_axis(PERILS, axis=1)
    each = {peril: theirs(peril) for peril in PERILS}
    model = gr.MultiPeril(each, instruments="pure_premium", exposure="years").fit(rows, y)
    ours = whole("pure_premium", "x_{peril}").fit(train)
    assert_allclose(model.predict(new), ours.predict(new), rtol=1e-6)
    assert "TweedieRegressor" in model.summary()


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_forms_and_each_perils_arguments_can_be_searched(train):
    each = {peril: gr.TweedieGLM("loss_{peril} ~ x_{peril}") for peril in PERILS}
    model = gr.MultiPeril(each, exposure="years")
    grid = {"instruments": [None, "pure_premium"], "estimators__fire__power": [1.5]}
    search = GridSearchCV(model, grid, cv=2, error_score="raise").fit(train)
    assert search.best_params_["instruments"] == "pure_premium"
    assert (
        clone(model).set_params(estimators__fire__power=1.2).get_params()["estimators__fire__power"]
        == 1.2
    )
    model.fit(train)
    assert all(
        vars(part) == vars(gr.TweedieGLM("loss_{peril} ~ x_{peril}")) for part in each.values()
    )
    shared = split().set_params(estimators__frequency__formula="1").fit(train)
    assert shared.estimators_["wind"].frequency_.formula == "1"


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_odd_peril_names_stay_names(train, new):
    names = ["fire & smoke", "l'eau", "vol à main"]
    each = {n: gr.TweedieGLM(f"zone + x_{p}") for n, p in zip(names, PERILS, strict=True)}
    y = train.filter(like="loss_").set_axis(names, axis=1)
    model = gr.MultiPeril(each, instruments="pure_premium", exposure="years").fit(train, y)
    assert_allclose(model.predict(new), whole("pure_premium").fit(train).predict(new))
    assert set(model.instrument_table().from_peril) == set(names)


@pytest.mark.parametrize(
    ("model", "spoil", "message"),
    [
        (whole(), lambda y: y.assign(loss_wind=0), "peril 'wind' has no claims.*Leave it out"),
        (whole(), lambda y: y.drop(columns="loss_wind"), "no column for the peril 'wind'.*Add"),
        (whole(), lambda y: y.assign(hail=1), "losses for 'hail', which no estimator"),
        (whole(), lambda y: y.sum(axis=1), "y must be a table"),
        (whole(), lambda y: y[::-1], "different orders"),
        (whole(), lambda y: y[1:], "y has 1,499 rows"),
        (whole(), lambda y: y.to_numpy()[:, :2], "y has 2 columns"),
        (whole(), lambda y: y * 2, "fire: y differs from 'loss_fire'"),
        (whole(perils=None), lambda y: None, "perils="),
        (whole(perils=["fire", "fire"]), lambda y: y, "names that differ"),
        (whole("A"), lambda y: y, "needs a gr.FrequencySeverity.*'fire'.*\"pure_premium\""),
        (whole("c"), lambda y: y, "Did you mean 'C'"),
        (split("pure_premium"), lambda y: y, "have two parts"),
        (split("A", perils=["fire"]), lambda y: None, "the only one"),
        (whole(right="loss_wind"), lambda y: y, "fire: .*'loss_wind'.*not be known"),
    ],
)
def test_bad_input_names_the_peril_and_the_way_out(train, model, spoil, message):
    with pytest.raises(ValueError, match=message):
        clone(model).fit(
            train.drop(columns="loss_wind") if "no claims" in message else train,
            spoil(train.filter(like="loss_")),
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss_wind": -1.0}, "'wind' is negative in 1 row .at position 7"),
        ({"loss_wind": np.nan}, "'loss_wind'.*position 7"),
        ({"loss_wind": 5.0, "n_wind": 0}, "wind: .*loss with no claim.*position 7"),
        ({"loss_wind": 0.0, "n_wind": 1}, "wind: .*claim with no loss.*position 7"),
        ({"loss_fire": 5.0, "n_fire": 1, "years": 0}, "fire: .*position 7.*needs exposure"),
    ],
)
def test_bad_rows_are_named_with_their_peril(train, change, message):
    rows = train.copy()
    rows.loc[7, list(change)] = list(change.values())
    with pytest.raises(gr.DataError, match=message):
        split("C").fit(rows)


def test_both_composites_work_in_a_report(train, tmp_path):
    boosted = gr.MultiPeril(TweedieRegressor(power=1.5), exposure="years")
    numbers = train[["value", "years", "loss_fire", "loss_wind", "loss_theft"]]
    models = {
        "Independent": whole(right="zone").fit(train),
        "Form B": split("B").fit(train),
        "Other library": boosted.fit(numbers, numbers.filter(like="loss_")),
    }
    total = train.filter(like="loss_").sum(axis=1)
    models["One peril"] = gr.FrequencySeverity(gr.PoissonGLM("value"), exposure="years")
    models["One peril"].fit(train, total)
    page = gr.report(models, train, total, path=tmp_path / "report.html").read_text("utf-8")
    assert "wind: zone" in page
    assert all(name in page for name in models)


@pytest.mark.parametrize("model", [split("C"), whole("pure_premium")])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_simulated_total_is_the_sum_of_independent_perils(train, new, model):
    model = clone(model).fit(train)
    year = model.simulate(new, n_trials=6000, random_state=0)
    rows = new.join(model.predict_instruments(new))
    each = [m.simulate(rows, n_trials=6000, random_state=1).std for m in model.estimators_.values()]
    assert year.expected == pytest.approx(model.predict(new).sum())
    assert year.mean == pytest.approx(year.expected, rel=0.01)
    assert year.std == pytest.approx(np.linalg.norm(each), rel=0.04)
