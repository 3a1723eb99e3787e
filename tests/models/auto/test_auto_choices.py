"""What AutoGLM finds in books whose truth is known, and what it promises of any book."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import mean_poisson_deviance

import glmrate as gr

ALL = "age + value + zone + sporty + noise + colour + doors"
FOUR = "age + value + zone + sporty"


def auto(formula, **options):
    return gr.AutoGLM(formula, **{"exposure": "years", "verbose": False} | options)


def profile(model, column, values, **others):
    risk = {"age": 50, "value": 5.0, "zone": "A", "sporty": False} | others
    return model.predict_rate(pd.DataFrame(risk | {column: values}))


def error(model, book):
    return np.sqrt(np.mean(np.log(model.predict_rate(book) / book.truth) ** 2))


@pytest.fixture(scope="module")
def model(motor):
    return auto(f"claims ~ {ALL}").fit(motor)


@pytest.fixture(scope="module", params=range(4))
def seeded(request, simulated):
    book = simulated(seed=request.param)
    return book, auto(f"claims ~ {FOUR}", random_state=request.param).fit(book)


def test_a_step_is_found_at_its_edge(seeded):
    steps = np.diff(np.log(profile(seeded[1], "age", np.arange(18, 80))))
    assert 18 + np.argmin(steps) == 29
    assert np.abs(np.delete(steps, 29 - 18)).max() < 0.1
    young, old = profile(seeded[1], "age", [25, 50])
    assert np.log(young / old) == pytest.approx(0.6, abs=0.08)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("column", "edge", "within"), [("age", 43, 0), ("value", 3.37, 0.1)])
def test_a_step_is_found_where_no_round_number_lies(small, column, edge, within, seed):
    rate = np.where(small[column] < edge, 1, 3)
    book = small.assign(claims=np.random.default_rng(seed).poisson(rate * small.years))
    values = np.unique(book[column])
    rates = auto(f"claims ~ {column}").fit(book).predict_rate({column: values})
    assert values[1:][np.argmax(np.diff(rates))] == pytest.approx(edge, abs=within)
    errors = np.abs(rates / np.where(values < edge, 1, 3) - 1)
    assert np.quantile(errors, 0.95) < 0.1
    assert rates[[0, -1]] == pytest.approx([1, 3], rel=0.1)


def test_a_curve_is_followed_better_than_by_equal_bands(seeded):
    book, model = seeded
    formula = "claims ~ band(age, [30]) * sporty + zone + band(value, 12)"
    by_hand = gr.PoissonGLM(formula, exposure="years").fit(book)
    values = np.linspace(0.2, 9.8, 49)
    ours, theirs = (
        np.std(np.log(profile(fit, "value", values)) - 0.4 * np.sin(values / 2))
        for fit in (model, by_hand)
    )
    assert ours < min(theirs, 0.04)
    assert "value" not in model.zigzags_


def test_levels_that_are_alike_are_priced_alike(model):
    rates = profile(model, "zone", list("ABCDEF"))
    assert_allclose(np.log(rates / rates[0]), [0, 0, 0.4, 0.4, -0.4, 0], atol=0.07)


def test_the_interaction_is_found_and_no_other(model):
    assert model.interactions_ == [("age", "sporty")]
    plain, sporty = (profile(model, "age", [25, 50], sporty=flag) for flag in (False, True))
    assert np.log(sporty / plain) == pytest.approx([0.7, 0], abs=0.1)


def test_noise_is_left_out_and_is_not_needed_to_price(model, motor):
    assert set(model.left_out_) == {"noise", "colour", "doors"}
    assert not any(name in model.formula_ for name in model.left_out_)
    assert_array_equal(model.predict(motor.drop(columns=[*model.left_out_])), model.predict(motor))


def test_an_array_may_have_gaps_in_a_column_that_was_left_out(small):
    X = small[["age", "noise"]].to_numpy()
    model = auto(None, exposure=None).fit(X, small.claims)
    gaps = np.column_stack([X[:, 0], np.where(small.sporty, np.nan, np.inf)])
    assert_array_equal(model.predict(gaps), model.predict(X))
    with pytest.raises(ValueError, match="inf"):
        model.predict(np.array([[np.inf, 0.0]]))


def test_a_book_of_pure_noise_gets_one_rate(small):
    model = auto("claims ~ noise + colour + doors").fit(small)
    assert (model.formula_, model.n_cells_, len(model.ranking())) == ("claims ~ 1", 0, 0)
    assert_allclose(model.to_plan().predict_rate(small), small.claims.sum() / small.years.sum())
    assert "no gain" in model.summary()


def test_an_interaction_with_no_one_way_effect_is_found():
    rng = np.random.default_rng(5)
    book = pd.DataFrame(rng.uniform(-1, 1, (10_000, 3)), columns=list("abc")).assign(years=1)
    book["claims"] = rng.poisson(np.exp(0.4 * np.sign(book.a * book.b) - 1))
    assert auto("claims ~ .").fit(book).interactions_ == [("a", "b")]


def test_interactions_is_a_limit(simulated):
    book = simulated(15_000)
    rate = book.truth * np.exp(0.5 * ((book.zone == "A") & (book.value > 5)))
    book["claims"] = np.random.default_rng(0).poisson(3 * rate * book.years)
    found = [auto(f"claims ~ {FOUR}", interactions=k).fit(book).interactions_ for k in (0, 1, 10)]
    assert found == [[], [("age", "sporty")], [("age", "sporty"), ("value", "zone")]]


def test_the_ranking_is_in_order_and_counts_the_plans_cells(model):
    ranking, tables = model.ranking(), model.to_plan().tables
    assert ranking.term[0] == "age"
    assert ranking.deviance_saved.is_monotonic_decreasing
    assert ranking.share.sum() == pytest.approx(1)
    assert ranking.cells.tolist() == [len(tables[name]) for name in ranking.table]
    assert model.n_cells_ == len(model.relativities()) < 80


@pytest.mark.parametrize(
    ("response", "family", "scale"),
    [
        ("claims", "poisson", 1),
        ("amount", "gamma", 1),
        ("loss", gr.Tweedie(1.4), 100),
        ("loss", gr.Tweedie("mle"), 100),
        ("claimed", "binomial", 1),
    ],
)
def test_each_family_nears_the_truth_balances_and_exports(motor, response, family, scale):
    book = motor.head(20_000).assign(truth=motor.truth * scale)
    model = auto(f"{response} ~ {FOUR}", family=family).fit(book)
    assert error(model, book) < 0.11  # one rate for all is 0.55 away
    assert model.predict(book).sum() == pytest.approx(book[response].sum(), rel=1e-12)
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-12)
    assert 1 - model.deviance_ / model.null_deviance_ == pytest.approx(model.score(book))
    by_hand = gr.GLM(model.formula_, family=family, exposure="years").fit(book)
    assert error(by_hand, book) < 0.13
    if family != "binomial":  # Pearson's statistic about the true rates
        squares = (book[response] - book.truth * book.years) ** 2 / book.years
        true = (squares / book.truth**model.power_).mean()
        assert model.dispersion_ == pytest.approx(true, rel=0.05)
    if family == gr.Tweedie("mle"):  # gamma claims of shape 2 give (2 + 2) / (2 + 1)
        assert model.power_ == pytest.approx(4 / 3, abs=0.06)


def test_successes_in_trials_are_fitted_on_the_logit_scale(small):
    chance = small.truth / (1 + small.truth)
    book = small.assign(quotes=20, sold=np.random.default_rng(0).binomial(20, chance), truth=chance)
    model = auto(f"sold ~ {FOUR}", family="binomial", exposure=None, trials="quotes").fit(book)
    assert error(model, book) < 0.04
    assert model.predict(book).sum() == pytest.approx(book.sold.sum(), rel=1e-12)
    assert model.relativities().attrs["scale"] == "odds ratio"
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-12)


def test_the_fit_is_the_same_for_any_threads_or_order_of_rows(model, motor):
    one = auto(f"claims ~ {ALL}", n_jobs=1).fit(motor)
    three = auto(f"claims ~ {ALL}", n_jobs=3).fit(motor.sample(frac=1, random_state=0))
    assert_array_equal(one.predict(motor), model.predict(motor))
    assert_allclose(three.predict(motor), model.predict(motor), rtol=1e-9)


def test_the_units_of_money_and_of_weights_do_not_matter(small):
    model = auto(f"loss ~ {FOUR}", family=gr.Tweedie(1.5))
    prices = model.fit(small).predict(small)
    model.fit(small.assign(loss=small.loss * 2.0**40), sample_weight=2.0**-30)
    assert_allclose(model.predict(small), prices * 2.0**40, rtol=1e-4)


def test_copies_of_a_policy_do_not_make_noise_look_real(small):
    """Split over folds, a policy's copies would vouch for each other."""
    book = pd.concat([small.head(2_000).assign(policy=range(2_000))] * 3)
    noise = "claims ~ noise + colour"
    assert auto(noise).fit(book).n_cells_ == 0
    book = pd.concat([book, book])
    assert auto(noise).fit(book).n_cells_ > 20  # too many to a risk to be taken for one policy
    assert auto(noise, cv_group="policy").fit(book).n_cells_ == 0


def test_a_lone_factor_is_not_held_out_level_by_level(small):
    assert auto("claims ~ zone").fit(small).n_cells_ >= 3


@pytest.mark.parametrize("seed", range(3))
def test_monotone_holds_exactly_for_every_risk(simulated, seed):
    book, rng = simulated(8_000, seed), np.random.default_rng(seed)
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    book["grade"] = pd.Categorical.from_codes(rng.integers(3, size=len(book)), dtype=grades)
    # Both effects run against the constraint in one part of the book.
    slope = np.where(book.zone.isin(["A", "B"]), -0.08, 0.15) * (book.value - 5)
    slope += book.grade.cat.codes * (book.value - 3) / 8
    book["claims"] = rng.poisson(4 * book.truth * np.exp(slope) * book.years)
    order = {"value": "increasing", "grade": "increasing", "age": "decreasing"}
    model = auto(f"claims ~ {FOUR} + grade", monotone=order, unseen="mean").fit(book)
    assert {("value", "zone"), ("value", "grade")} <= {*model.interactions_}
    axes = {
        "value": np.arange(-1, 11, 0.04),
        "grade": list(grades.categories),
        "age": [18, 22, 26, 29, 30, 35, 50, 65, 79],
        "zone": [*"ABCDEF", "new"],
        "sporty": [False, True],
    }
    risks = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    for pricer in (model, model.to_plan()):
        with pytest.warns(gr.RatingWarning, match="'new'"):
            rates = pricer.predict_rate(risks).reshape([len(axis) for axis in axes.values()])
        assert np.diff(rates, axis=0).min() >= 0
        assert np.diff(rates, axis=1).min() >= 0
        assert np.diff(rates, axis=2).max() <= 0
        assert (rates[-1] / rates[0]).max() > 2
    by_hand = gr.PoissonGLM(model.formula_, exposure="years").fit(book)
    rates = by_hand.predict_rate(risks.query("zone != 'new'"))
    rates = rates.reshape([len(axis) - (name == "zone") for name, axis in axes.items()])
    assert min(np.diff(rates, axis=0).min(), np.diff(rates, axis=1).min()) >= 0
    assert np.diff(rates, axis=2).max() <= 0
    assert (rates[-1] / rates[0]).max() > 1.5


def test_monotone_against_the_data_leaves_the_variable_flat(small):
    model = auto("claims ~ age + zone", monotone={"age": "increasing"}).fit(small)
    assert "age" in model.left_out_


def test_monotone_orders_a_factors_numbers_by_value(small):
    book = small.assign(group=(100 - small.age // 10 * 13).astype(str))
    model = auto("claims ~ group", monotone={"group": "increasing"}).fit(book)
    rates = model.predict_rate({"group": sorted(set(book.group), key=int)})
    assert np.diff(rates).min() >= 0
    assert rates[-1] > 1.5 * rates[0]


def test_it_beats_the_published_glm_on_french_policies(portfolio):
    """The GLM is that of Noll, Salzmann and Wüthrich (2018), here on a tenth of the book."""
    book = portfolio("freMTPL2freq").drop(columns="IDpol").sample(140_000, random_state=0)
    book = book.assign(ClaimNb=book.ClaimNb.clip(upper=4), Exposure=book.Exposure.clip(upper=1))
    train, test = book.iloc[:70_000], book.iloc[70_000:]
    published = gr.PoissonGLM(
        "ClaimNb ~ Area + C(minimum(VehPower, 9)) + band(VehAge, [1, 11]) + VehBrand + VehGas"
        " + band(DrivAge, [21, 26, 31, 41, 51, 71]) + minimum(BonusMalus, 150) + log(Density)"
        " + Region",
        exposure="Exposure",
    )
    ours, theirs = (
        100 * mean_poisson_deviance(test.ClaimNb, model.fit(train).predict(test))
        for model in (auto("ClaimNb ~ .", exposure="Exposure"), published)
    )
    assert ours < theirs - 0.4
