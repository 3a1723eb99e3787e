"""`simulate` against the spread of the process that made the data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmrate as gr

pytestmark = pytest.mark.filterwarnings("ignore:.*does not balance")
YEARS = {"exposure": "years"}


def losses(seed, n=40_000, sigma=1.0):
    """Lognormal claims on uneven exposure, and the true variance of each row's loss."""
    rng = np.random.default_rng(seed)
    zone, years = rng.integers(3, size=n), rng.uniform(0.01, 1, n)
    mean = years * (0.3 + 0.1 * zone)
    claims = rng.poisson(mean)
    sizes = rng.lognormal(0, sigma, claims.sum())
    loss = np.bincount(np.arange(n).repeat(claims), sizes, n)
    book = {"zone": np.array(list("ABC"))[zone], "years": years, "claims": claims, "loss": loss}
    book |= {"town": rng.integers(30, size=n), "policy": np.arange(n)}
    return pd.DataFrame(book), mean * np.exp(2 * sigma**2)


@cache
def sample(seed, n):
    rows = losses(seed, n, sigma=0.5)[0]
    return rows.assign(claimed=rows.claims > 0)


def split(family="gamma"):
    frequency = gr.PoissonGLM("claims ~ zone", **YEARS)
    return gr.FrequencySeverity(
        frequency, severity=gr.GLM("loss ~ 1", family=family), claims="claims"
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "model",
    [
        gr.TweedieGLM("loss ~ zone", power="mle", **YEARS),
        gr.TweedieGLM("loss ~ zone", power=1.8, **YEARS),
        gr.GLMM("loss ~ zone + (1 | town)", family=gr.Tweedie(1.5), **YEARS),
        gr.GEE("loss ~ zone", family=gr.Tweedie(1.5), group="town", **YEARS),
        gr.AutoGLM("loss ~ zone", family=gr.Tweedie(1.5), verbose=False, **YEARS),
        split(),
        split("lognormal"),
        split("inverse_gaussian"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_heavy_tailed_losses_get_their_true_spread(model, seed):
    book, variance = losses(seed)
    some = book.drop(columns="town" if isinstance(model, gr.GEE) else []).head(500)
    year = model.fit(book).simulate(some, n_trials=4000, random_state=0)
    assert year.std == pytest.approx(variance[:500].sum() ** 0.5, rel=0.12)


def test_french_losses_get_the_spread_of_their_errors(portfolio):
    loss = portfolio("freMTPL2sev").groupby("IDpol").ClaimAmount.sum()
    book = portfolio("freMTPL2freq").iloc[::6]
    book = book.assign(loss=book.IDpol.map(loss).fillna(0))
    seen = gr.TweedieGLM("loss ~ VehGas", exposure="Exposure", power="mle").fit(book)
    real = np.linalg.norm(book.loss - seen.predict(book))
    assert seen.simulate(book, n_trials=2000, random_state=0).std == pytest.approx(real, rel=0.1)
    asked = seen.set_params(power=seen.power_, dispersion="mle").fit(book)
    assert asked.simulate(book, n_trials=100, random_state=0).std < real / 2


def test_perils_that_strike_together_vary_together():
    rng = np.random.default_rng(0)
    both, own = rng.poisson(0.2, 5000), rng.poisson(0.1, (2, 5000))
    book = pd.DataFrame({"fire": both + own[0], "water": both + own[1]})
    model = gr.MultiPeril(gr.PoissonGLM("{peril} ~ 1"), perils=["fire", "water"]).fit(book)
    year = model.simulate(book, random_state=0)
    assert year.std == pytest.approx(np.sqrt(5000 * (4 * 0.2 + 2 * 0.1)), rel=0.05)
    assert not (year.totals % 1).any()


def test_counts_with_parameter_risk_are_the_poisson_gamma_forecast():
    model = gr.PoissonGLM("claims ~ 1", **YEARS).fit({"claims": [50], "years": [100]})
    for years in ([400], np.full(1000, 0.4)):
        year = model.simulate({"years": years}, parameter_risk=True, random_state=0)
        exact = stats.nbinom(50, 1 / 5)
        assert (year.mean, year.std) == pytest.approx((exact.mean(), exact.std()), rel=0.025)
        assert year.quantile(0.95) == pytest.approx(exact.ppf(0.95), rel=0.015)
        assert not (year.totals % 1).any()


@pytest.mark.parametrize(("hits", "trials"), [(10, [1] * 200), (97, [1] * 200), (60, [200])])
def test_successes_with_parameter_risk_are_the_beta_binomial_forecast(hits, trials):
    model = gr.BinomialGLM("y ~ 1", trials="n").fit({"y": [hits], "n": [100]})
    year = model.simulate({"n": trials}, parameter_risk=True, random_state=0)
    exact = stats.betabinom(200, hits, 100 - hits)
    assert (year.mean, year.std) == pytest.approx((exact.mean(), exact.std()), rel=0.03)
    assert year.totals.max() <= 200


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (gr.TweedieGLM("loss ~ zone", **YEARS), "loss"),
        (gr.GLM("loss ~ zone", family="gaussian", **YEARS), "loss"),
        (gr.NegativeBinomialGLM("claims ~ zone", theta=50.0, **YEARS), "claims"),
        (gr.BinomialGLM("claimed ~ zone", **YEARS), "claimed"),
        (split(), "loss"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_parameter_risk_is_the_error_of_forecasts_from_other_samples(model, y):
    errors, claimed = [], []
    for seed in range(70):
        past, future = sample(seed, 500), sample(1000 + seed, 1500)
        errors.append(future[y].sum() - model.fit(past).predict(future).sum())
        if seed < 5:
            year = model.simulate(future, n_trials=300, parameter_risk=True, random_state=seed)
            claimed.append(year.std)
    # Without parameter risk the spread would be half of this.
    assert np.mean(claimed) == pytest.approx(np.std(errors), rel=0.2)


@pytest.fixture(scope="module")
def towns():
    rng, n = np.random.default_rng(0), 6000
    town, make = rng.integers(200, size=n), rng.integers(20, size=n)
    rate = np.exp(rng.normal(0, 0.5, 200)[town] + rng.normal(0, 0.2, 20)[make])
    return pd.DataFrame({"town": town, "make": make, "years": 1.0, "claims": rng.poisson(rate)})


def test_group_effects_are_drawn_once_for_each_group(towns):
    model = gr.GLMM("claims ~ (1 | town)", **YEARS).fit(towns)

    def spread(town):
        year = model.simulate(
            {"town": town, "years": [1e5] * len(town)}, parameter_risk=True, random_state=0
        )
        return year.std / year.expected

    true = np.sqrt(np.expm1(0.5**2 + 0.2**2 / 30))
    assert spread([-1] * 25) == pytest.approx(true, rel=0.15)
    assert spread(list(range(-25, 0))) == pytest.approx(true * np.sqrt(1 / 25 + 1 / 200), rel=0.15)
    claims = towns.claims[towns.town == 0].sum()
    assert spread([0]) == pytest.approx((claims + 1 / 0.5**2) ** -0.5, rel=0.1)


@pytest.mark.parametrize("terms", ["(1 | town)", "(1 | region/town)", "(1 | town) + (1 | make)"])
def test_the_level_of_the_training_book_is_known_to_its_own_claims(towns, terms):
    """So parameter risk doubles the variance, however the terms share out the level."""
    book = towns.assign(region=towns.town % 10)
    model = gr.GLMM(f"claims ~ {terms}", **YEARS).fit(book)
    year = model.simulate(book, n_trials=4000, parameter_risk=True, random_state=0)
    assert year.std == pytest.approx(np.sqrt(2 * book.claims.sum()), rel=0.2)


def test_a_posterior_supplies_the_parameter_risk(towns):
    pytest.importorskip("arviz")
    book = towns[towns.town < 30]
    options = {"draws": 300, "tune": 200, "chains": 2, "random_state": 0}
    model = gr.BayesianGLM("claims ~ (1 | town)", variances=0.25, **options, **YEARS).fit(book)
    year = model.simulate(book, parameter_risk=True, random_state=0)
    assert year.std == pytest.approx(np.sqrt(2 * book.claims.sum()), rel=0.1)
    new = model.simulate({"town": [-1], "years": [1e5]}, parameter_risk=True, random_state=0)
    assert new.std / new.expected == pytest.approx(np.sqrt(np.expm1(0.25 * 31 / 30)), rel=0.08)


def test_a_level_without_claims_adds_no_endless_risk():
    book = {"zone": list("AB"), "years": [100, 1], "claims": [25, 0]}
    with pytest.warns(gr.RatingWarning, match="no claims"):
        model = gr.PoissonGLM("claims ~ zone", **YEARS).fit(book)
    year = model.simulate(book, parameter_risk=True, random_state=0)
    assert year.std == pytest.approx(50**0.5, rel=0.03)


def test_parameter_risk_is_refused_where_there_are_no_errors():
    book = losses(0, 2000)[0]
    model = gr.AutoGLM("claims ~ zone", verbose=False, **YEARS).fit(book)
    with pytest.raises(ValueError, match="AutoGLM gives its estimates no errors"):
        model.simulate(book, parameter_risk=True)
    with pytest.raises(ValueError, match="True or False"):
        model.simulate(book, parameter_risk="yes")


def error_over_process(model, book):
    with_it, without = (
        model.simulate(book, n_trials=3_000, parameter_risk=asked, random_state=0).std
        for asked in (True, False)
    )
    return with_it / without


@pytest.mark.parametrize("mixing", ["normal", "gamma"])
def test_thin_groups_leave_the_books_total_as_unsure_as_its_claims(mixing):
    """Under a flat prior, the expected total of a Poisson book is a gamma of its claims."""
    rng, policy = np.random.default_rng(0), np.arange(12_000) // 2
    book = {"policy": policy, "claims": rng.poisson(rng.lognormal(-3.5, 1.4, 6_000)[policy])}
    model = gr.GLMM("claims ~ (1 | policy)", mixing=mixing).fit(book)
    assert error_over_process(model, book) == pytest.approx(2**0.5, rel=0.08)


@pytest.mark.parametrize(("kind", "zone"), [(gr.PoissonGLM, "C(zone)"), (gr.GLMM, "(1 | zone)")])
def test_claims_on_short_exposures_do_not_swell_the_parameter_risk(kind, zone):
    rng, n = np.random.default_rng(0), 6_000
    book = pd.DataFrame({"years": np.where(np.arange(n) % 10, 1, 0.01), "zone": np.arange(n) % 7})
    book["claims"] = rng.poisson((0.1 + 0.03 * book.zone) * np.maximum(book.years, 0.2))
    model = kind(f"claims ~ {zone}", dispersion="pearson", **YEARS).fit(book)
    assert model.dispersion_ > 2  # as on French motor
    assert error_over_process(model, book) == pytest.approx(2**0.5, rel=0.08)


def test_a_lognormals_parameter_risk_is_the_error_of_a_mean():
    y = np.random.default_rng(0).lognormal(0, 1, 2_000)
    book = {"y": y}
    model = gr.GLM("y ~ 1", family="lognormal").fit(book)
    assert error_over_process(model, book) == pytest.approx(2**0.5, rel=0.08)
