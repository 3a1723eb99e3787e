"""The group lasso, by the conditions that only its optimum meets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

TERMS = ["zone", "noise", "many", "x"]
FORMULA = "claims ~ " + " + ".join(TERMS)


def simulated(seed, n=4_000):
    rng = np.random.default_rng(seed)
    book = pd.DataFrame({"zone": rng.choice(list("ABC"), n), "x": rng.normal(0, 3, n)})
    book["noise"], book["many"] = rng.choice(list("pqrst"), n), rng.integers(320, size=n)
    rate = np.exp(0.5 * (book.zone == "A") + 0.05 * book.x)
    return book.assign(claims=rng.poisson(rate), many=book.many.astype(str) + "a")


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(0.05, 0), (0.012, 1), (0.004, 0.5), (1e-5, 1)])
def test_the_fit_meets_the_conditions_of_the_optimum(alpha, l1_ratio, standardize):
    book, share = simulated(0), l1_ratio or 1
    penalty = gr.Penalty(alpha, l1_ratio=l1_ratio, by_term=True, standardize=standardize)
    model = gr.PoissonGLM(FORMULA, penalty=penalty).fit(book)
    errors = (book.claims - model.predict(book)).to_numpy() / len(book)
    for term, own in model.coef_table()[1:].groupby("term"):
        columns = (
            book[[term]] if term == "x" else pd.get_dummies(book[term], dtype=float)[own.level]
        )
        scales = columns.std(ddof=0).to_numpy() if standardize else 1
        coef, score = own.coef.to_numpy() * scales, errors @ columns.to_numpy() / scales / alpha
        reach = share * len(coef) ** 0.5
        assert coef.all() or not coef.any()
        if coef.any():
            pull = reach * coef / np.linalg.norm(coef) + (1 - share) * coef
            assert_allclose(score, pull, atol=1e-4)
        else:
            assert np.linalg.norm(score) <= reach


@pytest.mark.parametrize("seed", range(2))
def test_cross_validation_keeps_the_signal_and_drops_noise_whole(seed, tmp_path):
    penalty = gr.Penalty(by_term=True, cv=3, cv_rule="1se")
    book = simulated(seed)
    model = gr.PoissonGLM("claims ~ zone + noise + x", penalty=penalty).fit(book)
    gr.save(model, tmp_path / "model.json")
    model = gr.load(tmp_path / "model.json")
    assert model.penalty.by_term
    assert model.penalties_.query("edf > 0").term.tolist() == ["zone", "x"]
    assert_allclose(model.to_plan().predict(book), model.predict(book))


def test_a_path_starts_where_the_first_term_enters():
    model = gr.PoissonGLM(FORMULA, penalty=gr.Penalty(by_term=True))
    top = model.penalty_path(simulated(0), alphas=1).alpha[0]
    path = model.penalty_path(simulated(0), alphas=[top, 0.999 * top]).query("term != 'Intercept'")
    assert (path.coef != 0).groupby(path.alpha).any().tolist() == [True, False]


def test_it_keeps_a_constraint_and_leaves_a_smooth_to_its_own_penalty():
    book = simulated(1).assign(z=lambda rows: rows.index % 50)
    formula = "claims ~ zone * noise + monotone(band(x, 12), 'increasing') + smooth(z)"
    model = gr.PoissonGLM(formula, penalty=gr.Penalty(0.01, by_term=True)).fit(book)
    steps = np.diff(model.relativities().query("factor.str.startswith('mono')").relativity)
    assert steps.min() >= 0 < steps.max()
    assert model.penalties_.set_index("term").penalty["smooth(z)"] == "smooth"
