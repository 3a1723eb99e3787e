"""The quick fit of a large table against Newton's method, on books where a sample misleads."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import glmrate as gr
from glmrate.engine.glm import distributed, large
from glmrate.engine.glm.problem import Problem
from glmrate.engine.matrix.coded import CodedMatrix

N = 120_000
FORMULA = "a + b + c + d + x"


@pytest.fixture(scope="module")
def plain():
    rng = np.random.default_rng(3)
    sizes = {"a": 4, "b": 9, "c": 17, "d": 24}
    book = pd.DataFrame({name: rng.integers(size, size=N) for name, size in sizes.items()})
    book = book.assign(x=rng.normal(size=N), years=rng.uniform(0.1, 1, N))
    eta = 0.2 * book.x + sum(rng.normal(0, 0.3, 24)[book[name]] for name in sizes)
    claims = rng.poisson(0.15 * book.years * np.exp(eta) * rng.gamma(2, 0.5, N))
    return book.assign(claims=claims, loss=rng.gamma(claims, 1000), size=rng.gamma(2, np.exp(eta)))


def thin(book):
    """Levels of three rows, none in the sample, with claims at many times the usual rate."""
    rows = np.flatnonzero((book.claims > 0) & (book.index % large.SAMPLE_STEP > 0))[:10]
    book.loc[rows, "years"] = 0.002
    for level, row in enumerate(rows):
        book.loc[[row, 1000 * large.SAMPLE_STEP + 1 + level, 1701 + level], "d"] = 30 + level
    return book


def claim_free(book):
    rows = np.flatnonzero(book.claims == 0)
    book.loc[rows[:3], "c"], book.loc[rows[2:2000], "d"] = 30, 30
    return book


def claim_free_base(book):
    book.loc[book.a == book.groupby("a").years.sum().idxmax(), ["claims", "loss"]] = 0
    return book


def thin_base(book):
    """Its level comes first, and has no claims."""
    book.loc[np.flatnonzero(book.claims == 0)[1:3], "b"] = -1
    return book


def all_claims(book):
    book.loc[np.flatnonzero(book.claims)[:40], "c"] = 30
    return book


def nearly_aliased(book):
    """`a` follows from `d`, but for rows that the sample lacks."""
    apart = (book.index % (40 * large.SAMPLE_STEP)) == 5
    return book.assign(a=(book.d < 9) ^ apart)


def aliased(book):
    return book.assign(a=book.d % 3)


def in_order(book):
    return book.sort_values(["d", "claims", "x"], ignore_index=True)


def periodic(book):
    """The sample's rows are unlike all the others."""
    sampled = book.index % large.SAMPLE_STEP == 0
    return book.assign(years=book.years * np.where(sampled, 0.02, 1), x=book.x + 3 * sampled)


def huge_loss(book):
    book.loc[np.flatnonzero(book.claims)[7], ["loss", "size"]] = 3e7, 1e5
    return book


def large_factor(book):
    return book.assign(d=np.random.default_rng(0).zipf(1.3, N) % 600)


def fitted(book, response, family, **options):
    exposure = None if response in ("size", "claims > 0") else "years"
    model = gr.GLM(f"I({response}) ~ {FORMULA}", family=family, exposure=exposure, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.RatingWarning)  # compared as `warnings_`
        return model.fit(book.astype(dict.fromkeys("abcd", "category")))


def assert_same_fit(quick, slow):
    assert quick.converged_
    assert quick.warnings_ == slow.warnings_
    found, wanted = quick.coef_table(), slow.coef_table()
    known = np.isfinite(wanted.std_error)
    assert np.isfinite(found.std_error).equals(known)
    assert_allclose(found.coef[known], wanted.coef[known], atol=1e-8, rtol=0)
    assert_allclose(found.std_error[known], wanted.std_error[known], rtol=1e-8)
    for name in ("deviance_", "pearson_dispersion_", "log_likelihood_"):
        assert_allclose(getattr(quick, name), getattr(slow, name), rtol=1e-8)


POISSON, TWEEDIE = ("claims", "poisson"), ("loss", gr.Tweedie(1.6))
LOGISTIC, GAMMA = ("claims > 0", "binomial"), ("size", "gamma")
TRAPS = [thin, claim_free, claim_free_base, thin_base, nearly_aliased, aliased, in_order, periodic]
CASES = [(trap, *POISSON) for trap in (*TRAPS, large_factor)]
CASES += [(trap, *TWEEDIE) for trap in (thin, claim_free, huge_loss)]
CASES += [(claim_free, *LOGISTIC), (all_claims, *LOGISTIC), (huge_loss, *GAMMA)]


@pytest.mark.parametrize(("trap", "response", "family"), CASES)
def test_the_quick_fit_is_newtons(plain, trap, response, family, monkeypatch):
    book = trap(plain.copy())
    bases = "first" if trap is thin_base else None
    quick = fitted(book, response, family, base_levels=bases)
    monkeypatch.setattr(Problem, "repays_score_passes", False)
    assert_same_fit(quick, fitted(book, response, family, base_levels=bases, tol=1e-13))


@pytest.fixture
def exact_passes(monkeypatch):
    """The rows of each matrix whose information is built."""
    built, gram = [], CodedMatrix.gram

    def counted(matrix, *arguments):
        built.append(matrix.n_rows)
        return gram(matrix, *arguments)

    monkeypatch.setattr(CodedMatrix, "gram", counted)
    return built


def wide(book):
    rng = np.random.default_rng(0)
    more = {f"f{i}": pd.Categorical(rng.integers(15, size=N)) for i in range(16)}
    return book[[*"abcd", "x", "years", "claims"]].astype(dict.fromkeys("abcd", str)).assign(**more)


@pytest.mark.filterwarnings("ignore:.*with no claims")
@pytest.mark.parametrize("trap", [pd.DataFrame.copy, claim_free])
def test_a_wide_model_builds_its_information_from_all_rows_once(plain, trap, exact_passes):
    gr.PoissonGLM("claims ~ .", exposure="years").fit(wide(trap(plain.copy())))
    assert exact_passes.count(N) == 1


def test_so_does_one_on_dask(plain, exact_passes, monkeypatch):
    monkeypatch.setattr(distributed, "_TASK_ROWS", 0)  # as with partitions of millions
    dd = pytest.importorskip("dask.dataframe")
    book, model = wide(in_order(plain)), gr.PoissonGLM("claims ~ .", exposure="years")
    spread = gr.PoissonGLM(**model.get_params()).fit(dd.from_pandas(book, npartitions=2))
    assert exact_passes.count(N // 2) == 2
    assert_same_fit(spread, model.fit(book))


def both_ways(monkeypatch, job):
    quick = job()
    monkeypatch.setattr(Problem, "repays_score_passes", False)
    return quick, job()


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
@pytest.mark.parametrize(
    ("trap", "response", "family"),
    [(thin, *POISSON), (huge_loss, *TWEEDIE), (aliased, *POISSON), (claim_free, *POISSON)],
)
def test_drop1_is_newtons(plain, trap, response, family, monkeypatch):
    book = trap(plain.copy()).head(60_000).astype(dict.fromkeys("abcd", "category"))
    model = fitted(book, response, family)
    quick, slow = both_ways(monkeypatch, lambda: model.drop1(book))
    assert quick.df.equals(slow.df)
    assert_allclose(quick.deviance, slow.deviance, rtol=1e-10)
    assert_allclose(quick.statistic, slow.statistic, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_lasso_path_is_newtons(plain, is_wide, monkeypatch):
    book = wide(thin(plain.copy())).head(60_000)
    formula = "claims ~ " + ("." if is_wide else FORMULA)
    model = gr.PoissonGLM(formula, exposure="years", penalty=gr.Penalty(l1_ratio=0.9))
    alphas = np.geomspace(1e-2, 1e-3, 5)
    quick, slow = both_ways(monkeypatch, lambda: model.penalty_path(book, alphas=alphas))
    assert_allclose(quick.coef, slow.coef, atol=3e-8)
    assert_allclose(quick.deviance, slow.deviance, rtol=1e-10)


def test_a_lassos_folds_are_newtons_on_any_threads(plain, monkeypatch):
    book = plain.astype(dict.fromkeys("abcd", "category"))
    lasso = gr.Penalty(l1_ratio=1, alpha="cv", cv=2)

    def fit(n_jobs=2):
        return gr.PoissonGLM(
            "claims ~ a + b + x", exposure="years", penalty=lasso, n_jobs=n_jobs
        ).fit(book)

    alone, (quick, slow) = fit(1), both_ways(monkeypatch, fit)
    pd.testing.assert_frame_equal(quick.cv_results_, alone.cv_results_, check_exact=True)
    assert quick.alpha_ == slow.alpha_
    assert_allclose(quick.cv_results_.deviance, slow.cv_results_.deviance, rtol=1e-8)
    assert_allclose(quick.coef_, slow.coef_, atol=1e-8)


def test_a_wide_ridge_is_newtons_in_fewer_exact_passes(plain, monkeypatch):
    model = gr.PoissonGLM("claims ~ .", exposure="years", penalty=gr.Penalty(alpha=1e-3), tol=1e-13)
    book = wide(plain)
    quick, slow = both_ways(monkeypatch, lambda: clone(model).fit(book))
    assert quick.n_iter_ < slow.n_iter_
    assert_allclose(quick.coef_, slow.coef_, atol=1e-8)


def test_a_price_is_the_same_in_a_large_batch_as_alone(plain):
    model = gr.PoissonGLM("claims ~ C(a) + C(b) + x + C(c)", exposure="years").fit(plain)
    assert (model.predict(plain)[:50] == model.predict(plain.head(50))).all()


def test_few_iterations_still_suffice_and_one_does_not(plain):
    assert fitted(plain, *POISSON, max_iter=6).converged_
    with pytest.warns(match="did not converge in 1 iteration"):
        fitted(plain, *POISSON, max_iter=1)


def test_each_pass_is_reported(plain, capsys):
    model = fitted(plain, *POISSON, verbose=1)
    lines = capsys.readouterr().err.splitlines()
    assert lines[-1] == f"iteration {model.n_iter_}: deviance {model.deviance_:,.6f}"
    assert len(lines) == model.n_iter_


def test_a_small_table_needs_no_compiler():
    script = (
        "import sys, glmrate as gr; book = gr.datasets.simulate_motor(20_000);"
        "gr.PoissonGLM(gr.datasets.motor_truth().formula, exposure='exposure').fit(book).summary();"
        "book['policy'] = book.index // 4; book['year'] = book.index % 4;"
        "gr.GEE('claims ~ 1', exposure='exposure', group='policy', time='year', correlation='ar1')"
        ".fit(book);"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
