import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import glmrate as gr
from glmrate.data.table import as_table
from glmrate.design.build import learn_design
from glmrate.design.formula.parser import Formula

TRUTH = gr.datasets.motor_truth()
BANDS = {
    "band(driver_age, [21, 26, 35, 55, 70])": (
        "driver_age",
        [0, 21, 26, 35, 55, 70, 200],
        ["< 21", "[21, 26)", "[26, 35)", "[35, 55)", "[55, 70)", ">= 70"],
    ),
    "band(vehicle_age, [2, 5, 12])": (
        "vehicle_age",
        [0, 2, 5, 12, 200],
        ["< 2", "[2, 5)", "[5, 12)", ">= 12"],
    ),
}


@pytest.fixture(scope="module")
def motor():
    book = gr.datasets.simulate_motor()
    for term, (column, edges, names) in BANDS.items():
        book[term] = pd.cut(book[column], edges, right=False, labels=names)
    return book


def model_matrix(book):
    """Dummies for the truth's rows that are not bases, built without glmrate's design."""
    table = TRUTH.relativities
    rows = table[table.level != table.factor.map(TRUTH.base_levels)]
    columns = [
        np.log(book.density) if factor == "log(density)" else book[factor] == level
        for factor, level in zip(rows.factor, rows.level, strict=True)
    ]
    return np.column_stack([np.ones(len(book)), *columns]), rows


def assert_consistent(fit, true_values):
    error = np.asarray(fit.params) - np.log(true_values)
    assert np.abs(error / np.asarray(fit.bse)).max() < 3.5
    wald = error @ np.linalg.solve(fit.cov_params(), error)
    assert stats.chi2.sf(wald, len(error)) > 0.01


def test_statsmodels_recovers_the_true_frequencies(motor):
    X, rows = model_matrix(motor)
    fit = sm.Poisson(motor.claims, X, exposure=motor.exposure).fit(
        start_params=np.r_[-2.3, np.zeros(len(rows))], disp=False
    )
    assert_consistent(fit, [TRUTH.base_frequency, *rows.frequency])


def test_statsmodels_recovers_the_true_severities(motor):
    claimed = motor[motor.claims > 0]
    X, rows = model_matrix(claimed)
    family = sm.families.Gamma(sm.families.links.Log())
    fit = sm.GLM(claimed.loss / claimed.claims, X, family, var_weights=claimed.claims).fit()
    assert_consistent(fit, [TRUTH.base_severity, *rows.severity])
    assert fit.scale == pytest.approx(1 / 1.5, rel=0.05)


def test_the_formulas_name_the_terms_that_matter():
    table = TRUTH.relativities
    assert TRUTH.formula == "claims ~ " + " + ".join(table.factor.unique())
    varying = table[table.severity != 1].factor.unique()
    assert TRUTH.severity_formula == "loss ~ " + " + ".join(varying)


def test_the_truth_is_labelled_as_a_model_is(motor):
    terms = Formula(TRUTH.formula).expand([], [])
    design, _ = learn_design(terms, as_table(motor), motor.exposure.to_numpy())
    _, rows = model_matrix(motor)
    assert design.column_names()[1:] == list(zip(rows.factor, rows.level, strict=True))


def test_each_base_is_clearly_the_level_with_most_exposure(motor):
    assert set(TRUTH.base_levels) == set(TRUTH.relativities.factor) - {"log(density)"}
    for factor, base in TRUTH.base_levels.items():
        exposure = motor.groupby(factor, observed=True).exposure.sum().nlargest(2)
        assert exposure.index[0] == base
        assert exposure.iloc[0] > 1.2 * exposure.iloc[1]


def test_the_book_is_realistic(motor):
    assert list(motor.columns[:12]) == [
        *["policy_id", "area", "region", "vehicle_group", "fuel", "driver_age", "vehicle_age"],
        *["density", "exposure", "claims", "loss", "premium"],
    ]
    assert motor.policy_id.is_unique
    assert motor.notna().all().all()
    assert (motor.area.nunique(), motor.region.nunique()) == (6, 12)
    assert motor.exposure.between(0, 1, inclusive="right").all()
    assert (motor[["density", "premium"]] > 0).all().all()
    assert ((motor.loss > 0) == (motor.claims > 0)).all()
    assert 0.09 < motor.claims.sum() / motor.exposure.sum() < 0.11
    assert 0.65 < motor.loss.sum() / motor.premium.sum() < 0.8


def test_a_one_way_table_misleads(motor):
    totals = motor.groupby("area")[["claims", "exposure"]].sum()
    one_way = totals.claims / totals.exposure
    true = TRUTH.relativities.query("factor == 'area'").set_index("level").frequency
    assert one_way["F"] / one_way["A"] > 1.5 * true["F"] / true["A"]


def test_the_tariff_undercharges_the_youngest_drivers(motor):
    young = motor[motor.driver_age < 21]
    assert young.loss.sum() > young.premium.sum()


def test_the_seed_fixes_the_book():
    first, again, other = (gr.datasets.simulate_motor(200, random_state=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)
    assert gr.datasets.simulate_motor(1).shape == (1, 12)


@pytest.mark.parametrize("n", [0, -1, 2.5, "10", True])
def test_an_impossible_size_is_refused(n):
    with pytest.raises(ValueError, match="n_policies"):
        gr.datasets.simulate_motor(n)


def test_the_truth_cannot_be_changed():
    truth = gr.datasets.motor_truth()
    with pytest.raises(dataclasses.FrozenInstanceError):
        truth.base_frequency = 1
    truth.relativities.loc[0, "frequency"] = 9
    truth.base_levels.clear()
    pd.testing.assert_frame_equal(gr.datasets.motor_truth().relativities, TRUTH.relativities)
    assert gr.datasets.motor_truth().base_levels
