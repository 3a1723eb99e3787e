"""`add1`: statsmodels' statistic, the truth of simulated books, and its level under the null."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyRegressor

import glmrate as gr

BASE = "area + band(driver_age, [25, 40, 60])"


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(12_000, random_state=1)


def rao_in_statsmodels(model, wider, book):
    """Over Pearson's dispersion. `wider` has the term pasted into its formula."""
    null, full = model.to_statsmodels(book), wider.fit(book).to_statsmodels(book).model
    given = null.model
    offset = getattr(given, "exposure", None)  # its logarithm
    offset = getattr(given, "offset", None) if offset is None else offset
    refit = sm.GLM(
        given.endog, given.exog, given.family, offset, var_weights=given.var_weights
    ).fit(np.asarray(null.params), scale="X2", tol=1e-12)
    extra = full.exog[:, [name not in given.exog_names for name in full.exog_names]]
    found = refit.score_test(exog_extra=extra, observed=False)
    return float(np.ravel(found[0])[0]), extra.shape[1]


@pytest.mark.filterwarnings("ignore:score test has not been verified with var_weights")
@pytest.mark.parametrize(
    ("family", "response", "size"),
    [
        ("poisson", "claims", "exposure"),
        ("gamma", "loss", "claims"),
        (gr.Tweedie(1.5), "loss", "exposure"),
    ],
)
def test_the_statistic_is_statsmodels(motor, family, response, size):
    book = motor[motor[size] > 0]
    terms = ["region", "vehicle_age", "bs(density, df=4)", "area:fuel", "fuel:vehicle_age"]
    formula = f"{response} ~ {BASE} + fuel"

    def model(formula):
        return gr.GLM(formula, family=family, exposure=size)

    for term in terms:
        own = formula + " + vehicle_age" * (term == terms[-1])
        fit = model(own).fit(book)
        found = fit.add1(book, candidates=[term]).iloc[0]
        statistic, df = rao_in_statsmodels(fit, model(f"{own} + {term}"), book)
        assert (found["term"], found["df"]) == (term, df)
        assert_allclose(found["statistic"], statistic, rtol=1e-5)


def test_with_light_tails_the_p_value_is_the_chi_squares():
    rng = np.random.default_rng(0)
    book = pd.DataFrame({name: rng.choice(list("ABCD"), 8_000) for name in "abcd"})
    model = gr.PoissonGLM("a").fit(book, y := rng.poisson(0.5, len(book)))
    table = model.add1(book, y)
    assert list(table) == ["term", "df", "statistic", "p_value"]
    assert_allclose(table.p_value, stats.chi2.sf(table.statistic, 3))


@pytest.mark.parametrize("seed", range(3))
def test_a_left_out_variable_and_interaction_come_first(seed):
    rng, n = np.random.default_rng(seed), 20_000
    book = pd.DataFrame({name: rng.choice(list("ABCD"), n) for name in ["a", "b", "c", "noise"]})
    book["sum insured"], book["class"] = rng.uniform(-1, 1, n), rng.integers(6, size=n)
    eta = 0.7 * book["sum insured"] ** 2 + 0.7 * ((book.a == "A") & (book.c == "B"))
    book["y"] = rng.poisson(0.2 * np.exp(eta))
    table = gr.PoissonGLM("y ~ a + b + c").fit(book).add1(book, interactions=True)
    assert set(table.term[:2]) == {"band(Q('sum insured'), 8)", "a:c"}
    assert len(table) == 6
    assert table.p_value.is_monotonic_increasing
    for term, df in zip(table.term, table.df, strict=True):
        assert gr.PoissonGLM(f"y ~ a + b + c + {term}").fit(book).n_parameters_ == 10 + df


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_noise_with_thin_levels_is_chosen_at_the_level_under_heavy_tails():
    n, share, tables = 2_000, 0.8 ** np.arange(20), []
    for rng in map(np.random.default_rng, range(4)):
        book = pd.DataFrame(rng.choice(20, (n, 100), p=share / share.sum())).add_prefix("n")
        book, y = book.assign(a=rng.choice(["A", "B"], n)), rng.lognormal(0, 1.5, n)
        tables.append(gr.GammaGLM("a").fit(book, y).add1(book, y))
    table = pd.concat(tables)
    assert abs((table.p_value < 0.05).mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(table))
    assert (stats.chi2.sf(table.statistic, table.df) < 0.05).mean() > 0.1  # which is why


def test_copies_of_a_row_add_no_evidence_once_they_are_grouped():
    rng, n = np.random.default_rng(0), 1_500
    book = pd.DataFrame({name: rng.choice(list("ABC"), n) for name in "ab"})
    book = book.assign(policy=range(n), y=rng.poisson(1.0, n))
    once, many = gr.PoissonGLM("y ~ a").fit(book).add1(book, candidates="b"), pd.concat([book] * 4)
    for model in (
        gr.PoissonGLM("y ~ a", cov_group="policy"),
        gr.GEE("y ~ a", group="policy", correlation="independence"),
    ):
        assert_allclose(model.fit(many).add1(many).p_value, once.p_value, rtol=0.01)


def test_a_column_of_the_groups_is_judged_against_their_variance():
    rng, groups, n = np.random.default_rng(0), 150, 9_000
    town = rng.integers(groups, size=n)
    book = pd.DataFrame({f"n{i}": rng.choice(list("ABC"), groups)[town] for i in range(100)})
    book = book.assign(town=town, y=rng.poisson(np.exp(rng.normal(0, 0.4, groups))[town]))
    table = gr.GLMM("y ~ (1 | town)").fit(book).add1(book)
    assert 0.7 < table.statistic.mean() / 2 < 1.3


def test_an_identifier_and_a_leak_are_named_and_not_ranked(motor):
    book = motor.assign(reference=[f"P{i}" for i in range(len(motor))], copy=motor.claims)
    model = gr.PoissonGLM(f"claims ~ {BASE}", exposure="exposure").fit(book)
    with pytest.warns(gr.RatingWarning, match="'policy_id' looks like an identifier.*'loss' gives"):
        table = model.add1(book)
    assert set(table.attrs["left_out"]) == {"policy_id", "reference", "loss", "copy"}
    assert len(table) == 6
    with pytest.warns(gr.RatingWarning, match="'loss' gives the answer away"):
        assert model.add1(book, candidates=["log1p(loss)", "fuel"]).term.tolist() == ["fuel"]


def test_a_term_that_adds_nothing_has_no_test(motor):
    book = motor.assign(twin=motor.area.astype(str) + "x", one="same")
    model = gr.PoissonGLM(f"claims ~ {BASE}", exposure="exposure").fit(book)
    table = model.add1(book, candidates=["twin", "one", "area", "fuel"])
    assert table.df.tolist() == [2, 0, 0, 0]
    assert table.p_value[1:].isna().all()


def test_rows_in_levels_that_fit_did_not_see_are_safe(motor):
    model = gr.PoissonGLM("claims ~ area", exposure="exposure", unseen="mean")
    model.fit(motor[motor.area != "A"])
    with pytest.warns(gr.RatingWarning, match="not seen in fit"):
        assert model.add1(motor, candidates=["fuel"]).df.tolist() == [2]


def test_each_part_of_a_composite_is_tested_as_it_would_be_alone(motor):
    frequency = gr.PoissonGLM(f"claims ~ {BASE}", exposure="exposure")
    severity, claimed = gr.GammaGLM("loss ~ area", exposure="claims"), motor[motor.claims > 0]
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(motor)
    book = motor.drop(columns="policy_id")
    table = model.add1(book).set_index(["part", "term"])
    for part, own, rows in ("frequency", frequency, motor), ("severity", severity, claimed):
        alone = own.fit(rows).add1(rows, candidates=["vehicle_group"]).iloc[0, 1:]
        assert_allclose(table.loc[part, "vehicle_group"], alone.astype(float), rtol=1e-6)
    perils = gr.MultiPeril({"crash": model, "fire": gr.TweedieGLM("area", exposure="exposure")})
    losses = {"crash": motor.loss, "fire": motor.loss * (motor.index % 2)}
    found = perils.fit(book, losses).add1(book, losses, candidates=["fuel"])
    assert set(found.part) == {"crash frequency", "crash severity", "fire"}


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM("claims ~ fuse(area) + smooth(density)", exposure="exposure"),
        gr.PoissonGLM("claims ~ area + fuel", exposure="exposure", penalty=gr.Penalty(alpha=0.01)),
        gr.MinimumBias("claims ~ area + fuel", exposure="exposure"),
        gr.AutoGLM("claims ~ area + density", exposure="exposure", cv=2, interactions=0),
    ],
)
def test_other_estimators_find_the_drivers_age(motor, model):
    book = motor.drop(columns=["policy_id", "loss", "premium"])
    table = model.fit(book).add1(book, interactions=True)
    assert table.term[0] == "band(driver_age, 8)"


def test_refusals(motor):
    model = gr.PoissonGLM("claims ~ area", exposure="exposure").fit(motor)
    for candidates, text in [
        (["fule"], "Did you mean 'fuel'"),
        (["fuel + region"], "one term"),
        (["smooth(density)"], "no score test"),
        ([3], "list of columns"),
    ]:
        with pytest.raises(ValueError, match=text):
            model.add1(motor, candidates=candidates)
    credibility = gr.BuhlmannStraub("region", exposure="exposure").fit(motor, motor.claims)
    with pytest.raises(ValueError, match="needs a formula's terms, but this BuhlmannStraub"):
        credibility.add1(motor, motor.claims)
    mixed = gr.FrequencySeverity(model, severity=DummyRegressor(), claims="claims")
    mixed.fit(motor, motor.loss)
    with pytest.warns(gr.RatingWarning, match="leaves out 'severity'"):
        assert mixed.add1(motor, motor.loss, candidates=["fuel"]).part.tolist() == ["frequency"]
