"""The GLMs against published figures, and against R on real portfolios."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmrate as gr


def assert_estimates(model, expected, atol, error_atol):
    table = model.coef_table().set_index(["term", "level"])
    found = np.array([table.loc[key, ["coef", "std_error"]] for key in expected], dtype=float)
    wanted = np.array(list(expected.values()))
    assert_allclose(found[:, 0], wanted[:, 0], atol=atol, rtol=1e-6)
    assert_allclose(found[:, 1], wanted[:, 1], atol=error_atol, rtol=1e-6)


def test_french_motor_glm1(portfolio):
    """Noll, Salzmann and Wüthrich, French Motor Third-Party Liability Claims, Table 5."""
    book = portfolio("freMTPL2freq")
    book = book.assign(
        ClaimNb=book.ClaimNb.clip(upper=4),
        Exposure=book.Exposure.clip(upper=1),
        Area=book.Area.map({letter: i + 1 for i, letter in enumerate("ABCDEF")}),
    )
    held_out = book.IDpol.isin(portfolio("freMTPL2_nsw_test_ids").iloc[:, 0])
    power, vehicle = "C(minimum(VehPower, 9), base=4)", "band(VehAge, [1, 11])"
    driver = "band(DrivAge, [21, 26, 31, 41, 51, 71])"
    model = gr.PoissonGLM(
        f"ClaimNb ~ {power} + {vehicle} + {driver} + minimum(BonusMalus, 150) + VehBrand + VehGas"
        " + log(Density) + Region + Area",
        exposure="Exposure",
        base_levels={"DrivAge": 45, "VehBrand": "B1", "VehGas": "Diesel", "Region": "R24"},
    ).fit(book[~held_out])
    assert model.n_parameters_ == 49
    measured = [model.deviance_, model.null_deviance_, model.aic_]
    assert_allclose(measured, [190_797.30, 200_974.44, 253_061.74], atol=0.01, rtol=0)
    assert_allclose((model.residuals(book[held_out]) ** 2).sum(), 21_812.42, atol=0.01, rtol=0)
    expected = {
        ("Intercept", ""): (-4.0237251, 0.0387031),
        (power, 5): (0.1994946, 0.0192542),
        (power, 9): (0.2159906, 0.0211929),
        (vehicle, "< 1"): (1.1679454, 0.0171988),
        (vehicle, ">= 11"): (-0.1994063, 0.0141043),
        (driver, "[21, 26)"): (-0.3069262, 0.0278748),
        ("minimum(BonusMalus, 150)", "per unit"): (0.0231721, 0.0003565),
        ("log(Density)", "per unit"): (0.0365249, 0.0126982),
        ("Area", "per unit"): (0.0082630, 0.0170339),
        ("VehGas", "Regular"): (0.0716150, 0.0120215),
        ("VehBrand", "B12"): (0.1304418, 0.0186036),
        ("Region", "R11"): (-0.1320140, 0.0247439),
    }
    assert_estimates(model, expected, 1e-7, 1e-7)


def test_tweedie_power_and_dispersion(portfolio):
    """Model P1 of Zhang's cplm vignette."""
    book = portfolio("cplm_AutoClaim").query("IN_YY")
    model = gr.TweedieGLM(
        "CLM_AMT5 / 1000 ~ CAR_USE + MARRIED + AREA + MVR_PTS",
        power="mle",
        base_levels={"CAR_USE": "Private", "MARRIED": "No", "AREA": "Rural"},
    ).fit(book)
    assert_allclose([model.power_, model.dispersion_], [1.40208, 7.13476], atol=1e-5, rtol=0)
    assert_allclose(model.log_likelihood_, -5396.9896, atol=1e-4, rtol=0)
    assert_allclose(model.pearson_dispersion_, 12.1245, atol=1e-4, rtol=0)
    assert_allclose(model.deviance_, 18_331.9, atol=0.1, rtol=0)
    assert_allclose(model.aic_, 2 * 5396.9896 + 2 * 7, atol=2e-4, rtol=0)
    expected = {
        ("Intercept", ""): (0.056468, 0.14710),
        ("CAR_USE", "Commercial"): (0.125214, 0.09299),
        ("MARRIED", "Yes"): (-0.147303, 0.08985),
        ("AREA", "Urban"): (1.009582, 0.14135),
        ("MVR_PTS", "per unit"): (0.216835, 0.01738),
    }
    assert_estimates(model, expected, 2e-5, 1e-5)


def test_poisson_against_r(portfolio):
    """glm(Claims ~ District + Group + Age + offset(log(Holders)), poisson, MASS::Insurance)"""
    book = portfolio("MASS_Insurance")
    bases = {"District": 1, "Group": "<1l", "Age": "<25"}
    formula = "Claims ~ C(District) + Group + Age"
    model = gr.PoissonGLM(formula, exposure="Holders", base_levels=bases).fit(book)
    measured = [model.deviance_, model.null_deviance_, model.pearson_dispersion_ * 54, model.aic_]
    assert_allclose(measured, [51.420033, 236.258959, 48.629335, 388.741554], rtol=1e-6)
    expected = {
        ("Intercept", ""): (-1.821740, 0.076788),
        ("Group", ">2l"): (0.563412, 0.072315),
        ("Age", ">35"): (-0.536671, 0.069956),
    }
    assert_estimates(model, expected, 1e-6, 1e-6)


def test_negative_binomial_against_r(portfolio):
    """MASS::glm.nb on insuranceData::dataCar, with a log exposure offset."""
    model = gr.NegativeBinomialGLM(
        "numclaims ~ C(agecat) + area + gender + C(veh_age) + veh_value",
        exposure="exposure",
        base_levels="first",
    ).fit(portfolio("dataCar"))
    assert_allclose([model.theta_, model.theta_std_error_], [2.21239, 0.40222], atol=1e-5, rtol=0)
    assert_allclose(
        [model.log_likelihood_, model.aic_], [-17_382.012, 34_798.024], atol=1e-3, rtol=0
    )
    expected = {
        ("Intercept", ""): (-1.646921, 0.070826),
        ("C(agecat)", 6): (-0.445832, 0.068575),
        ("area", "D"): (-0.114014, 0.053607),
        ("gender", "M"): (-0.030060, 0.029920),
        ("veh_value", "per unit"): (0.035807, 0.013639),
    }
    assert_estimates(model, expected, 1e-6, 1e-6)


@pytest.fixture
def six_cells():
    """Holler, Sommer and Trahair (1999), Something Old, Something New."""
    return {
        "car": ["large", "medium", "small"] * 2,
        "age": ["1"] * 3 + ["2"] * 3,
        "exposure": [100, 1200, 500, 300, 500, 400],
        "claims": [1, 37, 42, 14, 73, 101],
    }


def test_the_six_cell_table_of_holler(six_cells):
    bases = {"car": "small", "age": "2"}
    model = gr.PoissonGLM("claims ~ car + age", exposure="exposure", base_levels=bases)
    model.fit(six_cells)
    expected = {
        ("Intercept", ""): (-1.3168, 0.0903),
        ("car", "large"): (-1.7643, 0.2724),
        ("car", "medium"): (-0.6928, 0.1282),
        ("age", "1"): (-1.3199, 0.1359),
    }
    assert_estimates(model, expected, 5e-5, 5e-5)
    assert_allclose([model.deviance_, model.pearson_dispersion_ * 2], [2.8207, 2.8416], atol=5e-5)
    tests = model.drop1(six_cells)
    assert list(tests["df"]) == [2, 1]
    assert_allclose(tests.deviance_change, [72.818, 104.641], atol=5e-4)


def test_the_additive_model_of_holler_warns_of_its_negative_rate(six_cells):
    model = gr.GLM("claims ~ car + age", family="gaussian", exposure="exposure")
    with pytest.warns(gr.RatingWarning, match="negative.*car=large, age=1"):
        model.fit(six_cells)
    with pytest.warns(gr.RatingWarning, match="negative in 1 row"):
        assert_allclose(model.predict_rate(six_cells)[0], -0.0558, atol=5e-5)
    assert model.relativities().attrs["scale"] == "amount"
