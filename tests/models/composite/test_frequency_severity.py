import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import GammaRegressor, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import glmrate as gr

GAMMA = sm.families.Gamma(sm.families.links.Log())


@pytest.fixture(scope="module")
def motor():
    return gr.datasets.simulate_motor(12_000)


@pytest.fixture
def book(book):
    return book.assign(loss=[100.0, 300, 500, 400])


def both(frequency="zone", severity="loss ~ zone", *, unseen="raise", missing="raise", **options):
    rules = {"unseen": unseen, "missing": missing}
    return gr.FrequencySeverity(
        gr.PoissonGLM(frequency, exposure="exposure", **rules),
        severity=gr.GammaGLM(severity, **rules),
        **{"claims": "claims", **options},
    )


def test_ohlsson_and_johanssons_motorcycle_tariff(portfolio):
    """The expected figures are from R's glm, on the same tariff cells."""
    rows = portfolio("dataOhlsson")
    rows["age"], rows["bonus"] = (
        np.digitize(rows.fordald, [2, 5]),
        np.digitize(rows.bonuskl, [3, 5]),
    )
    by = ["zon", "mcklass", "age", "bonus"]
    cells = rows.groupby(by, as_index=False)[["duration", "antskad", "skadkost"]].sum()
    right = " + ".join(f"C({name})" for name in by)
    model = gr.FrequencySeverity(
        gr.PoissonGLM(f"antskad ~ {right}", exposure="duration"),
        severity=gr.GammaGLM(f"skadkost ~ {right}"),
        claims="antskad",
    ).fit(cells)
    expected = [
        (5.156192, 1.300392, 6.705069),
        (2.725123, 1.369720, 3.732654),
        (1.708518, 0.936385, 1.599829),
        (1, 1, 1),
        (0.906778, 0.963402, 0.873592),
        (1.035100, 0.784539, 0.812077),
        (0.727880, 0.017654, 0.012850),
        (1.478083, 0.745943, 1.102566),
        (2.103350, 0.667286, 1.403536),
        (1, 1, 1),
        (1.321278, 0.797630, 1.053892),
        (2.045151, 0.833039, 1.703691),
        (3.979835, 1.034668, 4.117809),
        (3.311834, 1.432913, 4.745570),
        (3.239940, 2.555822, 8.280708),
        (1.894770, 2.345504, 4.444191),
        (1, 1, 1),
        (1.275967, 0.835578, 1.066170),
        (1.443011, 1.030845, 1.487520),
        (1, 1, 1),
    ]
    table = model.relativities()[["frequency", "severity", "relativity"]]
    assert_allclose(table, expected, rtol=2e-6, atol=1e-6)
    assert model.base_rate_ == pytest.approx(36.81122, rel=2e-6)
    assert model.frequency_.deviance_ == pytest.approx(360.2168, abs=1e-4)
    assert model.severity_.deviance_ == pytest.approx(351.1129, abs=1e-4)
    assert model.severity_.dispersion_ == pytest.approx(2.04186, abs=1e-5)
    assert (model.frequency_.df_residual_, model.severity_.df_residual_) == (389, 164)


def test_it_equals_the_two_fits_in_statsmodels_on_new_rows(motor):
    train, test = motor[:9000], motor[9000:]
    model = both("area + fuel", "loss ~ fuel + np.log(density)").fit(train)
    counts = smf.poisson("claims ~ area + fuel", train, exposure=train.exposure).fit(disp=0)
    paid = train.query("claims > 0")
    sizes = smf.glm(
        "I(loss / claims) ~ fuel + np.log(density)", paid, family=GAMMA, var_weights=paid.claims
    ).fit(tol=1e-13)
    unknown = test.drop(columns=["claims", "loss"])
    assert_allclose(model.predict_frequency(unknown), counts.predict(test), rtol=1e-6)
    assert_allclose(model.predict_severity(unknown), sizes.predict(test), rtol=1e-6)
    assert_allclose(
        model.predict(unknown), counts.predict(test) * sizes.predict(test) * test.exposure, 1e-6
    )


def test_severity_is_weighted_by_the_claim_count():
    rows = {"claims": [1, 3, 1, 0]}
    for severity in (None, gr.GammaGLM("1", exposure="claims"), gr.GammaGLM("1", weights="claims")):
        model = gr.FrequencySeverity(gr.PoissonGLM("1"), severity=severity, claims="claims")
        assert_allclose(model.fit(rows, [100, 900, 200, 0]).predict_severity(rows), 240)
        assert model.severity_.dispersion_ == pytest.approx(0.277778, abs=1e-6)


def test_without_a_count_a_row_with_a_loss_is_one_claim():
    rows = {"id": [1, 2, 3, 4]}
    model = gr.FrequencySeverity(gr.PoissonGLM("1")).fit(rows, [100, 900, 200, 0])
    assert_allclose(model.predict_frequency(rows), 0.75)
    assert_allclose(model.predict_severity(rows), 400)


@pytest.mark.parametrize(
    "frequency", [gr.BinomialGLM("claims ~ 1"), gr.GLM("1", family="binomial")]
)
def test_a_binomial_frequency_counts_rows_and_bends_with_exposure(frequency):
    rows = pd.DataFrame({"claims": [1, 3, 0, 0], "years": 0.5})
    model = gr.FrequencySeverity(frequency, claims="claims", exposure="years")
    model.fit(rows, [100, 900, 0, 0])
    assert_allclose(model.predict(rows), 0.5 * 500)
    assert_allclose(model.predict(rows.assign(years=1)), 0.75 * 500)
    assert_allclose(model.predict_frequency(rows), 2 * np.log(2))


def test_weights_are_repeated_rows_in_both_parts(motor):
    rows = motor[:3000].assign(times=np.arange(3000) % 3)
    plain = both("fuel", "loss ~ fuel", cap=4000)
    repeated = clone(plain).fit(rows.loc[rows.index.repeat(rows.times)]).predict(rows)
    assert_allclose(clone(plain).fit(rows, sample_weight=rows.times).predict(rows), repeated, 1e-7)
    for roles in (["frequency"], ["frequency", "severity"]):
        by_column = clone(plain).set_params(**{f"{role}__weights": "times" for role in roles})
        assert_allclose(by_column.fit(rows).predict(rows), repeated, rtol=1e-7)


def test_capping_flattens_the_relativities_and_keeps_the_total(book):
    book.loss = [100, 300, 500, 5000]
    model = both(cap=1000).fit(book)
    assert model.load_ == pytest.approx(5900 / 1900)
    assert_allclose(model.relativities().severity, [1, 500 / 200])
    assert model.predict(book).sum() == pytest.approx(5900)
    by_claim = both(excess="above").fit(book.assign(above=[0, 0, 0, 4000]))
    assert_allclose(by_claim.predict(book), model.predict(book))
    assert_allclose(both(cap=1e9).fit(book).predict(book), both().fit(book).predict(book))


def test_both_parts_share_a_base_and_the_table_multiplies_to_the_rate(motor):
    model = both("area + fuel", "loss ~ area + vehicle_group").fit(motor)
    table = model.relativities().set_index(["factor", "level"])
    assert (table.relativity == 1).groupby("factor").sum().eq(1).all()
    each = [table.relativity[name][motor[name]].to_numpy() for name in table.index.levels[0]]
    assert_allclose(model.base_rate_ * np.prod(each, axis=0), model.predict_rate(motor), 1e-10)
    assert (table.severity["fuel"] == 1).all()
    assert_allclose(table.exposure.groupby("factor").sum(), motor.exposure.sum())
    errors = [
        part.coef_table().query("level == 'A'").std_error.item()
        for part in (model.frequency_, model.severity_)
    ]
    width = np.log(table.ci_high / table.relativity)["area", "A"]
    reach = stats.norm.ppf(0.975), stats.t.ppf(0.975, model.severity_.df_residual_)
    assert width == pytest.approx(np.hypot(*np.multiply(reach, errors)))


@pytest.mark.parametrize(
    ("frequency", "severity", "column"),
    [
        ("band(density, 3)", "band(density, 3)", "density"),
        ("band(driver_age, [21, 35, 70])", "band(driver_age, [26, 35, 55])", "driver_age"),
        ("area", "lump(area, 0.15)", "area"),
    ],
)
def test_a_column_that_the_parts_cut_differently_is_one_factor(motor, frequency, severity, column):
    model = both(frequency, f"loss ~ {severity}").fit(motor)
    table, whole = model.relativities(), gr.factor_table(model, motor, column)
    assert table.factor.nunique() == 1
    assert table.level.tolist() == whole.level.tolist()
    assert_allclose(model.base_rate_ * table.relativity, model.predict_rate({column: whole.value}))
    assert_allclose(table.exposure, whole.exposure)


@pytest.fixture
def thin():
    """Zone C, and zone B with use y, have policies but no claims."""
    return pd.DataFrame(
        {
            "zone": list("AAAABBBCC"),
            "use": list("xxyyxxyxy"),
            "age": [1, 2, 3, 5, 1, 4, 2, 3, np.nan],
            "exposure": 1.0,
            "claims": [1, 1, 1, 0, 1, 1, 0, 0, 0],
            "loss": [90.0, 110, 400, 0, 500, 900, 0, 0, 0],
        }
    )


def test_a_level_without_claims_gets_the_mean_severity(thin, tmp_path):
    with pytest.warns(gr.RatingWarning, match="zone has 1 level with policies but no claims: 'C'"):
        model = both("1").fit(thin)
    assert_allclose(model.predict_severity({"zone": list("ABC")}), [200, 700, 400])
    assert_allclose(model.severity_.predict_rate({"zone": "C"}), 400)
    assert_allclose(model.relativities().severity, [1, 3.5, 2])
    gr.save(model, tmp_path / "model.json")
    assert_array_equal(gr.load(tmp_path / "model.json").predict(thin), model.predict(thin))


@pytest.mark.parametrize(("unseen", "size"), [("base", 200), ("mean", 400)])
def test_a_new_level_still_follows_the_rule_for_unseen_ones(thin, unseen, size):
    with pytest.warns(gr.RatingWarning, match="no claims"):
        strict, lenient = both("1").fit(thin), both("1", unseen=unseen).fit(thin)
    with pytest.raises(gr.DataError, match=r"1 level not seen in fit: 'D' \(1 row\)"):
        strict.predict_rate({"zone": list("CD")})
    with pytest.warns(gr.RatingWarning, match=r"'D' \(1 row\)"):
        assert_allclose(lenient.predict_severity({"zone": list("CD")}), [400, size])


THIN_FORMULAS = ["zone * use", "zone:use", "zone + age", "use + zone:age", "band(age, [2, 4.5])"]


@pytest.mark.filterwarnings("ignore::glmrate.RatingWarning")
@pytest.mark.parametrize("formula", THIN_FORMULAS)
def test_the_training_rows_can_always_be_scored(thin, formula):
    model = both("1", f"loss ~ {formula}", missing="level").fit(thin)
    assert any("policies but no claims" in text for text in model.warnings_)
    sizes, paid = model.predict_severity(thin), thin[thin.claims > 0]
    plain = gr.GammaGLM(f"loss ~ {formula}", exposure="claims", missing="level", unseen="mean")
    assert_allclose(sizes, plain.fit(paid).predict_rate(thin), rtol=1e-9)
    assert not model.relativities().relativity.isna().any()


def test_a_cell_with_no_policies_is_unseen(thin):
    with pytest.warns(gr.RatingWarning):
        model = both("1", "loss ~ zone:use").fit(thin.drop(index=8))
    with pytest.raises(gr.DataError, match="1 cell not seen in fit: 'C:y'"):
        model.predict(thin)


@pytest.mark.parametrize("formula", [None, "."])
def test_a_dot_takes_no_claims_or_losses(motor, formula):
    rows = motor[["fuel", "density", "exposure", "claims", "loss"]]
    model = both(formula, formula).fit(rows, rows.loss)
    for part in (model.frequency_, model.severity_):
        assert set(part.coef_table().term) == {"Intercept", "fuel", "density"}
    with pytest.warns(gr.RatingWarning, match="give the answer away.*'paid'"):
        leaky = both(formula, formula).fit(rows.assign(paid=rows.loss / 2), rows.loss)
    assert_allclose(leaky.predict(rows[["fuel", "density", "exposure"]]), model.predict(rows))
    assert_allclose(
        both(". - loss", "loss ~ . - claims").fit(rows).predict(rows), model.predict(rows)
    )


def test_nil_claims_can_be_taken_out_of_both_parts(book):
    book.loss = [100, 0, 500, 400]
    model = both("claims ~ zone", nil_claims="exclude").fit(book)
    assert_allclose(model.predict_frequency(book), [0.25, 0.25, 1.5, 1.5])
    assert_allclose(model.predict_severity(book), [100, 100, 300, 300])
    assert "besides 1 with no loss" in model.summary()


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_another_librarys_regressors_are_fitted_on_rates_with_weights(motor, convert):
    def theirs(regressor):
        coded = ColumnTransformer([("fuel", OneHotEncoder(drop="first"), ["fuel"])])
        return make_pipeline(coded, regressor(alpha=0, solver="newton-cholesky", tol=1e-10))

    model = gr.FrequencySeverity(
        theirs(PoissonRegressor),
        severity=theirs(GammaRegressor),
        claims="claims",
        exposure="exposure",
    ).fit(convert(motor), motor.loss)
    ours, new = both("fuel", "loss ~ fuel").fit(motor), motor.drop(columns=["claims", "loss"])
    assert_allclose(model.predict(convert(new)), ours.predict(new), rtol=1e-6)
    assert not {"claims", "loss", "exposure"} & set(model.frequency_.feature_names_in_)
    assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict(convert(new)), model.predict(convert(new))
    )
    assert "Pipeline" not in model.summary()


def test_a_pipeline_cannot_rescale_the_exposure_or_lose_the_count(motor):
    rows, scale = motor[["density", "exposure", "claims", "loss"]], StandardScaler()
    scale.set_output(transform="pandas")
    model = gr.FrequencySeverity(
        make_pipeline(scale, gr.PoissonGLM("density", exposure="exposure")),
        severity=make_pipeline(scale, make_pipeline(gr.GammaGLM("loss ~ density"))),
        claims="claims",
    ).fit(rows)
    plain = both("density", "loss ~ density").fit(rows)
    assert_allclose(model.predict(rows), plain.predict(rows), rtol=1e-7)
    assert_allclose(model.predict_rate(rows[["density"]]), plain.predict_rate(rows), rtol=1e-7)
    assert not hasattr(scale, "mean_")


def test_exposure_never_becomes_a_rating_variable(motor):
    rows = motor[["density", "exposure", "claims", "loss"]]
    plain = both("density", "loss ~ density")
    expected = plain.fit(rows).predict(rows)
    in_offset = gr.PoissonGLM("density + offset(log(exposure))")
    for frequency in (
        in_offset,
        make_pipeline(StandardScaler(), gr.PoissonGLM(exposure="exposure")),
    ):
        model = gr.FrequencySeverity(frequency, severity=gr.GammaGLM("loss ~ ."), claims="claims")
        assert_allclose(model.fit(rows).predict(rows), expected, rtol=1e-7)
    steps = ColumnTransformer([("keep", "passthrough", ["density", "claims"])])
    with pytest.raises(gr.DataError, match="asks for 'claims'"):
        plain.set_params(severity=make_pipeline(steps, gr.GammaGLM())).fit(rows, rows.loss)


def test_an_array_has_the_count_among_its_columns(motor):
    rows = motor[["density", "exposure", "claims"]].to_numpy()
    model = gr.FrequencySeverity(
        gr.PoissonGLM(), severity=gr.GammaGLM(), claims="x2", exposure="x1"
    )
    expected = both("density", "loss ~ density").fit(motor).predict(motor)
    assert_allclose(model.fit(rows, motor.loss).predict(rows), expected)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_users_parts_are_left_alone_and_can_be_searched(motor):
    model = both("1", "loss ~ vehicle_group")
    before = [dict(vars(part)) for part in (model.frequency, model.severity)]
    assert model.fit(motor).severity_.exposure == "claims"
    assert [vars(model.frequency), vars(model.severity)] == before
    best = "band(driver_age, [26]) + log(density)"
    search = GridSearchCV(model, {"frequency__formula": ["1", best]}, cv=2, error_score="raise")
    assert search.fit(motor).best_params_ == {"frequency__formula": best}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"claims": [1, 0, 2, 1]},
            "loss with no claim in 'claims', in 1 row .at position 1.*claims=None",
        ),
        ({"loss": [1, 1, 0, 1]}, 'claim with no loss.*position 2.*nil_claims="exclude"'),
        ({"loss": [1, 1, 1, -5]}, "'loss' is negative in 1 row .at position 3.: -5.0. Net"),
        ({"claims": [1, -1, 2, 1]}, "'claims' is negative.*position 1"),
        ({"claims": [1, np.nan, 2, 1]}, "'claims'.*position 1"),
        ({"claims": 0, "loss": 0}, "no claims"),
        ({"exposure": [0, 1, 1, 1]}, "'loss' is not zero where 'exposure' is zero.*position 0"),
        ({"exposure": [0, 1, 1, 1], "loss": [0, 1, 1, 1]}, "claim where 'exposure' is zero"),
        ({"zone": ["A", "A", None, "B"]}, "Frequency: .*'zone'.*position 2"),
    ],
)
def test_bad_rows_are_named(book, change, message):
    with pytest.raises(gr.DataError, match=message):
        both().fit(book.assign(**change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"claims": "claim"}, "no column 'claim', which claims= names. Did you mean 'claims'"),
        ({"claims": None, "frequency__formula": "claims ~ zone"}, "set claims='claims'"),
        ({"severity__formula": "loss / claims ~ zone"}, "row's total loss"),
        ({"severity__weights": "claims"}, "row's total loss"),
        ({"severity__formula": "loss ~ claims"}, "Severity: .*'claims'.*not be known"),
        ({"frequency__formula": "log(loss)"}, "Frequency: .*'loss'.*not be known"),
        ({"severity__exposure": "exposure"}, "severity's exposure is the claim count"),
        ({"exposure": "years"}, "Give just one"),
        ({"frequency": gr.BinomialGLM(trials="exposure")}, "no trials="),
        ({"frequency": LogisticRegression()}, "classifier"),
        ({"frequency": gr.PoissonGLM}, "must be an estimator"),
        ({"frequency": GridSearchCV(gr.PoissonGLM(), {})}, "frequency__formula"),
        ({"severity": KNeighborsRegressor(1)}, "y is None"),
        ({"cap": 0}, "cap must be a positive"),
        ({"cap": 5, "excess": "loss"}, "not both"),
        ({"excess": "loss"}, "not less than"),
        ({"nil_claims": "drop"}, "nil_claims must be one of"),
    ],
)
def test_a_set_up_that_would_misprice_is_refused(book, change, message):
    with pytest.raises(ValueError, match=message):
        both().set_params(**change).fit(book)


def test_a_regressor_without_weights_is_refused(book):
    with pytest.raises(gr.DataError, match="Severity: KNeighborsRegressor.fit takes no sample_w"):
        both().set_params(severity=KNeighborsRegressor(1)).fit(book, book.loss)


@pytest.mark.parametrize("frequency", [gr.PoissonGLM, gr.BinomialGLM])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_simulated_totals_have_the_compound_mean_and_variance(motor, frequency):
    model = both(severity="loss ~ vehicle_group")
    model.set_params(frequency=frequency("area", exposure="exposure")).fit(motor)
    rows = motor[:500].drop(columns=["claims", "loss"])
    claims, sizes = model.frequency_.predict(rows), model.predict_severity(rows)
    spread = 1 + model.severity_.dispersion_ - claims * (frequency is gr.BinomialGLM)
    year = model.simulate(rows, n_trials=8000, random_state=0)
    assert year.expected == pytest.approx(model.predict(rows).sum())
    assert year.mean == pytest.approx(year.expected, rel=0.01)
    assert year.std == pytest.approx(np.sqrt(claims @ (spread * sizes**2)), rel=0.03)
    held = model.simulate(rows, n_trials=2, at={"area": "A"}).expected
    assert held == pytest.approx(model.predict(rows.assign(area="A")).sum())


def test_simulation_warns_of_a_cap_and_needs_a_distribution(book):
    capped = both(cap=300).fit(book)
    with pytest.warns(gr.RatingWarning, match="tail lacks the large claims"):
        assert capped.simulate(book, n_trials=2).expected == pytest.approx(1300)
    rows = book.assign(zone=[0, 0, 1, 1])
    with pytest.raises(gr.DataError, match="GammaRegressor has no distribution"):
        both("1").set_params(severity=GammaRegressor()).fit(rows, book.loss).simulate(rows)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_minimum_bias_parts_price_as_the_glms_they_equal(motor):
    rows = motor.assign(area=motor.area.mask((motor.index < 50) & (motor.claims == 0), "Z"))
    model = gr.FrequencySeverity(
        gr.MinimumBias("fuel", exposure="exposure"),
        severity=gr.MinimumBias("loss ~ area + fuel", method="gamma"),
        claims="claims",
    )
    with pytest.warns(gr.RatingWarning, match="no claims: 'Z'"):
        prices = [m.fit(rows).predict(rows) for m in (model, both("fuel", "loss ~ area + fuel"))]
    assert_allclose(*prices, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_a_credibility_severity_borrows_for_a_group_without_claims(thin):
    severity = gr.BuhlmannStraub("zone")
    model = both("1").set_params(severity=severity).fit(thin, thin.loss)
    assert_allclose(model.predict_severity({"zone": "C"}), model.severity_.collective_)


def test_a_claim_count_in_another_letter_case_is_no_rating_variable(motor):
    rows = motor[["driver_age", "exposure", "claims"]]
    shouted = rows.rename(columns=str.upper)
    for frequency in (gr.PoissonGLM(), PoissonRegressor()):
        model = gr.FrequencySeverity(
            frequency, severity=gr.GammaGLM(), claims="claims", exposure="exposure"
        )
        expected = model.fit(rows, motor.loss).predict(rows)
        found = model.fit(shouted, motor.loss).predict(shouted.drop(columns="CLAIMS"))
        assert_allclose(found, expected)


@pytest.mark.parametrize("term", ["lump(zone, 0.15)", "lump(band(zone, [2, 3, 4, 5]), 0.15)"])
def test_a_lumped_level_without_claims_joins_other_if_new_levels_do(term):
    book = pd.DataFrame({"zone": [1, 2, 3, 4, 5], "claims": [10, 10, 0, 1, 1]})
    book["loss"] = book["claims"] * [100, 200, 0, 800, 1000]
    model = gr.FrequencySeverity(
        gr.PoissonGLM("claims ~ 1"),
        severity=gr.GammaGLM(f"loss ~ {term}", unseen="other"),
        claims="claims",
        balance=True,
    ).fit(book)
    severity = model.predict_severity(book)
    assert_allclose(severity / severity[0], [1, 2, 9, 9, 9], rtol=1e-6)
    assert_allclose(model.to_plan().predict(book), model.predict(book))
