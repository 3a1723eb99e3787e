import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table
from glmrate.ratemaking import base_rates, round_rates


def test_the_printed_base_rates_of_graves_and_castillo():
    t = load_table("graves_castillo_relativities/base_rates")
    table = base_rates(
        t["premium"],
        t["adjusted_exposure"],
        relativity=t["class_relativity"],
        territory_relativity=1.046,
        change=0.14,
        off_balance=0.991,
    )
    assert_allclose(table["base_rate"], t["printed_base_rate"], atol=5e-4)


def test_new_class_rates_collect_the_indicated_premium():
    exposure = [10, 20, 40]
    table = base_rates(
        [100, 100, 400],
        exposure,
        group=list("aab"),
        differential=[2, 1, 1],
        relativity=[1.5, 1.5, 0.9],
        territory_relativity=1.2,
        change=0.1,
    )
    assert table["adjusted_exposure"].tolist() == [40, 40, 40]
    assert table["class_rate"] @ exposure == pytest.approx(600 * 1.2 * 1.1)
    assert table["class_rate"][0] == 2 * table["class_rate"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": [1, 0]}, "group 1 has none"),
        ({"group": ["a", "a"], "relativity": [1, 2]}, "differs within group 'a'"),
        ({"group": ["a", None]}, "group is missing in 1 row"),
        ({"change": -14}, "a fraction"),
    ],
)
def test_bad_classes(options, message):
    with pytest.raises(gr.DataError, match=message):
        base_rates([1, 2], **{"exposure": [1, 1], **options})


@pytest.mark.parametrize(
    ("rate", "rounded"),
    [(0.0494, 0.049), (0.054, 0.05), (0.285, 0.29), (1.15, 1.2), (10.25, 10.5), (100.5, 101)],
)
def test_each_band_has_its_step_and_halves_go_up(rate, rounded):
    assert round_rates(rate) == rounded


def test_other_steps():
    rates = round_rates(pd.Series([12.0, 512], index=["a", "b"]), steps={100: 25, 0: 5})
    assert rates.to_dict() == {"a": 10, "b": 500}
    with pytest.raises(ValueError, match="starts at 0"):
        round_rates(1, steps={10: 1})
