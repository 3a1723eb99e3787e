"""Curves, maps and penalties beside random terms, against other fits and against the truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from sklearn.linear_model import ElasticNet

import glmrate as gr

WHOLE = (
    'claims ~ smooth(age, by=gender) + monotone(band(bonus, 10), "increasing")'
    " + spatial(postcode, lat=lat, lon=long) + (1 | make/model)"
)
METHODS = {
    "laplace": {"method": "laplace"},
    "quadrature": {"method": "quadrature"},
    "pql": {"method": "pql"},
    "credibility": {"mixing": "gamma"},
}
each_method = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)


@cache
def simulated(seed=0, n=8_000):
    """Makes have a variance of 0.09, and their models of 0.04."""
    rng = np.random.default_rng(seed)
    sizes = {"age": 60, "gender": 2, "bonus": 20, "postcode": 49, "make": 30, "model": 5}
    book = pd.DataFrame({name: rng.integers(size, size=n) for name, size in sizes.items()})
    book["lat"], book["long"] = 50 + book.postcode // 7 / 10, 4 + book.postcode % 7 / 10
    book["curve"] = np.where(book.gender, 0.4 * np.sin(book.age / 10), 0.6 * np.exp(-book.age / 10))
    book["map"] = 0.3 * np.sin(6 * (book.lat - 50)) + 0.5 * (book.long - 4)
    cars = rng.normal(0, 0.3, 30)[:, None] + rng.normal(0, 0.2, (30, 5))
    book["truth"] = np.exp(
        -0.5 + book.curve + 0.03 * book.bonus + book["map"] + cars[book.make, book.model]
    )
    return book.assign(
        gender=np.array(["F", "M"])[book.gender],
        claims=rng.poisson(book.truth),
        noise=rng.choice(list("abcdefgh"), n),
    )


@cache
def whole(seed=0):
    return gr.GLMM(WHOLE).fit(simulated(seed))


def test_a_smooth_beside_a_random_factor_matches_mgcv(portfolio):
    # gam(numclaims ~ gender + s(veh_value) + s(veh_body, bs = "re") + offset(log(exposure)),
    #     poisson, car, method = "REML"), in mgcv 1.8-41
    fitted = np.array([0.04537413, 0.04882844, 0.13691283, 0.01150162, 0.00149024, 0.02373233])
    errors = np.array([0.028737, 0.063809, 0.028477, 0.035902, 0.036560, 0.037926])
    book = portfolio("dataCar")
    formula = "numclaims ~ gender + smooth(veh_value) + (1 | veh_body)"
    model = gr.GLMM(formula, exposure="exposure").fit(book)
    found = model.predict_interval(book.iloc[[0, 7539, 15079, 22618, 30158, 37697]])
    assert np.abs(np.log(found.expected / fitted) / errors).max() < 0.2
    assert_allclose(np.log(found.ci_high / found.ci_low) / 3.92, errors, rtol=0.1)
    assert model.variances_["veh_body"] == pytest.approx(0.020883, rel=0.03)


def test_curves_map_and_variances_are_recovered_together():
    figures = []
    for seed in range(4):
        book, model = simulated(seed), whole(seed)
        ends = model.predict_interval(book)
        one_car = model.predict(book, at={"make": 0, "model": 0, "bonus": 0})
        error = np.std(np.log(one_car) - book.curve - book["map"])
        covered = book.truth.between(ends.ci_low, ends.ci_high).mean()
        figures.append([*model.variances_.values(), error, covered, model.balance_])
    make, within_make, error, covered, balance = np.mean(figures, axis=0)
    assert (make, within_make) == pytest.approx((0.09, 0.04), rel=0.3)
    assert error < 0.08  # of effects whose standard deviation is 0.32
    assert 0.92 < covered < 0.99
    assert balance == pytest.approx(1, abs=0.002)


@each_method
def test_a_map_and_its_own_random_term_are_chosen_together_by_reml(options):
    """With this many claims their logs are normal, so REML can be written out."""
    rng, size = np.random.default_rng(0), 60
    steps = np.diff(np.eye(size), axis=0)
    prior = np.linalg.inv(steps.T @ steps + 0.01 * np.eye(size))  # of towns along one road
    effect = np.linalg.cholesky(prior) @ rng.normal(0, 0.15, size) + rng.normal(0, 0.2, size)
    claims = rng.poisson(5_000 * np.exp(effect))

    def criterion(logs):
        variance = np.diag(np.exp(logs[0]) + 1 / claims) + prior / np.exp(logs[1])
        weights = np.linalg.inv(variance)
        gaps = np.log(claims) - weights.sum(axis=0) @ np.log(claims) / weights.sum()
        return np.linalg.slogdet(variance)[1] + np.log(weights.sum()) + gaps @ weights @ gaps

    best = np.exp(optimize.minimize(criterion, [-3, 3], method="Nelder-Mead").x)
    road = [(town, town + 1) for town in range(size - 1)]
    model = gr.GLMM(f"claims ~ spatial(town, neighbours={road}) + (1 | town)", **options)
    model.fit({"town": np.arange(size), "claims": claims})
    found = model.variances_["town"], model.penalties_.alpha.item() * size
    assert found == pytest.approx(best, rel=0.1)


def test_the_methods_agree_where_all_are_restricted_maximum_likelihood():
    """For a Gaussian they are one model, reached by different equations."""
    book = simulated()[:1_500].assign(y=lambda rows: np.log(rows.claims + 1))
    formula = "y ~ smooth(age) + spatial(postcode, lat=lat, lon=long) + (1 | make)"
    first, *others = (
        gr.GLMM(formula, family="gaussian", method=method).fit(book)
        for method in ("pql", "laplace", "quadrature")
    )
    for other in others:
        assert other.variances_ == pytest.approx(first.variances_, rel=2e-3)
        assert other.dispersion_ == pytest.approx(first.dispersion_, rel=1e-3)
        assert_allclose(other.predict(book), first.predict(book), atol=3e-3)


@each_method
def test_with_no_variance_it_is_the_glm(options):
    book = simulated()[:3_000]
    fixed = 'claims ~ smooth(age) + fuse(bonus) + fuse(noise) + monotone(C(model), "increasing")'
    fixed += " + spatial(postcode, lat=lat, lon=long, groups=3)"
    plain = gr.PoissonGLM(fixed).fit(book)
    mixed = gr.GLMM(f"{fixed} + (1 | make)", variances=0, **options).fit(book)
    assert_allclose(mixed.predict(book), plain.predict(book), rtol=2e-3)
    assert_allclose(mixed.penalties_.edf, plain.penalties_.edf, rtol=0.01)
    assert mixed.merged_levels().equals(plain.merged_levels())
    assert_allclose(
        mixed.coef_table().std_error, plain.coef_table().std_error, rtol=0.01, atol=1e-6
    )


@each_method
def test_a_constraint_that_binds_is_a_merger_of_levels(options):
    book = simulated()[:3_000].assign(step=lambda rows: np.array([0, 2, 1, 3])[rows.bonus // 5])
    bound = gr.GLMM('claims ~ monotone(C(step), "increasing") + (1 | make)', **options).fit(book)
    merged = book.assign(step=book.step.replace(2, 1))
    plain = gr.GLMM("claims ~ C(step) + (1 | make)", **options).fit(merged)
    assert_allclose(bound.predict(book), plain.predict(merged), rtol=1e-5)
    assert bound.variances_ == pytest.approx(plain.variances_, rel=1e-4)
    assert bound.aic_ == pytest.approx(plain.aic_, abs=1e-4, nan_ok=True)
    assert_allclose(bound.predict_interval(book), plain.predict_interval(merged), rtol=2e-3)


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_an_elastic_net_is_scikit_learns_on_whitened_rows(l1_ratio):
    rng, group = np.random.default_rng(0), np.arange(300) // 10
    X = np.column_stack([rng.normal(size=(300, 4)), rng.normal(size=(30, 2))[group]])
    y = X @ [1, 0.3, 0, 0, 0.8, 0] + rng.normal(size=30)[group] + rng.normal(size=300)
    penalty = gr.Penalty(0.06, l1_ratio=l1_ratio, standardize=False)
    book = pd.DataFrame(X, columns=list("abcdef")).assign(y=y, g=group)
    model = gr.GLMM("y ~ 0 + . + (1 | g)", family="gaussian", penalty=penalty).fit(book)
    ratio = model.variances_["g"] / model.dispersion_
    root = linalg.cholesky(np.eye(300) + ratio * (group == group[:, None]), lower=True)
    peer = ElasticNet(0.06, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-12)
    peer.fit(*(linalg.solve_triangular(root, rows, lower=True) for rows in (X, y)))
    assert_allclose(model.coef_, peer.coef_, atol=1e-4)
    assert 0 < np.count_nonzero(model.coef_) == np.count_nonzero(peer.coef_) < 6


def test_cross_validation_drops_noise_and_keeps_a_real_effect():
    book, lasso = simulated()[:3_000], gr.Penalty(l1_ratio=1, cv=3, cv_rule="1se")
    model = gr.GLMM("claims ~ bonus + noise + (1 | make)", penalty=lasso).fit(book)
    coef = model.coef_table().set_index("term").coef
    assert 0.015 < coef["bonus"] < 0.035
    assert coef["noise"].abs().max() < 0.05
    assert model.cv_results_.deviance.argmin() > 0


def test_fusing_does_not_take_the_groups_differences_for_steps():
    """A number that only the groups have is tested against their variance, not the rows'."""
    books = [simulated(seed).assign(size=lambda rows: rows.make // 3) for seed in range(4)]
    mixed = [gr.GLMM("claims ~ fuse(size) + (1 | make)").fit(book) for book in books]
    assert sum(model.penalties_.edf.item() for model in mixed) <= 1
    assert gr.PoissonGLM("claims ~ fuse(size)").fit(books[0]).penalties_.edf.item() >= 3


def test_a_level_without_claims_keeps_a_price_or_is_warned_of():
    book = simulated()[:3_000].assign(claims=lambda rows: rows.claims * (rows.bonus > 1))
    with pytest.warns(gr.RatingWarning, match="no claims"):
        gr.GLMM('claims ~ monotone(band(bonus, [2, 9]), "increasing") + (1 | make)').fit(book)
    fused = gr.GLMM("claims ~ fuse(bonus) + (1 | make)")
    with pytest.warns(gr.RatingWarning, match="no claims"):
        fused.fit(book)
    assert 1e-4 < fused.predict(book).min() < 0.02


def test_curves_by_level_leave_their_level_to_a_random_term():
    model = gr.GLMM("claims ~ smooth(age, by=model) + (1 | model)").fit(simulated()[:3_000])
    assert set(model.coef_table().term) == {"Intercept", "smooth(age, by=model)"}


def test_it_saves_exports_and_lists_new_territories(tmp_path):
    book, model = simulated()[:500], whole()
    gr.save(model, tmp_path / "model")
    loaded = gr.load(tmp_path / "model")
    assert loaded.predict_interval(book).equals(model.predict_interval(book))
    assert loaded.penalties_.equals(model.penalties_)
    new = book.assign(postcode=99, lat=50.25, long=4.25, make=book.make + 15)
    wider = loaded.with_territories(new)
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-6)
    assert_allclose(wider.to_plan().predict(new), model.predict(new), rtol=1e-6)
    assert_allclose(wider.predict_interval(book), model.predict_interval(book))
    assert "Penalised terms" in str(model.summary())


def test_its_diagnostics_know_the_penalties():
    book, model = simulated(), whole()
    edf = model.penalties_.edf.sum() + 2 + model.random_effects().credibility.sum()
    assert model.influence(book).leverage.sum() == pytest.approx(edf, rel=0.15)
    assert (np.diff(gr.factor_table(model, book, "bonus").relativity) > -1e-12).all()
    assert model.shrinkage(book, group="make").inferred_credibility.median() > 0.5
    # The book's total is known about as well as one more year of it would vary.
    plain, risky = (
        model.simulate(book, n_trials=1_000, parameter_risk=risk, random_state=0).std
        for risk in (False, True)
    )
    assert risky / plain == pytest.approx(2**0.5, rel=0.1)


def test_it_is_a_part_of_a_composite():
    book = simulated()[:3_000]
    book = book.assign(claims=book.claims * (book.postcode != 24), years=1.0)
    book["loss"] = np.random.default_rng(0).gamma(2 * book.claims, 100 * np.exp(book["map"]))
    right = "smooth(age) + spatial(postcode, lat=lat, lon=long) + (1 | make)"
    model = gr.FrequencySeverity(
        gr.GLMM(right), severity=gr.GLMM(right, family="gamma"), claims="claims", exposure="years"
    ).fit(book.drop(columns="loss"), book.loss)
    assert model.balance_ == pytest.approx(1, abs=0.03)
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-6)


def test_the_compiled_passes_agree_with_numpy(monkeypatch):
    book = simulated()[:3_000].assign(x=lambda rows: rows.age + np.linspace(0, 1, len(rows)))
    model = gr.GLMM(
        "claims ~ smooth(x) + smooth(bonus) + noise + (lat || make)", variances={"lat | make": 1e-6}
    )
    expected = model.fit(book).predict_interval(book)
    monkeypatch.setattr("glmrate.engine.matrix.coded.COMPILED_FROM", 0)
    assert_allclose(model.fit(book).predict_interval(book), expected, rtol=1e-4)


def test_the_group_lasso_drops_a_factor_whole():
    book, lasso = simulated()[:3_000], gr.Penalty(0.03, l1_ratio=1, by_term=True)
    model = gr.GLMM("claims ~ band(bonus, 4) + noise + (1 | make)", penalty=lasso).fit(book)
    is_zero = (model.coef_table().set_index("term").coef == 0).groupby("term").mean()
    assert (is_zero["noise"], is_zero["band(bonus, 4)"]) == (1, 0)
    mixed = gr.GLMM(model.formula, penalty=lasso, variances=0).fit(book)
    plain = gr.PoissonGLM("claims ~ band(bonus, 4) + noise", penalty=lasso).fit(book)
    assert_allclose(mixed.predict(book), plain.predict(book), rtol=1e-4)
