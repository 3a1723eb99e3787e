"""Curves by level and surfaces: against mgcv, against the truth, and through to a plan."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.design.penalised import crossed


def simulated(seed, n=6_000):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(0, 1, n), rng.uniform(0, 1, n), rng.choice(["F", "M"], n)
    book = pd.DataFrame({"x": x, "z": z, "g": g, "zone": rng.choice(list("ABCD"), n)})
    book["by_level"] = np.where(g == "F", 0.3 * x, 0.5 + 0.5 * np.sin(6 * x))
    book["surface"] = np.sin(5 * x) * (z - 0.3)
    for name in ("by_level", "surface"):
        book[f"y_{name}"] = rng.poisson(np.exp(book[name]))
    return book.assign(loss=rng.gamma(2 * book.y_by_level, 50))


@pytest.fixture(scope="module")
def rows():
    return simulated(0, 2_000)


def test_a_surface_agrees_with_mgcv(portfolio, portfolio_path):
    mgcv = json.loads(portfolio_path("beMTPL97").with_name("r_figures.json").read_text())["tensor"]
    book = portfolio("beMTPL97").iloc[::8]
    model = gr.PoissonGLM("nclaims ~ fuel + smooth(ageph, bm)", exposure="expo").fit(book)
    gaps = np.log(model.predict(book)[np.array(mgcv["rows"]) - 1] / mgcv["fitted"])
    assert np.abs(gaps / mgcv["se_link"]).max() < 0.1
    assert model.penalties_.edf.sum() == pytest.approx(mgcv["edf"]["te(ageph,bm)"], abs=0.05)


@pytest.mark.parametrize(
    ("truth", "terms"),
    [
        ("by_level", "smooth(x, by=g)"),
        ("by_level", "g + smooth(x) + smooth(x, by=g)"),
        ("surface", "smooth(x, z)"),
        ("surface", "smooth(x) + smooth(z) + smooth(x, z)"),
    ],
)
def test_the_truth_is_recovered_and_covered(truth, terms):
    covered = []
    for seed in range(4):
        book = simulated(seed)
        found = gr.PoissonGLM(f"y_{truth} ~ {terms}").fit(book).predict_interval(book[:500])
        rate = np.exp(book[truth][:500])
        assert np.log(found.expected / rate).std() < 0.08
        covered.append(rate.between(found.ci_low, found.ci_high).mean())
    assert np.mean(covered) > 0.88


def test_each_level_and_each_number_has_its_own_strength():
    book = simulated(1)
    curves = gr.PoissonGLM("y_by_level ~ smooth(x, by=g)").fit(book).penalties_.set_index("part")
    assert curves.edf["F"] < 2.5 < 4.5 < curves.edf["M"]
    surface = gr.PoissonGLM("y_surface ~ smooth(x, z)").fit(book).penalties_.set_index("part")
    assert surface.alpha["z"] > 20 * surface.alpha["x"]  # it is straight along z


@pytest.mark.parametrize(
    "terms", ["smooth(x, by=g)", "smooth(x, by=band(z, 3))", "smooth(x, z, df=[6, 4])"]
)
def test_a_plan_and_the_files_price_as_the_model_does(rows, terms, tmp_path):
    gaps = rows.assign(x=rows.x.where(rows.index % 17 > 0), z=rows.z.where(rows.index % 13 > 0))
    model = gr.PoissonGLM(f"y_by_level ~ {terms}", missing="level").fit(gaps)
    new = gaps[:60].assign(x=gaps.x * 1.5 - 0.2)
    gr.save(model, tmp_path / "model.json")
    model.to_plan().to_csv(tmp_path / "plan")
    loaded = gr.load(tmp_path / "model.json")
    for other in (loaded, model.to_plan(), gr.RatingPlan.from_csv(tmp_path / "plan")):
        assert_allclose(other.predict(new), model.predict(new), rtol=1e-9)
    assert terms in set(loaded.relativities().factor)


def test_the_layout_of_the_matrix_changes_no_price(rows, monkeypatch):
    book = rows.assign(x=rows.x.round(2).where(rows.index % 17 > 0))
    model = gr.PoissonGLM("y_by_level ~ smooth(x, by=zone, alpha=0.01)", missing="level")
    as_codes = model.fit(book).predict(book)
    monkeypatch.setattr(crossed, "are_few", lambda *_: False)
    for most in (0, 1_000):
        monkeypatch.setattr(crossed, "_FEW_COLUMNS", most)
        assert_allclose(model.fit(book).predict(book), as_codes, rtol=1e-7)


def test_a_dask_table_gives_the_same_fit(rows):
    table = pytest.importorskip("dask.dataframe").from_pandas(rows, npartitions=2)
    formula = "y_by_level ~ smooth(x, by=g, df=5, alpha=0.01) + smooth(x, z, df=3, alpha=0.01)"
    whole = gr.PoissonGLM(formula).fit(rows).predict(rows)
    assert_allclose(gr.PoissonGLM(formula).fit(table).predict(rows), whole, rtol=1e-6)


def test_they_work_in_a_composite_and_on_the_factor_chart(rows):
    parts = gr.PoissonGLM("smooth(x, by=g)"), gr.GammaGLM("loss ~ smooth(x, z, df=4)")
    model = gr.FrequencySeverity(parts[0], severity=parts[1], claims="y_by_level").fit(rows)
    assert_allclose(model.to_plan().predict(rows), model.predict(rows), rtol=1e-9)
    for column in ("x", "z", "g"):
        table = gr.factor_table(model, rows[:300], column)
        assert (table.ci_low <= table.relativity).all()


def test_the_charts_name_their_columns_and_stability_holds_them(rows):
    model = gr.PoissonGLM("y_by_level ~ zone + smooth(x, by=g) + smooth(x, z, df=3)").fit(rows)
    ax = gr.plot.relativities(model, "x:g")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["F", "M"]
    ax = gr.plot.interaction(model, "x:z")
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("x", "z")
    assert gr.stability(model, rows, folds=2).held == ["smooth(x, by=g)", "smooth(x, z, df=3)"]


def test_monotone_holds_in_every_level(rows):
    model = gr.PoissonGLM("y_by_level ~ monotone(smooth(x, by=g), 'increasing')").fit(rows)
    for level in "FM":
        assert np.diff(model.predict({"x": np.linspace(0, 1, 99), "g": [level] * 99})).min() > -1e-9


def test_a_level_is_not_extrapolated_far_beyond_its_rows(rows):
    book = rows[(rows.g == "F") | (rows.x < 0.2)]
    model = gr.PoissonGLM("y_by_level ~ smooth(x, by=g)").fit(book)
    assert np.ptp(model.predict({"x": [0.5, 1.0], "g": ["M", "M"]})) < 1e-9


@pytest.mark.parametrize("main", ["", "code + ", "C(code) + "])
def test_codes_are_levels_with_one_main_effect(rows, main):
    book = rows.assign(code=1 * (rows.g == "M"))
    named = gr.PoissonGLM("y_by_level ~ smooth(x, by=g, alpha=0.01)").fit(book)
    coded = gr.PoissonGLM(f"y_by_level ~ {main}smooth(x, by=code, alpha=0.01)").fit(book)
    assert_allclose(coded.predict(book), named.predict(book), rtol=1e-7)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("smooth(flat, by=g)", "too few distinct values of 'flat'.*'M'"),
        ("smooth(x, I(2 * x + 1))", "collinear"),
        ("smooth(x, log(x))", "collinear"),
        ("smooth(x, x)", "twice"),
        ("smooth(x, by=z)", r"by=band\(z, 4\)"),
        ("smooth(x, z, by=g)", "is not right"),
        ("smooth(x, by=fuse(g))", "takes a factor"),
        ("smooth(x, g)", "'g'"),
        ("smooth(x, y_surface)", "uses the response"),
        ("monotone(smooth(x, z), 'increasing')", "cannot be used inside"),
    ],
)
def test_bad_input_is_named(rows, terms, message):
    with pytest.raises(ValueError, match=message):
        gr.PoissonGLM(f"y_surface ~ {terms}").fit(rows.assign(flat=rows.x.where(rows.g == "F", 1)))
