import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import glmrate as gr
from glmrate.datasets import panel_truth, simulate_panel


def test_state_x_without_noise_is_medinas_scenario(case):
    expected = case("medina_gee_trend", "x01_cells")
    cells = simulate_panel(noise=False).groupby(list(expected.columns[:3])).sum(min_count=1)
    assert_array_equal(cells.reset_index(), expected)


@pytest.mark.parametrize("state", "XYZ")
def test_a_gee_finds_the_truth_within_its_errors(state):
    truth = panel_truth(state)
    rows = gr.stack_ages(simulate_panel(state, size=0.1), truth.ages)
    formula = "claims ~ C(territory) + C(driver_class) + I(accident_year - 2002) + C(age)"
    bases = {"territory": 2, "driver_class": 1, "age": 36}
    options = {"group": "subject", "time": "age", "correlation": "unstructured"}
    model = gr.GEE(formula, base_levels=bases, **options).fit(rows)
    tables = (truth.territory, truth.driver_class, {0: 1 + truth.trend + 1e-12}, truth.paid)
    true = [truth.base_frequency] + [x for table in tables for x in table.values() if x != 1]
    table = model.coef_table()
    assert (abs(table.coef - np.log(true)) < 3 * table.std_error).all()
    # Two cumulative Poisson counts correlate as the root of the ratio of their means.
    theory = np.sqrt([0.5 / 0.8, 0.5, 0.8])
    assert model.correlation_[np.triu_indices(3, 1)] == pytest.approx(theory, abs=0.04)


def test_a_seed_repeats_the_book():
    first, again, other = (simulate_panel("Y", size=0.01, random_state=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


@pytest.mark.parametrize("options", [{"state": "W"}, {"size": 0}, {"size": "large"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate_panel(**options)
