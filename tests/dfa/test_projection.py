import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmrate as gr
from glmrate import dfa


def table(name):
    return gr.datasets.load_table(f"walling_dfa/{name}")


_, INTERCEPT, SLOPE, NOISE = table("regressions").iloc[0, 1:5]
ECONOMY = dfa.Economy(
    short_rate=0.05,
    mean_rate=0.06,
    reversion=0.25,
    volatility=0.014,
    price_intercept=INTERCEPT / 100,
    price_slope=SLOPE,
    price_volatility=NOISE / 100,
    claim_inflation=0.04,
    claim_spread=0.02,
)
BOOK = dfa.Book(table("toy_book"))
COMPANY = dfa.Company(
    assets=6e6,
    unpaid=[1.6e6, 6e5],
    pattern=[0.5, 0.3, 0.2],
    pattern_inflation=0.04,
    variable_expense=0.2,
    fixed_expense=4e5,
    tax_rate=0.35,
)
STRATEGY = dfa.Strategy(
    inflation=0.5, market=0.5, cap=0.03, lag=0.25, last_change=0.02, growth=0.05, retention=0.85
)
COVER = {"retention": 5e5, "limit": 2e6, "reinsurance_rate": 0.03}
STORMS = dfa.Catastrophes(frequency=0.4, severity=stats.lomax(2, scale=1e6), **COVER)


def project(book=BOOK, **given):
    usual = {"company": COMPANY, "economy": ECONOMY, "strategy": STRATEGY, "n_trials": 500}
    usual |= {"cycle": dfa.Cycle(table("toy_cycle")), "catastrophes": STORMS, "random_state": 0}
    return dfa.project(book, **usual | given)


def in_the_scenario(**given):
    years = table("toy_scenario")
    paths = ECONOMY._follow(years[["z_rate"]].to_numpy().T, years[["z_prices"]].to_numpy().T)
    return project(
        economy=dfa.Economy.from_paths(**paths, last_claim_inflation=0.04),
        cycle=dfa.Cycle(table("toy_cycle"), path=years["phase"]),
        catastrophes=dfa.Catastrophes(events=years["catastrophe"], **COVER),
        **given,
    )


def test_the_worked_company():
    projection = in_the_scenario(losses="mean", n_trials=1)
    found = projection.statements.join(projection.exposure.add_suffix("_exposure"), on="year")
    expected = table("toy_expected_computed")
    assert_allclose(found[expected.columns], expected, rtol=1e-8)
    assert found["phase"].tolist() == table("toy_scenario")["phase"].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_the_draws_have_the_known_moments(seed):
    n = 10_000
    losses = in_the_scenario(n_trials=n, years=1, random_state=seed)["losses"][1]
    rate = ECONOMY.simulate(n_trials=n, random_state=seed).query("year == 5")["short_rate"]
    for values, mean, sd in ((losses, 3_676_163, 317_616), (rate, 0.057627, 0.020561)):
        assert values.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(n))
        assert values.std() == pytest.approx(sd, abs=4 * sd / np.sqrt(2 * n))
    storms = dfa.Catastrophes(
        frequency=2, severity=stats.expon(scale=100), retention=100, limit=np.inf
    )
    projection = project(n_trials=n, losses="mean", catastrophes=storms, random_state=seed)
    assert projection["net_catastrophe"].mean(axis=None) == pytest.approx(
        200 * (1 - np.exp(-1)), abs=2
    )
    phases = projection.statements.pivot(index="trial", columns="year", values="phase")
    for year in (1, 5):
        shares = phases[year].value_counts(normalize=True)[table("toy_cycle")["phase"]]
        assert_allclose(shares, [0.2632, 0.2105, 0.3509, 0.1754], atol=0.02)
    assert set(phases.loc[phases[1] == "mature_hard", 2]) == {"mature_hard", "immature_soft"}


def test_the_five_printed_rate_changes():
    methods = [{"inflation": 1}, {"market": 1}, {"indicated": 1}]
    methods += [{"inflation": 0.5, "market": 0.5}, {"market": 0.5, "indicated": 0.5}]
    flat = {"short_rate": 0, "prices": 0, "claim_inflation": 0}
    # A loss ratio of 0.75, once it is trended by 6%.
    book = dfa.Book(table("toy_book").assign(rate=106 / 0.75, frequency=1, severity=100))
    for weights, change in zip(methods, table("expected_rate_methods")["computed"], strict=True):
        found = project(
            book,
            strategy=dfa.Strategy(**weights, permissible=0.75, investment_offset=0.05, growth=0.1),
            economy=dfa.Economy.from_paths(**flat, last_claim_inflation=0.06),
            cycle=dfa.Cycle(table("toy_cycle"), path=["mature_soft"]),
            years=1,
            n_trials=1,
        )
        assert found["rate_change"].loc[0, 1] == pytest.approx(change)


def test_indicated_rates_settle_at_the_permissible_loss_ratio_despite_a_lag():
    steady = {"short_rate": 0.03, "prices": 0.02, "claim_inflation": 0.05}
    mean = (
        project(
            strategy=dfa.Strategy(indicated=1, permissible=0.6, lag=0.5),
            economy=dfa.Economy.from_paths(**steady, last_claim_inflation=0.05),
            cycle=None,
            losses="mean",
            years=6,
        )
        .mean()
        .T
    )
    assert mean.loc["rate_change", 6] == pytest.approx(0.05, abs=1e-3)
    assert mean.loc["losses", 6] / mean.loc["premium", 6] == pytest.approx(0.6 * 1.025, rel=1e-3)


@pytest.mark.parametrize("rule", [{}, {"surplus_to_reserves": 0.5}, {"surplus_to_premium": 0.3}])
def test_the_accounts_balance_in_every_trial_and_year(rule):
    p = project(company=replace(COMPANY, **rule), years=8)
    assert_allclose(p["surplus"], p["assets"] - p["reserves"], atol=1e-6)
    opening = p["surplus"].shift(axis=1, fill_value=3.8e6)
    assert_allclose(p["surplus"], opening + p["income"] - p["tax"] - p["dividend"], atol=1e-6)
    assert (p["income"] < 0).any(axis=None)
    for name, ratio in rule.items():
        assert_allclose(p["surplus"], ratio * p[name.removeprefix("surplus_to_")])
    if not rule:
        assert p.ruin_probability == (p["surplus"] < 0).any(axis=1).mean()
    assert 0 < p.ruin_probability < 1
    assert p.ruin()["probability"].is_monotonic_increasing


def test_a_seed_repeats_a_projection_and_gives_two_strategies_the_same_luck():
    first = project()
    pd.testing.assert_frame_equal(first.statements, project().statements)
    assert not first["surplus"].equals(project(random_state=1)["surplus"])
    other = project(strategy=replace(STRATEGY, cap=0.1, growth=0.1))
    for item in ("short_rate", "prices", "net_catastrophe"):
        assert_array_equal(first[item], other[item])
    assert first["losses"][5].corr(other["losses"][5]) > 0.99
    assert_array_equal(first["losses"], project(catastrophes=None)["losses"])


def test_a_billion_claims_are_drawn_as_easily_as_a_few():
    book = dfa.Book(table("toy_book").assign(exposure=[3e9, 12e9]))
    drawn, mean = (project(book, losses=how, n_trials=50) for how in ("random", "mean"))
    assert 1e-5 < (drawn["losses"] / mean["losses"]).std(axis=1).mean() < 2e-4


def test_an_economy_is_fitted_as_the_printed_regression_and_recovers_its_parameters():
    history = table("history") / 100
    found = dfa.Economy.fit(history["short_rate"], history["unemployment_shifted"], claim_spread=0)
    line = [found.parameters[f"price_{name}"] for name in ("intercept", "slope", "volatility")]
    printed = table("regressions").loc[1, ["intercept", "slope", "residual_sd"]].astype(float)
    assert_allclose(line, printed / [100, 1, 100], atol=1e-8)
    for seed in range(3):
        path = ECONOMY.simulate(years=10_000, n_trials=1, random_state=seed)
        found = dfa.Economy.fit(path["short_rate"], path["prices"], claim_spread=0.02).parameters
        for name in set(found) - {"short_rate", "claim_inflation"}:
            assert found[name] == pytest.approx(ECONOMY.parameters[name], rel=0.1)


@pytest.fixture(scope="module")
def motor():
    book = gr.datasets.simulate_motor(30_000)
    parts = gr.PoissonGLM("area", exposure="exposure"), gr.GammaGLM("loss ~ vehicle_group")
    return book, gr.FrequencySeverity(parts[0], severity=parts[1], claims="claims").fit(book)


def test_a_book_from_a_model_has_its_losses_and_the_spread_of_its_simulation(motor):
    policies, model = motor
    book = dfa.Book.from_model(model, policies, premium="premium", by="fuel")
    assert book.loss_ratio == pytest.approx(
        model.predict(policies).sum() / policies["premium"].sum()
    )
    assert book.segments["exposure"].sum() == pytest.approx(policies["exposure"].sum())
    flat = dfa.Economy.from_paths(short_rate=0, prices=0, claim_inflation=0, last_claim_inflation=0)
    still = {"economy": flat, "strategy": dfa.Strategy(changes=[0]), "cycle": None, "years": 1}
    losses = project(book, n_trials=4000, **still)["losses"][1]
    year = model.simulate(policies, n_trials=4000, random_state=0)
    assert_allclose([losses.mean(), losses.std()], [year.expected, year.std], rtol=0.06)
    priced = dfa.Book.from_model(model, policies, premium=model.to_plan())
    assert priced.loss_ratio == pytest.approx(1)


def test_a_lognormal_books_claims_vary_as_the_real_ones_do():
    claims = {"n": np.ones(5000), "loss": np.random.default_rng(0).gamma(0.5, 1000, 5000)}
    severity = gr.GLM("loss ~ 1", family="lognormal")
    model = gr.FrequencySeverity(gr.PoissonGLM("1"), severity=severity, claims="n").fit(claims)
    found = dfa.Book.from_model(model, claims).segments["severity_cv"].item()
    assert found == pytest.approx(stats.variation(claims["loss"]), rel=0.01)


def test_a_book_needs_rates_counts_and_uncapped_sizes(motor):
    policies, model = motor
    with pytest.raises(gr.DataError, match="no rates"):
        project(dfa.Book.from_model(model, policies))
    with pytest.raises(gr.DataError, match="which a PoissonGLM lacks"):
        dfa.Book.from_model(model.frequency_, policies)
    capped = replace(model, cap=5000).fit(policies)
    with pytest.warns(gr.RatingWarning, match="ruin will look rarer"):
        dfa.Book.from_model(capped, policies)
    given = dfa.Book.from_model(capped, policies, severity_cv=3)
    assert given.segments["severity_cv"].tolist() == [3]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: replace(COMPANY, pattern=[0.5, 0.8, 1]), "add up to 2.3. Give each year's own"),
        (lambda: replace(COMPANY, tax_rate=35), "a fraction"),
        (lambda: dfa.Cycle(table("toy_cycle").replace(0.7, 0.6)), "'mature_soft' must add up to 1"),
        (lambda: dfa.Cycle(table("toy_cycle").drop(columns="to_mature_soft")), "to_mature_soft"),
        (lambda: dfa.Cycle(table("toy_cycle"), start="hard"), "start has 'hard'"),
        (lambda: dfa.Strategy(inflation=0.5), "must add up to 1"),
        (lambda: dfa.Strategy(indicated=1), "permissible"),
        (lambda: dfa.Book(table("toy_book").assign(segment="a")), "one row for each segment"),
        (lambda: dfa.Economy(**ECONOMY.parameters | {"mean_rate": 6}), "0.05 for 5%"),
        (lambda: dfa.Economy.fit([0.01, 0.02, 0.04, 0.08], [0] * 4, claim_spread=0), "not revert"),
        (lambda: dfa.Catastrophes(events=[1], retention=5), "needs a limit"),
        (lambda: project(cycle=None), "needs a cycle"),
        (lambda: project(strategy=dfa.Strategy(changes=[0.1])), "5 or more years"),
        (lambda: project(dfa.Book(table("toy_book")[:1])), "'new' and 'renewal'"),
        (lambda: project(table("toy_book")), "must be a gr.dfa.Book"),
        (lambda: project(n_trials=1)["surplas"], "Did you mean 'surplus'"),
    ],
)
def test_bad_assumptions_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_the_fan_shows_the_quantiles_of_a_pickled_projection():
    import matplotlib.pyplot as plt

    inputs = {"company": COMPANY, "economy": ECONOMY, "strategy": STRATEGY, "catastrophes": STORMS}
    projection = pickle.loads(pickle.dumps(project(**pickle.loads(pickle.dumps(inputs)))))
    ax = gr.plot.fan(projection)
    assert_allclose(ax.lines[0].get_ydata(), [3.8e6, *project()["surplus"].median()])
    lowest = ax.collections[-1].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx(projection["surplus"][5].quantile(0.01))
    both = gr.plot.fan({"$a$": projection, "_b": projection}, "premium")
    assert [text.get_text() for text in both.get_legend().get_texts()] == ["$a$", "_b"]
    plt.close("all")


def test_the_printed_dividend_and_residual_market_steps_reach_the_statements():
    past = {"premium": [24e5, 30e5], "phase": ["mature_soft", "immature_hard"]}
    dividends = dfa.PolicyholderDividends(
        table("dividend_plans"),
        table("dividend_payouts"),
        history=past | {"loss_ratio": [0.56, 0.54]},
    )
    market = dfa.ResidualMarket(
        {"mature_hard": [0.05, 0.065, 0.07], "mature_soft": [0.01, 0.008, 0.006]},
        later={"mature_hard": 0.003, "mature_soft": -0.002},
        towards={"immature_soft": "mature_soft", "immature_hard": "mature_hard"},
        years=3,
        history=["mature_hard"] * 3,
    )
    assert dividends.ratio == pytest.approx(0.051)
    assert_allclose(market.charges(["mature_hard"] * 2), [0.073, 0.076])
    path = ["immature_soft"] * 4 + ["mature_soft"] * 7 + ["immature_hard"]
    steps = [5, 3, 1, 1, 1, 0.8, 0.6, 0.4, 0.2, 0, 0, 5 / 3]
    assert_allclose(100 * market.charges(path), steps, atol=1e-12)

    book = dfa.Book(table("toy_book").eval("rate = 1.5 * rate"))
    plain, p = (
        project(book),
        project(book, policyholder_dividends=dividends, residual_market=market),
    )
    charges = p["policyholder_dividends"] + p["residual_market"]
    assert_allclose(p["expenses"], plain["expenses"] + charges)
    assert_allclose(p["surplus"].diff(axis=1)[5], (p["income"] - p["tax"])[5])
    trial = p.statements.query("trial == 3").eval("loss_ratio = losses / premium")
    assert_allclose(trial["residual_market"] / trial["premium"], market.charges(trial["phase"]))
    then = dfa.PolicyholderDividends(
        table("dividend_plans"), table("dividend_payouts"), history=trial[1:3]
    )
    paid = (trial["policyholder_dividends"] / trial["premium"]).to_numpy()
    assert then.ratio > 0.05
    assert_allclose(paid[[0, 3]], [0.051, then.ratio])
    with pytest.raises(gr.DataError, match="need a cycle"):
        project(cycle=None, strategy=dfa.Strategy(inflation=1), residual_market=market)
