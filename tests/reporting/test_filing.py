"""The filing: its figures against their sources, and what it says is missing."""

import html

import numpy as np
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook

import glmrate as gr

NOTES = {"data": "=1+1 <script>", "area": "Traffic & <b>theft</b>", "driver_age": "007"}


@pytest.fixture(scope="module")
def case(train, holdout):
    book = train.head(6_000).copy()
    book.loc[:2, ["exposure", "claims"]] = 0
    book.index = np.arange(len(book)) // 2
    ages = {"18-25": 1.6, "26+": 1.0}
    current = gr.RatingPlan.from_tables(0.1, {"driver_age": ages}, exposure="exposure")
    formula = "claims ~ area + band(driver_age, [21, 26])"
    model = gr.PoissonGLM(formula, exposure="exposure", offset=current).fit(book)
    plan = model.to_plan().edit("area", cap=(0.9, 1.1), note="=Phased in")
    plan = plan.edit(fixed_expense=0.01, variable_expense=0.2).label({"area": "<Area>"})
    inputs = {"model": model, "current": current, "holdout": holdout.head(3_000), "notes": NOTES}
    return plan, book, inputs


def page_of(folder, *arguments, **options):
    return html.unescape(
        gr.filing(*arguments, **options, path=folder / "f.html").read_text("utf-8")
    )


def test_the_workbook_has_the_figures_of_its_sources_and_reads_back(case, tmp_path):
    plan, book, inputs = case
    path = gr.filing(plan, book, **inputs, path=tmp_path / "f.xlsx")
    workbook = load_workbook(path)
    sheets = {page.title: list(page.values) for page in workbook}

    def row(sheet, label):
        return next(own[1:] for own in sheets[sheet] if own[0] == label)

    old, new = inputs["current"].predict(book), plan.predict(book)
    assert row("Filing", "Change in the total")[0] == pytest.approx(new.sum() / old.sum() - 1)
    assert row("Filing", "Every exhibit is included.")
    assert row("Data", "Left out for zero exposure")[:2] == (3, 0)
    assert row("Variables", "driver_age")[3] == "007"
    assert row("Model", "Link")[0] == "log"
    assert "21 to 25" in {own[1] for own in sheets["Model"]}
    assert not any("[21, 26)" in own for own in sheets["Model"] + sheets["Stability"])
    intercept = inputs["model"].coef_table().iloc[0]
    assert row("Model", "Intercept")[1:3] == pytest.approx(
        intercept[["coef", "std_error"]].tolist()
    )
    held = inputs["holdout"]
    gini = gr.gini_index(held["claims"], inputs["current"].predict(held), exposure=held["exposure"])
    assert row("Held-out tests", "Current")[0] == pytest.approx(gini.value, abs=0.0005)
    largest = np.nanmax(np.divide(new, old, where=old > 0, out=np.zeros(len(old)))) - 1
    change = [own for own in sheets["Dislocation"] if own[0] == "Change"][1]
    assert change[1] == pytest.approx(largest)
    steps = ["Loss cost", "Fixed expense", "Variable expense, 20% of the premium"]
    added = np.sum([row("Sample calculations", step)[:3] for step in steps], axis=0)
    assert_allclose(added, row("Sample calculations", "Rate")[:3])
    assert row("Calculator", "<Area>")[0] == row("Sample calculations", "<Area>")[1]
    cells = [cell for page in workbook for own in page for cell in own]
    assert {NOTES["data"], "=Phased in"} <= {cell.value for cell in cells if cell.data_type == "s"}
    assert_allclose(gr.RatingPlan.from_excel(path).predict(book), new, rtol=1e-12)


def test_the_page_has_every_exhibit_and_text_stays_text(case, tmp_path):
    plan, book, inputs = case
    raw = gr.filing(plan, book, **inputs, protected="fuel", path=tmp_path / "f.html").read_text(
        "utf-8"
    )
    assert not any(tag in raw for tag in ("<script>", "<b>theft", "<Area>", "<details"))
    assert raw.count("<h2>") == 13
    assert "Missing" not in raw


def test_what_was_not_given_is_listed_as_missing(case, tmp_path):
    plan, book, _ = case
    summary = page_of(tmp_path, plan, book.drop(columns="claims")).partition("<nav>")[0]
    wanted = ["source of the data", "rationale for", "coefficients", "Stability", "Held-out"]
    assert all(text in summary for text in [*wanted, "Current rel", "Indicated rel", "Dislocation"])


def test_the_tables_say_what_a_group_holds_and_state_expenses_exactly(train, tmp_path):
    book = train.head(2_000)
    model = gr.PoissonGLM("claims ~ group(area, {'rural': ['A', 'B']})", exposure="exposure")
    page = page_of(tmp_path, model.fit(book).to_plan().edit(variable_expense=0.20125), book)
    assert '>rural</td><td class="label">A, B<' in page
    assert ">20.125%<" in page


def test_training_rows_are_not_passed_off_as_held_out(train, tmp_path):
    book = train.head(2_000).assign(today=0.1 * train["exposure"])
    model = gr.BuhlmannStraub("area", exposure="exposure").fit(book, book["claims"])
    options = {"y": book["claims"], "holdout": book, "holdout_y": book["claims"]}
    page = page_of(tmp_path, model.to_plan(), book, model=model, current="today", **options)
    assert "are the training rows" in page
    assert "Lorenz" not in page
    assert "The largest increases" in page


def test_a_tariff_without_exposure_is_compared_per_unit(case, tmp_path):
    yearly = gr.RatingPlan.from_tables(100, {})
    plan = gr.RatingPlan.from_tables(110, {}, exposure="exposure")
    assert "total by +10.0%" in page_of(tmp_path, plan, case[1], current=yearly)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": "f.pdf"}, "as .html or .xlsx"),
        ({"notes": {"aera": "x"}}, "'aera', which is not a column.*'area'"),
        ({"notes": {"area": 3}}, "takes text by column"),
        ({"current": 3}, "current= takes"),
        ({"current": "premum"}, "no column 'premum'"),
        ({"model": "glm"}, "model= takes"),
        ({"by": "yr"}, "no column 'yr'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(case, tmp_path, options, message):
    with pytest.raises(gr.DataError, match=message):
        gr.filing(*case[:2], **options | {"path": tmp_path / options.get("path", "f.html")})
    assert not list(tmp_path.iterdir())
