import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import glmrate as gr
from glmrate.models.base.rating import RatingModel

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-quic",
]
CHART_SIZES = """[...document.querySelectorAll("figure")].map(figure => {
    const svg = figure.querySelector("svg"), box = svg.getBoundingClientRect();
    return [box.width, box.height, svg.getBBox().width, svg.querySelectorAll("text").length];
})"""

CUT_OFF = """[...document.querySelectorAll(".scroll")].filter(box => {
    box.closest("details")?.setAttribute("open", "");
    return box.scrollWidth > box.clientWidth;
}).map(box => box.innerText.slice(0, 200))"""


def test_the_page_draws_in_a_browser_with_names_as_typed_and_asks_for_nothing(odd, tmp_path):
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if chromium is None:
        pytest.skip("Chromium is not on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    model, rows, name, levels = odd
    title = "<script>alert('$x$')</script>"
    file = gr.report(
        {levels[1]: model}, rows, path=tmp_path / "r.html", premium="premium", title=title
    )

    events = []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: events.append(str(what)))
        page.on("request", lambda request: events.append(request.url))
        page.goto(file.as_uri())
        assert page.inner_text("h1") == page.title() == title
        assert page.inner_text(".lead").count(levels[1]) == 1
        assert page.locator("script, b, i").count() == 0
        for chart in page.locator(f".part:has(h3:text-is('{name}')) svg").all():
            assert {name, *levels, "東京"} <= set(chart.locator("text").all_text_contents())
        assert name in page.locator("h3").all_inner_texts()
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 800})
            sizes = np.array(page.evaluate(CHART_SIZES))
            assert len(sizes) == 12  # 2 Lorenz, 3 lift, 2 dislocation, 2 a factor, 1 heat map
            assert (sizes > [300, 150, 300, 5]).all()
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(CUT_OFF) == [], width
        page.emulate_media(media="print")
        assert page.locator("nav").is_hidden()
        assert page.locator("svg").last.is_visible()
    assert [event for event in events if not event.startswith("data:")] == [file.as_uri()]


def test_the_file_does_not_grow_with_rows_or_levels(poor, tmp_path):
    def size(n):
        rows = gr.datasets.simulate_motor(n).astype({"policy_id": str})
        score = {"Smooth": rows.exposure * np.log(rows.density + rows.driver_age) / 60}
        options = {"exposure": "exposure", "by": "policy_id", "path": tmp_path / "r.html"}
        return gr.report(score, rows, rows.claims, **options).stat().st_size

    assert size(50_000) < 1.1 * size(5_000) < 200_000


def test_warnings_of_the_fit_and_of_scoring_are_in_the_page(book, tmp_path):
    with pytest.warns(gr.RatingWarning):
        model = gr.PoissonGLM("claims ~ zone", exposure="exposure", unseen="base").fit(
            book.assign(claims=[1, 1, 0, 0])
        )
    with pytest.warns(gr.RatingWarning) as caught:
        file = gr.report(model, book.assign(zone=list("ABCA")), path=tmp_path / "r.html")
    page = html.unescape(file.read_text("utf-8"))
    for words in [
        *model.warnings_,
        str(caught[0].message),
        "<td>no claims</td>",
        "not seen in fit",
    ]:
        assert words in page
    assert "://" not in page


class Flat(RatingModel):
    """An estimator with no more than the base class asks for."""

    def __init__(self, like):
        self.like = like
        self._roles, self._family, self._columns = like._roles, like._family, like._columns

    def _rate(self, table):
        return np.full(table.n_rows, 0.1)


class Sketchy(Flat):
    def relativities(self):
        rows = {"factor": "hand", "level": ["x", "y"], "relativity": [1, 1.234], "z": 0.5}
        return pd.DataFrame(rows | {"ci_low": np.nan, "ci_high": np.nan, "exposure": 3.0})


def test_an_estimator_needs_neither_relativities_nor_intervals(poor, holdout, tmp_path):
    file = gr.report([Flat(poor), Sketchy(poor)], holdout, path=tmp_path / "r.html", confidence=0.9)
    page = file.read_text("utf-8")
    assert "<td>1.234</td><td></td>" in page
    assert "nan" not in page.lower().replace("dominant", "")


def test_a_failure_leaves_the_earlier_report_whole(poor, holdout, tmp_path):
    file = tmp_path / "r.html"
    file.write_text("earlier")
    with pytest.raises(gr.DataError):
        gr.report(poor, holdout.drop(columns="fuel"), path=file)
    assert (file.read_text(), list(tmp_path.iterdir())) == ("earlier", [file])


def test_a_column_has_one_section_with_each_models_whole_effect(train, holdout, tmp_path):
    frequency = gr.PoissonGLM("claims ~ band(driver_age, [26, 70])", exposure="exposure")
    severity = gr.GammaGLM("loss ~ band(driver_age, [26, 55])")
    models = {
        "Parts": gr.FrequencySeverity(frequency, severity=severity, claims="claims").fit(train),
        "Whole": gr.TweedieGLM("loss ~ band(driver_age, [30])", exposure="exposure").fit(train),
    }
    page = gr.report(models, holdout, path=tmp_path / "r.html").read_text("utf-8")
    assert re.findall("<h3>(.*)</h3>", page) == ["driver_age", "Terms as fitted"]
    oldest = re.findall("<td>(.*?)</td>", re.search("&gt;= 70</td>.*", page)[0])
    for model, shown in zip(models.values(), oldest[::2], strict=True):
        old, base = model.predict_rate({"driver_age": [75, 40]})
        assert float(shown) == pytest.approx(old / base, abs=5e-4)
