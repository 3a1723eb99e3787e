"""Plans of penalised models price as the models do, as tables, workbooks and queries."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

MAP = "spatial(town, lat=north, lon=east)"


@pytest.fixture(scope="module")
def rows():
    book = gr.datasets.simulate_motor(6_000)
    town = book.policy_id % 25
    return book.assign(
        town=town,
        north=50 + town // 5,
        east=town % 5,
        claims=book.claims + (town < 5) * (book.policy_id % 7 == 0),
        driver_age=book.driver_age.mask(book.policy_id % 19 == 0),
        region=book.region.mask(book.policy_id % 23 == 0),
    )


def fit(right, rows, **options):
    model = gr.PoissonGLM(f"claims ~ {right}", exposure="exposure", missing="level", **options)
    return model.fit(rows)


@pytest.mark.parametrize(
    ("unseen", "right"),
    [
        ("raise", f"fuse(driver_age) + fuse(region) + smooth(log(density)) + area * fuel + {MAP}"),
        (
            "mean",
            "monotone(smooth(driver_age), 'decreasing') + fuse(policy_id) + area:fuel:vehicle_group"
            f" + monotone(cr(density, df=4), 'increasing') + {MAP[:-1]}, groups=3)",
        ),
    ],
    ids=["fused", "monotone"],
)
def test_every_export_prices_as_the_model(rows, right, unseen, tmp_path):
    seen = rows.query("not (area == 'A' and fuel == 'Diesel')")
    model = fit(right, seen, penalty=gr.Penalty(0.002, l1_ratio=0.5), unseen=unseen)
    rates, plan = model.predict_rate(rows), model.to_plan()
    plan.to_excel(tmp_path / "plan.xlsx")
    for copy in (plan, gr.RatingPlan.from_excel(tmp_path / "plan.xlsx")):
        assert_allclose(copy.predict_rate(rows), rates, rtol=1e-10)
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("book", database)
        priced = pd.read_sql(plan.to_sql("book", dialect="sqlite"), database)
    assert_allclose(priced.sort_values("policy_id").rate, rates, rtol=1e-10)
    assert plan.base_rate == pytest.approx(model.base_rate_)


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
def test_a_plan_refuses_a_territory_until_it_is_listed(rows, unseen):
    model = fit(MAP, rows.query("town != 7"), unseen=unseen)
    with pytest.raises(gr.DataError, match="does not list: 7.*with_territories"):
        model.to_plan().predict(rows)
    complete = model.with_territories(rows).to_plan()
    assert_allclose(complete.predict(rows), model.predict(rows), rtol=1e-10)


def test_a_long_list_of_neighbours_fits_in_a_workbook(tmp_path):
    names = [f"{'territory ' * 10}{i}" for i in range(200)]
    borders = dict(zip(names, ([name] for name in names[1:]), strict=False))
    rows = pd.DataFrame({"zone": names, "exposure": 100, "claims": np.arange(200) // 10})
    model = fit(f"spatial(zone, neighbours={borders})", rows)
    model.to_plan().to_excel(tmp_path / "plan.xlsx")
    copy = gr.RatingPlan.from_excel(tmp_path / "plan.xlsx")
    assert_allclose(copy.predict(rows), model.predict(rows), rtol=1e-10)


def test_frequency_and_severity_maps_multiply_into_one_plan(rows):
    book = rows.assign(loss=np.where(rows.town == 7, 0, rows.claims * (900 + 20 * rows.town)))
    book = book.assign(claims=book.claims * (book.loss > 0))
    frequency = gr.PoissonGLM(f"fuse(vehicle_age) + {MAP}", exposure="exposure")
    model = gr.FrequencySeverity(frequency, severity=gr.GammaGLM(MAP), claims="claims")
    model.fit(book, book.loss)  # town 7 has no claims, so its severity is its neighbours'
    assert_allclose(model.to_plan().predict(book), model.predict(book), rtol=1e-10)
