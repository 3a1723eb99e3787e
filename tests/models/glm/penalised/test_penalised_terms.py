"""fuse, smooth and monotone: their optima, what they find, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from patsy import dmatrix
from scipy import optimize
from sklearn.isotonic import IsotonicRegression

import glmrate as gr

GRADES = ["low", "fair", "good", "top"]


def fit(right, rows, **options):
    return gr.PoissonGLM(f"claims ~ {right}", exposure="years", **options).fit(rows)


def simulate(n, seed):
    rng = np.random.default_rng(seed)
    age, brand, grade = rng.integers(18, 70, n), rng.integers(9, size=n), rng.integers(4, size=n)
    wave, years = rng.uniform(0, 1, n).round(2), rng.uniform(0.3, 1, n)
    steps = 0.7 * (age < 25) + 0.35 * (age < 33) + 0.3 * (age >= 60)
    rate = np.exp(steps + 0.4 * (brand % 3) + 0.1 * grade + 0.4 * np.sin(6 * wave) - 1.6)
    return pd.DataFrame(
        {
            "age": age,
            "brand": np.array(list("ABCDEFGHI"))[brand],
            "grade": pd.Categorical.from_codes(grade, GRADES, ordered=True),
            "wave": wave,
            "noise": rng.normal(size=n),
            "colour": rng.choice(list("klmnopqrst"), n),
            "years": years,
            "claims": rng.poisson(rate * years),
        }
    )


@pytest.fixture(scope="module")
def small():
    return simulate(1500, 0)


@pytest.fixture(scope="module")
def large():
    return simulate(30_000, 1)


def convex_optimum(x, rows, kinks=None, rising=None):
    """Expected claims at SLSQP's minimum of the mean Poisson loss + sum(|kinks @ b|)."""
    p, weight = x.shape[1], rows.years.sum()
    kinks, rising = (np.zeros((0, p)) if a is None else a for a in (kinks, rising))
    k = len(kinks)
    y, years = rows.claims.to_numpy(), rows.years.to_numpy()

    def objective(z):  # each absolute value has a bound of its own after the coefficients
        b, mu = z[:p], years * np.exp(x @ z[:p])
        value = (mu.sum() - y @ x @ b) / weight + z[p:].sum()
        return value, np.append(x.T @ (mu - y) / weight, np.ones(k))

    bounds = np.block(
        [[kinks, np.eye(k)], [-kinks, np.eye(k)], [rising, np.zeros((len(rising), k))]]
    )
    found = optimize.minimize(
        objective,
        np.zeros(p + k),
        jac=True,
        method="SLSQP",
        constraints=[optimize.LinearConstraint(bounds, 0)],
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return years * np.exp(x @ found.x[:p])


EDGES = [22, 26, 30, 36, 44, 52, 60, 65]


@pytest.mark.parametrize(("alpha", "sign"), [(0.004, 0), (0.002, -1), (0, -1), (0, 1)])
def test_fused_and_monotone_bands_reach_the_convex_optimum_beside_a_lasso(small, alpha, sign):
    term = f"fuse(band(age, {EDGES}), alpha={alpha})"
    term = f"monotone({term}, '{'in' if sign > 0 else 'de'}creasing')" if sign else term
    model = fit(f"{term} + brand", small, penalty=gr.Penalty(0.005, l1_ratio=1, standardize=False))
    bands = np.eye(9)[np.searchsorted(EDGES, small.age, side="right")]
    x, each = np.hstack([bands, pd.get_dummies(small.brand, dtype=float)]), np.eye(18)
    steps = np.diff(each[:9], axis=0)
    kinks = np.vstack([alpha * steps, 0.005 * each[9:]])
    best = convex_optimum(x, small, kinks, sign * steps if sign else None)
    assert_allclose(model.predict(small), best, rtol=2e-5)


def test_a_monotone_spline_reaches_the_convex_optimum(small):
    model = fit("monotone(bs(wave, df=7), 'decreasing')", small)
    x = np.asarray(dmatrix("bs(wave, df=8, include_intercept=True) - 1", small))
    best = convex_optimum(x, small, rising=-np.diff(np.eye(8), axis=0))
    assert_allclose(model.predict(small), best, rtol=2e-5)


def test_one_monotone_factor_is_isotonic_regression_in_order_of_value(small):
    shuffled = pd.Categorical(small.age, categories=np.random.default_rng(0).permutation(70))
    model = fit("monotone(age, 'decreasing')", small.assign(age=shuffled))
    oracle = IsotonicRegression(increasing=False)
    rates = oracle.fit_transform(small.age, small.claims / small.years, sample_weight=small.years)
    assert_allclose(model.predict_rate(small), rates, rtol=1e-8)
    as_text = small.assign(age=(small.age - 15).astype(str))
    assert_allclose(fit("monotone(age, 'decreasing')", as_text).predict_rate(as_text), rates)


@pytest.mark.parametrize(
    "term",
    ["wave", "band(wave, 12)", "bs(wave, df=9)", "cr(wave, df=7)", "smooth(wave)", "fuse(wave)"],
)
@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_the_constraint_holds_between_knots_and_beyond_the_data(small, term, direction, sign):
    model = fit(f"monotone({term}, '{direction}')", small)
    rates = model.predict_rate({"wave": np.linspace(-0.2, 1.2, 3001)})
    assert (sign * np.diff(rates)).min() >= (-1e-15 if "df" in term or "smooth" in term else 0)
    assert sign > 0 or rates[0] > 1.3 * rates[-1]


@pytest.mark.parametrize("term", ["x", "band(x, 4)", "bs(x, df=5)", "cr(x, df=3)", "cr(x, df=6)"])
def test_a_constraint_that_does_not_bind_changes_nothing(term):
    x = np.linspace(0, 1, 1200)
    rows = pd.DataFrame({"x": x, "years": 1, "claims": np.round(20 * np.exp(x + x * x / 2))})
    plain, held = fit(term, rows), fit(f"monotone({term}, 'increasing')", rows)
    columns = ["coef", "std_error"]
    assert_allclose(held.coef_table()[columns], plain.coef_table()[columns], rtol=1e-6)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_ordered_categorical_keeps_its_declared_order(large, library):
    rows = large[["grade", "years", "claims"]]
    if library == "polars":
        rows = pl.from_pandas(rows).cast({"grade": pl.String}).cast({"grade": pl.Enum(GRADES)})
    rates = fit("monotone(grade, 'increasing')", rows).predict_rate({"grade": GRADES})
    assert_allclose(rates, fit("grade", rows).predict_rate({"grade": GRADES}))


@pytest.fixture(scope="module")
def found(large):
    return fit("fuse(age) + fuse(brand) + smooth(wave) + grade + fuse(noise) + fuse(colour)", large)


def test_true_steps_and_groups_are_found_and_noise_is_left_out(found):
    levels = found.relativities().groupby("factor")["level"].agg(list)
    assert levels["fuse(age)"] == ["< 25", "[25, 33)", "[33, 60)", ">= 60"]
    groups = [sorted(level.split(", ")) for level in levels["fuse(brand)"]]
    assert groups == [list("ADG"), list("BEH"), list("CFI")]
    assert len(levels["fuse(noise)"]) == len(levels["fuse(colour)"]) == 1
    assert found.merged_levels().query("value == 'E'").level.item() == levels["fuse(brand)"][1]


def test_the_steps_that_are_kept_are_not_shrunk(large):
    by_hand = fit("band(age, [25, 33, 60])", large).relativities().iloc[:, 1:]
    pd.testing.assert_frame_equal(fit("fuse(age)", large).relativities().iloc[:, 1:], by_hand)


def test_a_smooth_finds_the_curve_within_its_intervals(found):
    curve = found.relativities().query("factor == 'smooth(wave)'")
    truth = np.exp(0.4 * np.sin(6 * curve.level.astype(float)))
    truth /= truth[curve.exposure.idxmax()]
    assert_allclose(curve.relativity, truth, rtol=0.08)
    assert ((curve.ci_low <= truth + 1e-12) & (truth - 1e-12 <= curve.ci_high)).mean() > 0.85
    assert 5 < found.penalties_.set_index("term").edf["smooth(wave)"] < 11


def test_a_stiff_smooth_is_a_straight_line(small):
    stiff, line = fit("smooth(noise, alpha=1e6)", small), fit("noise", small)
    assert_allclose(stiff.predict(small), line.predict(small), rtol=1e-5)
    assert stiff.penalties_.edf.item() == pytest.approx(1, abs=1e-3)


def test_the_smoothness_maximises_the_restricted_likelihood():
    """Against the mixed model that the penalty stands for, written out in full."""
    from glmrate.design.penalised.splines import bends

    rng, x = np.random.default_rng(4), np.linspace(0, 1, 120)
    rows = pd.DataFrame({"x": x, "y": np.sin(7 * x) + rng.normal(0, 0.3, 120)})
    model = gr.GLM("y ~ smooth(x, df=10)", family="gaussian", dispersion=0.09).fit(rows)
    knots = np.linspace(0, 1, 9).tolist()
    basis = np.asarray(dmatrix(f"bs(x, knots={knots[1:-1]}, include_intercept=True) - 1", rows))
    random = basis @ np.linalg.pinv(bends(knots) @ np.diff(np.eye(11), axis=0))
    contrasts = np.linalg.svd(np.vander(x, 2))[0][:, 2:]

    def minus_twice_reml(log_alpha):
        variance = 0.09 * (np.eye(120) + random @ random.T / (120 * np.exp(log_alpha)))
        variance, z = contrasts.T @ variance @ contrasts, contrasts.T @ rows.y
        return np.linalg.slogdet(variance)[1] + z @ np.linalg.solve(variance, z)

    best = optimize.minimize_scalar(minus_twice_reml, bounds=(-15, 5), method="bounded")
    assert model.penalties_.alpha.item() == pytest.approx(np.exp(best.x), rel=0.03)


def test_the_unit_of_money_does_not_change_what_is_chosen(large):
    rng = np.random.default_rng(0)
    rows = large.head(8000).assign(loss=lambda t: rng.gamma(2 * t.claims, 0.5))
    model = gr.TweedieGLM("fuse(age) + fuse(brand) + smooth(wave)", exposure="years")
    prices = [model.fit(rows, rows.loss * unit).predict(rows) / unit for unit in (1, 1e5)]
    assert_allclose(*prices, rtol=1e-6)


EVERYTHING = (
    "fuse(brand) + monotone(fuse(band(age, 12)), 'decreasing') + smooth(wave)"
    " + monotone(grade, 'increasing') + colour * band(noise, [0])"
)


def test_terms_combine_and_neither_base_nor_row_order_moves_a_price(small):
    options = {"penalty": gr.Penalty(0.01, l1_ratio=0.5)}
    model = fit(EVERYTHING, small, **options)
    bases = {"brand": "C", "age": 18, "grade": "top", "colour": "t"}
    other = fit(EVERYTHING, small[::-1], base_levels=bases, **options)
    assert_allclose(other.predict(small), model.predict(small), rtol=1e-8)
    at_base = other.relativities().query("factor == 'fuse(brand)' and relativity == 1")
    assert "C" in at_base.level.item()
    assert model.predict(small).sum() == pytest.approx(small.claims.sum())
    assert model.n_parameters_ == pytest.approx(1 + model.penalties_.edf.sum())


def test_missing_values_stand_apart_and_everything_saves(small, tmp_path):
    gaps = small.assign(
        **{
            name: small[name].mask(small.index % (7 + i) == 0)
            for i, name in enumerate(small.columns[:4])
        }
    )
    model = fit(EVERYTHING, gaps, missing="level", penalty=gr.Penalty(l1_ratio=1, cv=2))
    for name in ("age", "brand", "grade", "wave"):
        lost = gaps[gaps[name].isna()]
        assert model.predict(lost).sum() == pytest.approx(lost.claims.sum())
    gr.save(model, tmp_path / "model.json")
    for copy in (gr.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(gaps), model.predict(gaps))
        assert copy.summary() == model.summary()
        pd.testing.assert_frame_equal(copy.cv_results_, model.cv_results_)
    for caveat in ("were selected", "the data merged", "are smoothed", "are constrained"):
        assert caveat in " ".join(model.summary().split())


def test_an_empty_band_is_priced_with_its_neighbour(large):
    model = fit("fuse(band(age, [10, 25, 30, 33, 60, 90]))", large.query("not 30 <= age < 33"))
    rates = model.predict_rate({"age": [5, 20, 29, 31, 65, 99]})
    assert_array_equal(rates[::2], rates[1::2])


def test_a_fused_group_without_claims_is_not_priced_at_zero():
    rows = pd.DataFrame({"k": range(4), "years": 1000, "claims": [0, 100, 104, 98]})
    with pytest.warns(gr.RatingWarning, match="no claims.*'< 1'"):
        rates = fit("fuse(k)", rows).predict_rate(rows)
    assert 0.0004 < rates[0] < 0.076


def test_another_term_on_a_monotone_column_is_warned_of(small):
    with pytest.warns(gr.RatingWarning, match="rate as a whole may not be.*age:brand"):
        fit("monotone(band(age, 4), 'decreasing') + age:brand", small)


def test_a_line_beside_its_smooth_is_aliased(small):
    with pytest.warns(gr.RatingWarning, match="aliased.*: wave"):
        both = fit("smooth(wave) + wave", small)
    assert_allclose(both.predict(small), fit("smooth(wave)", small).predict(small), rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("monotone(brand, 'increasing')", "'brand' are unordered.*ordered categorical"),
        ("monotone(fuse(brand), 'increasing')", "unordered"),
        ("monotone(group(grade, {'ends': ['low', 'top']}), 'increasing')", "neighbouring levels"),
        ("monotone(age, 'up')", "increasing"),
        ("monotone(age)", "increasing"),
        ("monotone(fixed(age, {20: 1.0}), 'increasing')", "cannot be used inside"),
        ("fuse(age, alpha=-1)", "alpha must be a number that is not negative, not -1"),
        ("smooth(age, alpha=-1)", "alpha must be a number that is above zero"),
        ("smooth(age, df=2)", "df from 3"),
        ("smooth(brand)", "holds text"),
        ("fuse(bs(age, df=4))", "is not right"),
        ("fuse(C(noise))", "1,500 levels"),
        ("fuse(age):brand", "interaction"),
        ("fuse(age) - 1", "needs the intercept"),
        ("log(smooth(age))", "a term of its own"),
        ("fuse()", "needs a column"),
    ],
)
def test_bad_terms_are_named(small, term, message):
    with pytest.raises((gr.DataError, gr.FormulaError), match=message):
        fit(term, small)


def test_a_categorical_that_is_not_ordered_has_no_order(small):
    with pytest.raises(gr.DataError, match="unordered"):
        fit("monotone(grade, 'increasing')", small.assign(grade=small.grade.cat.as_unordered()))


@pytest.mark.parametrize("term", ["fuse(age)", "smooth(age)", "monotone(age, 'increasing')"])
@pytest.mark.parametrize(
    "make",
    [
        lambda right: gr.MinimumBias(right),
        lambda right: gr.GEE(right, group="brand"),
        lambda right: gr.RegressionCredibility(right, group="brand"),
    ],
)
def test_other_estimators_refuse_them(small, make, term):
    with pytest.raises(gr.FormulaError, match="penalised or constrained term"):
        make(f"claims ~ {term}").fit(small)


def test_a_plain_factor_that_undoes_a_penalised_term_is_named(small):
    rows = small[["claims", "years", "brand"]]
    with pytest.warns(gr.RatingWarning, match=r"fuse\(brand\) has no effect.*the term brand"):
        model = fit("fuse(brand) + .", rows)
    assert_allclose(model.predict(rows), fit("brand", rows).predict(rows), rtol=1e-6)
    fit("fuse(brand) + .", rows, penalty=gr.Penalty(0.1))  # shrunk, it leaves room for both
