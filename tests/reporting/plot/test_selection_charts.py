"""The charts for choosing variables draw their tables' own figures, under plain names."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import glmrate as gr

ODD = "$a_1$ & $b"  # which matplotlib would read as a formula


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fitted():
    book = gr.datasets.simulate_motor(6_000).rename(columns={"fuel": ODD})
    book["year"] = 2003.0 + book.index % 2
    formula = f"claims ~ Q({ODD!r}) + bs(driver_age, df=4) + log(density)"
    return gr.PoissonGLM(formula, exposure="exposure").fit(book), book


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_bars_have_the_tables_figures(fitted):
    model, book = fitted
    table = model.add1(book, candidates=["band(vehicle_age, 3)", "area"])
    ax = gr.plot.add1(table)
    assert_allclose([bar.get_width() for bar in ax.patches], -np.log10(table.p_value))
    assert sorted(names(ax)) == ["area", "vehicle_age"]
    ax = gr.plot.importance(table := gr.importance(model, book, repeats=1))
    assert_allclose([bar.get_width() for bar in ax.patches], table.deviance_change)
    ax = gr.plot.vif(model.vif())
    ax.figure.canvas.draw()
    assert set(names(ax)) == {ODD, "driver_age", "density"}


def test_stability_has_a_line_for_each_sample(fitted):
    found = gr.stability(*fitted, by="year")
    for name, term in zip([ODD, "driver_age"], found.table.factor.unique(), strict=False):
        ax, rows = gr.plot.stability(found, name), found.table[found.table.factor == term]
        assert [text.get_text() for text in ax.get_legend().get_texts()] == ["2003", "2004"]
        assert_allclose(ax.lines[1].get_ydata(), rows.relativity[rows["sample"] == 2004])
        assert ax.get_xlabel() == name
    assert "each unit of log(density)" in gr.plot.stability(found, "density").get_ylabel()
    with pytest.raises(gr.DataError, match="Did you mean 'density'"):
        gr.plot.stability(found, "densty")


def test_compare_and_influence_mark_the_best_and_the_worst(fitted):
    model, book = fitted
    table = gr.compare(
        {"full": model, "flat": gr.PoissonGLM("claims ~ 1", exposure="exposure")}, book
    )
    assert_allclose(gr.plot.compare(table).lines[0].get_xdata(), [0, table.cv_deviance.diff()[1]])
    ax = gr.plot.influence(table := model.influence(book))
    assert ax.texts[0].get_text() == str(table.cooks_distance.idxmax())


def test_roc_takes_arrays_or_a_model(fitted):
    book = fitted[1]
    labels = np.where(book.claims > 0, "yes", "no")
    classifier = gr.GLMClassifier(gr.BinomialGLM("area")).fit(book, labels)
    chances = classifier.predict_proba(book)
    for ax in gr.plot.roc(labels, chances), gr.plot.roc(classifier, book, labels):
        x, y = ax.lines[0].get_xydata().T
        assert_allclose(np.trapezoid(y, x), roc_auc_score(labels, chances[:, 1]))
