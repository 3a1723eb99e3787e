"""The GLMM as a part of the composite models."""

import pytest
from numpy.testing import assert_allclose

import glmrate as gr

RIGHT = "fuel + (1 | region)"


@pytest.fixture(scope="module")
def book():
    return gr.datasets.simulate_motor(20_000)


def test_frequency_times_severity(book):
    frequency = gr.GLMM(RIGHT, exposure="exposure")
    severity = gr.GLMM("fuel + (1 | vehicle_group)", family="gamma")
    model = gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(book, book.loss)
    claims, quotes = book[book.claims > 0], book[:50].assign(region="new")
    frequency.fit(book, book.claims)
    severity.set_params(exposure="claims").fit(claims, claims.loss)
    assert_allclose(
        model.predict(quotes), frequency.predict(quotes) * severity.predict_rate(quotes)
    )


def test_perils_add_up(book):
    part = gr.GLMM(RIGHT, family=gr.Tweedie(1.5), exposure="exposure")
    losses = book[[]].assign(small=book.loss.clip(upper=1000), large=(book.loss - 1000).clip(0))
    expected = sum(part.fit(book, losses[peril]).predict(book) for peril in losses)
    assert_allclose(gr.MultiPeril(part).fit(book, losses).predict(book), expected)
