import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmrate as gr


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 200
    x, years = rng.integers(40, size=n) / 40, rng.uniform(0.5, 2, n)
    claims = rng.poisson(years * np.exp(x - 1) * rng.gamma(1, 1, n))
    return pd.DataFrame(
        {
            "x": x,
            "years": years,
            "claims": claims,
            "claimed": claims > 0,
            "loss": rng.gamma(2 * claims, 50),
            "cost": rng.gamma(4 * years, np.exp(x)),
        }
    )


# Each draws y about a mean, and gives its variance.
PROCESSES = [
    ({"family": "poisson"}, lambda r, m, e: (r.poisson(m), m)),
    ({"dispersion": "pearson"}, lambda r, m, e: (3 * r.poisson(m / 3), 3 * m)),
    ({"family": "gamma"}, lambda r, m, e: (r.gamma(4 * e, m / e / 4), m**2 / e / 4)),
    ({"family": "gaussian"}, lambda r, m, e: (r.normal(m, e**0.5), e)),
    ({"family": "inverse_gaussian"}, lambda r, m, e: (r.wald(m, 5 * e**2), m**3 / e**2 / 5)),
    ({"family": gr.Tweedie(1.4)}, lambda r, m, e: (r.gamma(2 * r.poisson(m), 0.5), 1.5 * m)),
    ({"family": "negative_binomial"}, lambda r, m, e: (r.poisson(r.gamma(2, m / 2)), m + m**2 / 2)),
    ({"family": "binomial"}, lambda r, m, e: (r.poisson(m) > 0, np.exp(-m) * -np.expm1(-m))),
    ({"family": "lognormal"}, lambda r, m, e: (m * r.lognormal(-0.125, 0.5, len(m)), m**2 * 0.284)),
]


@pytest.mark.parametrize(("options", "process"), PROCESSES)
def test_totals_have_the_spread_of_the_process_behind_the_data(options, process):
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"x": rng.integers(40, size=n) / 40, "years": rng.uniform(0.5, 2, n)})
    years = rows.years.to_numpy()
    y, variance = process(rng, years * np.exp(rows.x.to_numpy() - 1), years)
    model = gr.GLM("x", exposure="years", **{"family": "poisson"} | options).fit(rows, y)
    book = pd.concat([rows.head(200), rows.head(1).assign(years=0.0)])
    result, std = model.simulate(book, random_state=0), np.sqrt(variance[:200].sum())
    assert result.expected == pytest.approx(model.predict(book).sum())
    assert abs(result.mean - result.expected) < 3.5 * std / 100
    assert result.std == pytest.approx(std, rel=0.05)
    assert not model.simulate(book.tail(1), n_trials=5).totals.any()
    for risk in (False, True):
        assert not model.simulate(book.head(0), n_trials=5, parameter_risk=risk).totals.any()


def test_a_thousand_claims_have_aratas_bounds():
    """Arata (1981), claims of one size. The bounds are those of the Poisson distribution."""
    model = gr.PoissonGLM("claims ~ 1", exposure="years").fit({"claims": [1], "years": [10]})
    result = model.simulate({"years": [4000, 6000]}, n_trials=200_000, random_state=0)
    computed = {0.99: (-8.1, 8.2), 0.95: (-6.2, 6.2), 0.9: (-5.2, 5.2), 0.8: (-4.0, 4.1)}
    for probability, percent in computed.items():
        assert_allclose(100 * np.array(result.bounds(probability)), percent, atol=0.11)


def test_quantiles_and_tail_means_are_those_of_the_gamma_distribution():
    model = gr.GammaGLM("loss ~ 1", exposure="claims", dispersion=2.0)
    model.fit({"loss": [100, 900, 200], "claims": [1, 3, 1]})
    table = model.simulate({"claims": [4, 6]}, n_trials=100_000, random_state=0).table()
    exact = stats.gamma(5, scale=480)
    quantile, chance = exact.ppf(table.probability), table.probability
    assert_allclose(
        table.tail_mean, 2400 * stats.gamma(6, scale=480).sf(quantile) / (1 - chance), 0.02
    )
    error = np.sqrt(chance * (1 - chance) / 100_000) / exact.pdf(quantile)
    assert (abs(table["quantile"] - quantile) < 3.5 * error).all()
    assert_allclose(table.std_error, error, rtol=0.3)


def test_a_tweedie_has_its_chance_of_no_loss(rows):
    model = gr.TweedieGLM("loss ~ x", exposure="years").fit(rows)
    few = rows.head(2)
    claims = (few.years * model.predict_rate(few) ** 0.5).sum() / (0.5 * model.dispersion_)
    totals = model.simulate(few, n_trials=50_000, random_state=0).totals
    assert (totals == 0).mean() == pytest.approx(np.exp(-claims), abs=0.007)


def test_weighted_averages_simulate_as_their_totals(rows):
    by_total = gr.TweedieGLM("loss ~ x", exposure="years").fit(rows)
    by_average = gr.TweedieGLM("I(loss / years) ~ x", weights="years").fit(rows)
    a, b = (m.simulate(rows, random_state=0) for m in (by_total, by_average))
    assert b.expected == pytest.approx(a.expected)
    assert b.std == pytest.approx(a.std, rel=0.03)


def test_a_seed_repeats_the_totals_after_saving(rows, tmp_path):
    model = gr.TweedieGLM("loss ~ x", exposure="years").fit(rows)
    gr.save(model, tmp_path / "model.json")
    first, again, other = (
        m.simulate(rows, n_trials=50, random_state=seed).totals
        for m, seed in [(model, 1), (gr.load(tmp_path / "model.json"), 1), (model, 2)]
    )
    assert_array_equal(first, again)
    assert (first != other).all()


def test_tied_trials_count_in_part_and_thin_tails_have_no_error():
    result = gr.Simulation(np.array([0.0] * 9 + [100]), 10.0)
    assert (result.quantile(0.8), result.tail_mean(0.8)) == (0, pytest.approx(50))
    assert np.isnan(result.table([0.99]).std_error[0])
    assert "10 trials" in repr(result)


def test_what_cannot_be_simulated_is_refused(rows):
    model = gr.PoissonGLM("claims ~ x", exposure="years").fit(rows)
    with pytest.raises(ValueError, match="n_trials"):
        model.simulate(rows, n_trials=1e4)
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.simulate(rows, n_trials=10).quantile(99)
    with pytest.raises(ValueError, match="Tweedie power between"):
        gr.TweedieGLM("cost ~ x", power=2.5).fit(rows).simulate(rows)
    with pytest.raises(gr.DataError, match="whole number of trials"):
        gr.BinomialGLM("claimed ~ x", weights="years").fit(rows).simulate(rows)
    with pytest.raises(gr.DataError, match="how much its rows vary"):
        gr.GammaGLM("cost ~ 1").fit(rows.head(1)).simulate(rows)
    line = gr.GammaGLM("cost ~ x", link="identity").fit(rows)
    with pytest.warns(gr.RatingWarning), pytest.raises(gr.DataError, match="position 1"):
        line.simulate({"x": [0, -50]})
