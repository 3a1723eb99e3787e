"""Leverage, Cook's distance and variance inflation, against R, statsmodels and definitions."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

import glmrate as gr


@pytest.fixture(scope="module")
def claimed():
    book = gr.datasets.simulate_motor(8_000)
    return book[book.claims > 0]


def test_influence_is_rs(portfolio, portfolio_path):
    path = portfolio_path("motorins").with_name("r_figures.json")
    r, book = json.loads(path.read_text())["influence_poisson"], portfolio("motorins")
    formula = "Claims ~ C(Kilometres) + C(Zone) + C(Bonus)"
    table = gr.PoissonGLM(formula, exposure="Insured").fit(book).influence(book)
    rows = table.iloc[np.array(r["rows"] + r["top_rows"]) - 1]
    assert_allclose(rows.leverage, r["leverage"] + r["top_leverage"], rtol=1e-6)
    assert_allclose(rows.cooks_distance, r["cooks"] + r["top_cooks"], rtol=1e-6)


def test_a_gammas_influence_is_statsmodels_whatever_its_errors(claimed):
    formula = "loss ~ area + bs(density, df=4) + fuel * vehicle_age"
    expected = gr.GammaGLM(formula, exposure="claims").fit(claimed).to_statsmodels(claimed)
    leverage = expected.get_hat_matrix_diag(observed=False)
    cooks = expected.resid_pearson**2 * leverage / (1 - leverage) ** 2
    table = (
        gr.GammaGLM(formula, exposure="claims", cov_type="robust").fit(claimed).influence(claimed)
    )
    assert table.index.equals(claimed.index)
    assert_allclose(table.leverage, leverage, rtol=1e-6)
    assert_allclose(table.cooks_distance, cooks / expected.scale / len(expected.params), rtol=1e-5)


@pytest.mark.parametrize("kind", ["ridge", "mixed"])
def test_with_shrinkage_leverage_is_how_far_a_row_moves_its_own_fit(claimed, kind):
    book = claimed.assign(y=np.log(claimed.loss))
    model = {
        "ridge": gr.GLM("y ~ region", family="gaussian", penalty=gr.Penalty(alpha=0.5)),
        "mixed": gr.GLMM(
            "y ~ fuel + (1 | region)", family="gaussian", variances=0.02, dispersion=0.8
        ),
    }[kind]
    leverage, before = model.fit(book).influence(book).leverage.iloc[0], model.predict(book)[0]
    moved = book.assign(y=book.y + (np.arange(len(book)) == 0))
    assert_allclose(model.fit(moved).predict(book)[0] - before, leverage, rtol=1e-4)


def test_a_row_without_exposure_has_no_influence_and_a_lone_row_no_distance():
    book = pd.DataFrame({"zone": list("AAAB"), "years": [1, 3, 0, 1], "claims": [1, 1, 0, 2]})
    model = gr.PoissonGLM("claims ~ zone", exposure="years").fit(book)
    table = model.influence(book)
    assert_allclose(table.leverage, [0.25, 0.75, 0, 1])
    assert np.isnan(table.cooks_distance[3])
    with pytest.raises(gr.DataError, match="not the training rows"):
        model.influence(book[:2])


def test_vif_of_a_number_is_the_classical_one_and_of_a_factor_ignores_its_base(claimed):
    model = gr.GLM("loss ~ area + log(density) + driver_age", family="gaussian")
    table = model.fit(claimed).vif().set_index("term")
    matrix = model.to_statsmodels(claimed).model.exog
    assert_allclose(
        table.gvif["log(density)"], variance_inflation_factor(matrix, -2 % matrix.shape[1])
    )
    r, k = np.corrcoef(matrix[:, 1:].T), table.df["area"]
    dets = [np.linalg.det(part) for part in (r[:k, :k], r[k:, k:], r)]
    assert_allclose(table.gvif["area"], dets[0] * dets[1] / dets[2])
    assert_allclose(model.set_params(base_levels="first").fit(claimed).vif().gvif, table.gvif)


def test_an_aliased_term_has_infinite_inflation(claimed):
    with pytest.warns(gr.RatingWarning):
        model = gr.GammaGLM("loss ~ area + twin").fit(claimed.assign(twin=claimed.area))
    assert model.vif().gvif.tolist() == [pytest.approx(1), np.inf]


def test_a_composite_has_each_part_and_others_are_refused():
    book = gr.datasets.simulate_motor(4_000)
    frequency = gr.PoissonGLM("area + fuel", exposure="exposure")
    model = gr.FrequencySeverity(frequency, severity=gr.GammaGLM("loss ~ fuel"), claims="claims")
    table = model.fit(book).influence(book)
    assert table[table.part == "severity"].index.equals(book.index[book.claims > 0])
    assert_allclose(table.groupby("part").leverage.sum(), [model.frequency_.n_parameters_, 3])
    assert model.vif().part.tolist() == ["frequency", "frequency", "severity"]
    bailey = gr.MinimumBias("claims ~ area", exposure="exposure").fit(book)
    with pytest.raises(ValueError, match="needs a fit by likelihood, but this MinimumBias"):
        bailey.influence(book)
    with pytest.raises(ValueError, match="is penalised"):
        gr.PoissonGLM("claims ~ fuse(area)", exposure="exposure").fit(book).vif()
