"""Tests, criteria and shrinkage on tails that are heavier than the family's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV, cross_val_score

import glmrate as gr

pytestmark = pytest.mark.filterwarnings("ignore:.*does not balance")


def severities(seed, n=3000):
    """Lognormal losses that double from age 40, beside columns of noise."""
    rng = np.random.default_rng(seed)
    age, noise = rng.integers(20, 60, n), rng.geometric(0.1, n).clip(max=40)
    loss = rng.lognormal(np.log(2) * (age >= 40), 1.5)
    return pd.DataFrame(
        {"age": age, "noise": noise, "kind": rng.choice(list("abcd"), n), "y": loss}
    )


def test_a_small_gamma_has_the_t_test_of_r():
    """summary(glm(y ~ x, Gamma("log"))) gives t = 3.7230886 on 4 degrees of freedom."""
    rows = {"x": [1, 2, 3, 4, 5, 6], "y": [1010, 1105, 1050, 1180, 1140, 1260]}
    model = gr.GammaGLM("y ~ x").fit(rows)
    row = model.coef_table().iloc[1]
    assert_allclose([row.z, row.p_value], [3.7230886, 0.020419458], rtol=1e-6)
    assert_allclose(np.log(model.relativities(confidence=1 - row.p_value).ci_low), 0, atol=1e-9)


def test_least_squares_has_the_exact_tests_and_intervals():
    y, g = np.array([3.0, 5, 4, 9, 7, 8, 4, 6, 2]), np.repeat(list("abc"), 3)
    model = gr.GLM("y ~ g", family="gaussian").fit({"y": y, "g": g})
    p_value = model.drop1({"y": y, "g": g}).p_value.item()
    assert p_value == pytest.approx(stats.f_oneway(*y.reshape(3, 3)).pvalue)
    mean = gr.GLM("y ~ 1", family="gaussian").fit({"y": y}).predict_interval({"y": [0]})
    assert_allclose(mean.iloc[0, 1:], stats.ttest_1samp(y, 0).confidence_interval())


def test_a_mixed_model_without_variance_has_the_t_test():
    y, x = np.array([3.0, 5, 4, 9, 7, 8]), np.repeat([0, 1], 3)
    model = gr.GLMM("y ~ x + (1 | g)", family="gaussian", variances=0, method="auto")
    row = model.fit({"y": y, "x": x, "g": list("abcabc")}).coef_table().iloc[1]
    assert row.p_value == pytest.approx(2 * stats.t.sf(row.z, 4))


@pytest.mark.parametrize("n", [500, 20_000])
def test_the_log_likelihood_is_the_greatest(n):
    rng = np.random.default_rng(0)
    y, weight = rng.lognormal(0, 1.3, n), rng.integers(1, 4, n)
    model = gr.GammaGLM("y ~ 1").fit({"y": y}, sample_weight=weight)
    best = gr.GammaGLM("y ~ 1", dispersion="mle").fit({"y": y}, sample_weight=weight).dispersion_
    low, top, high = (
        stats.gamma.logpdf(y, weight / at, scale=model.base_rate_ * at / weight).sum()
        for at in best * np.array([0.9999, 1, 1.0001])
    )
    assert low < top > high
    assert model.log_likelihood_ == pytest.approx(top, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_column_moves_the_criteria_by_what_it_saves_and_heavy_tails_are_noted(seed):
    rows = severities(seed)
    small, large = (gr.GammaGLM(f"y ~ age{more}").fit(rows) for more in ("", " + kind"))
    dispersion = 1 / stats.gamma.fit(rows.y / large.predict(rows), floc=0)[0]
    saved = (small.deviance_ - large.deviance_) / dispersion
    assert large.aic_ - small.aic_ == pytest.approx(6 - saved, abs=0.1)
    assert "gr.compare" in large.summary()
    light = rows.assign(y=np.random.default_rng(seed).gamma(2, size=len(rows)))
    assert "gr.compare" not in large.fit(light).summary()


@pytest.mark.parametrize(
    "model",
    [
        gr.TweedieGLM("y ~ age + kind", power=1.7, dispersion="mle"),
        gr.PoissonGLM("y ~ age + kind", dispersion="pearson"),
        gr.GammaGLM("y ~ age + kind", cov_type="robust"),
    ],
)
def test_drop1_has_one_dispersion(model):
    rows = severities(0, 500)
    table = model.fit(rows).drop1(rows)
    assert_allclose(table.aic - model.aic_, table.statistic - 2 * table["df"], atol=1e-6)


def test_drop1_keeps_its_size_where_groups_differ():
    found = {None: [], "policy": []}
    for seed in range(60):
        rng, policy = np.random.default_rng(seed), np.arange(150).repeat(6)
        rows = {"policy": policy, "kind": rng.choice(list("abcd"), 150)[policy]}
        rows |= {"x": rng.normal(size=150)[policy]}
        rows["y"] = rng.poisson(rng.gamma(1, 2, 150)[policy] * np.exp(0.5 * rows["x"]))
        for group, p_values in found.items():
            model = gr.PoissonGLM("y ~ kind + x", cov_group=group, dispersion=1).fit(rows)
            p_values.append(model.drop1(rows).p_value < 0.05)
    (plain, _), (noise, real) = (np.mean(rejected, axis=0) for rejected in found.values())
    assert plain > 0.5
    assert noise < 0.13
    assert real > 0.9


@pytest.mark.parametrize("seed", range(6))
def test_large_losses_earn_no_step_and_hide_none(seed):
    rows = severities(seed)
    rows.loc[np.argmax(rows.noise >= 30), "y"] = 1000
    for term in ("fuse(noise)", "fuse(C(noise))"):
        assert np.ptp(gr.GammaGLM(f"y ~ {term}").fit(rows).predict(rows)) < 1e-9
    rates = gr.GammaGLM("y ~ fuse(age)").fit(severities(seed)).predict({"age": range(20, 60)})
    (step,) = 21 + np.flatnonzero(np.diff(rates))
    assert abs(step - 40) <= 4


def test_a_cross_validated_ridge_finds_nothing_in_noise():
    def spread(seed, term):
        rows = severities(seed, 2000)
        rates = gr.GammaGLM(f"y ~ {term}", penalty=gr.Penalty()).fit(rows).predict(rows)
        return rates.max() / rates.min()

    assert sum(spread(seed, "C(noise)") < 1.05 for seed in range(5)) >= 4
    assert spread(0, "age") > 1.5


@pytest.mark.parametrize(
    "model",
    [
        gr.PoissonGLM("y ~ kind"),
        gr.GLMM("y ~ (1 | kind)"),
        gr.AutoGLM("y ~ kind", verbose=False),
    ],
)
def test_a_poisson_on_money_warns(model):
    rows = severities(0, 400)
    with pytest.warns(gr.RatingWarning, match="held at 1, but Pearson's estimate is"):
        model.fit(rows.assign(y=(100 * rows.y).round()))


def test_robust_errors_leave_that_warning_to_the_simulation():
    rows = severities(0, 400).assign(y=lambda rows: (100 * rows.y).round())
    model = gr.PoissonGLM("y ~ kind", cov_type="robust").fit(rows)
    with pytest.warns(gr.RatingWarning, match="too narrow"):
        model.simulate(rows, n_trials=2)


def test_a_table_of_counts_by_policies_is_not_overdispersed():
    table = {"claims": [0, 1, 2, 3], "policies": [9048, 905, 45, 2]}
    assert not gr.PoissonGLM("claims ~ 1", weights="policies").fit(table).warnings_


@pytest.mark.parametrize("scale", [1 / 6, 100])
@pytest.mark.parametrize("term", ["fuse(x)", "smooth(x)"])
def test_weights_whose_scale_sets_a_strength_warn(term, scale):
    rng = np.random.default_rng(0)
    book = {"x": np.arange(60) // 3, "y": rng.poisson(np.repeat([3, 9], 30))}
    weights = np.full(60, scale)
    with pytest.warns(gr.RatingWarning, match="scale of the weights"):
        gr.PoissonGLM(f"y ~ {term}").fit(book, sample_weight=weights)
    model = gr.PoissonGLM(f"y ~ {term}", dispersion="pearson")
    plain = model.fit(book).predict(book)
    assert_allclose(model.fit(book, sample_weight=weights).predict(book), plain, rtol=1e-4)


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_weak_penalty_names_a_level_without_claims(l1_ratio):
    book = {"zone": list("AABB"), "e": [1, 3, 0.5, 1.5], "y": [1, 1, 0, 0]}
    model = gr.PoissonGLM("y ~ zone", exposure="e", penalty=gr.Penalty(1e-4, l1_ratio=l1_ratio))
    with pytest.warns(gr.RatingWarning, match="1 level with no claims.*'B'"):
        model.fit(book)
    assert not model.set_params(penalty=gr.Penalty(1.0, l1_ratio=l1_ratio)).fit(book).warnings_


@pytest.mark.parametrize("term", ["zone", "flag"])
def test_a_level_within_one_group_warns_and_is_not_found_significant(term):
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"g": np.tile(np.arange(60), 20), "y": rng.poisson(0.3, 1200)})
    rows = rows.assign(zone=np.where(rows.g == 1, "B", "A"), flag=1.0 * (rows.g == 1))
    for model in (gr.GEE(f"y ~ {term}", group="g"), gr.PoissonGLM(f"y ~ {term}", cov_group="g")):
        with pytest.warns(gr.RatingWarning, match=f"{term} has 1 level within one group of 'g'"):
            model.fit(rows)
    assert model.drop1(rows).p_value.item() > 0.05


@pytest.mark.parametrize("scoring", [None, gr.scorer("neg_deviance")])
def test_a_search_over_powers_warns_unless_one_family_judges(scoring):
    rows, model = severities(0, 200), gr.TweedieGLM("y ~ age")

    def search(grid, scoring):
        GridSearchCV(model, grid, cv=2, scoring=scoring, error_score="raise").fit(rows)

    search({"power": [1.3], "formula": ["y ~ 1", "y ~ age"]}, scoring)
    search({"power": [1.3, 1.7]}, gr.scorer("neg_deviance", family="gamma"))
    with pytest.warns(gr.RatingWarning, match="search varies power"):
        search({"power": [1.3, 1.7]}, scoring)


def test_one_scorer_warns_of_two_powers_on_the_same_rows():
    rows, scoring = severities(0, 200), gr.scorer("neg_deviance")
    cross_val_score(gr.TweedieGLM("y ~ age", power=1.3), rows, cv=2, scoring=scoring)
    with pytest.warns(gr.RatingWarning, match="Tweedie 1.3 and a Gamma"):
        cross_val_score(gr.GammaGLM("y ~ age"), rows, cv=2, scoring=scoring)
