"""A workbook as a regulator reads it: titles, grids, bands and expenses."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook

import glmrate as gr

pytestmark = pytest.mark.filterwarnings("ignore:.* extension is not supported")
SAVED = Path(__file__).parents[1] / "saved"
POLICY = {"area": "B", "age": 25.5, "power": 6, "value": 3, "years": 0.5}


@pytest.fixture(scope="module")
def plan(policies):
    terms = "lump(area, 0.15) + band(age, [21, 26, 27]) + log(value) + cr(value, df=3)"
    formula = f"claims ~ {terms} + band(age, [21, 26, 27]):band(power, [6])"
    plan = gr.PoissonGLM(formula, exposure="years").fit(policies).to_plan()
    plan = plan.edit(fixed_expense=0.1, variable_expense=0.2, profit=0.05, minimum_premium=4)
    return plan.label({"age": "=Age <b>"})


@pytest.fixture
def book(plan, tmp_path):
    plan.to_excel(tmp_path / "plan.xlsx", example=POLICY)
    return load_workbook(tmp_path / "plan.xlsx")


def test_titles_are_plain_and_bands_are_whole_numbers(book):
    titles = [page["A1"].value for page in book if page.sheet_state == "visible"]
    assert {"area", "=Age <b>", "value (per unit)", "value (curve)"} <= {*titles}
    assert not [t for t in [*titles, *book.sheetnames] if any(c in t for c in ("band", "cr(", "["))]
    names = [cell.value for cell in book["Age b"]["A"][4:]]
    assert names == ["Under 21", "21 to 25", "26", "27 and over"]
    assert book["Age b"]["A1"].data_type == "s"


def test_a_grid_has_each_cell_under_its_column(plan, book):
    rows = list(book["Age b x power"].values)
    assert rows[3][2:5] == ("power", "Under 6", "6 and over")
    (table,) = (own for name, own in plan.tables.items() if ":" in name)
    assert_allclose([row[3:5] for row in rows[7:]], table["relativity"].to_numpy().reshape(4, 2))


def test_a_grid_comes_back_with_its_order_and_exposure(policies, copies):
    model = gr.PoissonGLM("claims ~ fuel:area", exposure="years", unseen="mean")
    for own in (model.fit(policies).to_plan(), model.set_params(unseen="raise").to_plan()):
        for copy in copies(own):
            pd.testing.assert_frame_equal(copy.tables["fuel:area"], own.tables["fuel:area"])


def test_the_calculator_shows_each_expense_and_follows_a_changed_grid(
    plan, book, tmp_path, recalculate
):
    grid = book["Age b x power"]
    grid["E6"] = 8  # split the last column in two, at a power of 8
    for row, value in enumerate(["8 and over", 8, "no limit", None, 1, 1.25, "n/a", 1], 4):
        grid.cell(row, 6, value)
    book["Calculator"].cell(5 + plan.columns.index("power"), 2, 9)
    book.save(tmp_path / "changed.xlsx")
    same, changed = recalculate([tmp_path / "plan.xlsx", tmp_path / "changed.xlsx"])
    rows = list(load_workbook(same, data_only=True)["Calculator"].values)
    assert ("=Age <b>", "21 to 25") in [row[:2] for row in rows]
    steps = {row[0]: row[2] for row in rows[-7:]}
    cost = plan.explain(POLICY)["loss_rate"][0]
    gross = (cost + 0.1) / 0.75
    assert list(steps)[:4] == ["Loss cost", "Fixed expense", "Variable expense", "Profit"]
    assert_allclose([*steps.values()], [cost, 0.1, 0.2 * gross, 0.05 * gross, 4 - gross, 4, 2])

    read = gr.RatingPlan.from_excel(changed)
    found = read.explain(POLICY | {"power": 9})
    assert 1.25 in found.iloc[0].tolist()
    rows = list(load_workbook(changed, data_only=True)["Calculator"].values)
    assert rows[-7][2] == pytest.approx(found["loss_rate"][0], rel=1e-12)
    with pytest.raises(gr.DataError, match="has no row for 1 cell"):
        read.predict(POLICY | {"power": 9, "age": 26})


def test_a_notebook_shows_the_tables(plan):
    page = plan._repr_html_()
    assert "<b>=Age &lt;b&gt;</b>" in page
    assert all(text in page for text in (">21 to 25<", ">6 and over</th>", "Variable expense"))


@pytest.mark.parametrize("name", ["v1.xlsx", "v2.xlsx", "v2"])
def test_kept_files_open_and_price_as_they_did(name):
    """Never write these files again."""
    kept = json.loads((SAVED / f"{name[:2]}.prices").read_text())
    read = gr.RatingPlan.from_excel if name.endswith(".xlsx") else gr.RatingPlan.from_csv
    plan = read(SAVED / name)
    assert_allclose(plan.predict(kept["rows"]), kept["expected"], rtol=1e-12)
    assert plan.edits["action"].tolist() == kept["edits"]
    assert np.isfinite(plan.relativities()["exposure"]).any()
