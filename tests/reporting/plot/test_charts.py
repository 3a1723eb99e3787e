from itertools import pairwise

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import glmrate as gr

CHARTS = {
    "relativities": lambda m, t, **o: gr.plot.relativities(m, "area", **o),
    "factor": lambda m, t, **o: gr.plot.factor(m, t, "area", **o),
    "one_way": lambda m, t, **o: gr.plot.one_way(explored(t).one_way("area"), "loss_ratio", **o),
    "two_way": lambda m, t, **o: gr.plot.two_way(explored(t).two_way("area", "fuel"), **o),
    "large_losses": lambda m, t, **o: gr.plot.large_losses(gr.large_losses(t.loss), **o),
    "monitor": lambda m, t, **o: gr.plot.monitor(gr.monitor(m, t, by=t.index % 3), **o),
    "lorenz": lambda m, t, **o: gr.plot.lorenz(t.claims, m.predict(t), exposure=t.exposure, **o),
    "lift": lambda m, t, **o: gr.plot.lift(t.claims, m.predict(t), exposure=t.exposure, **o),
    "double_lift": lambda m, t, **o: gr.plot.double_lift(
        t.claims, m.predict(t), t.premium, exposure=t.exposure, rebalance=True, **o
    ),
    "actual_vs_expected": lambda m, t, **o: gr.plot.actual_vs_expected(
        t.claims, m.predict(t), t.density, exposure=t.exposure, **o
    ),
    "loss_ratio": lambda m, t, **o: gr.plot.loss_ratio(
        t.loss, m.predict(t), premium=t.premium, **o
    ),
    "quintiles": lambda m, t, **o: gr.plot.quintiles(t.loss, m.predict_rate(t), premium=1, **o),
    "residuals": lambda m, t, **o: gr.plot.residuals(m, t, **o),
    "qq": lambda m, t, **o: gr.plot.qq(m, t, **o),
}


def explored(rows):
    return gr.explore(rows, exposure="exposure", claims="claims", loss="loss", premium="premium")


def points(ax):
    return next(line for line in ax.lines if line.get_marker() == "o").get_xydata()


def intervals(ax):
    return ax.lines[0].get_ydata().reshape(-1, 3)[:, :2]


def ticks(ax):
    return [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_uses_the_given_axes_and_changes_nothing_else(name, good, holdout):
    figure, ax = pyplot.subplots()
    settings, size = dict(matplotlib.rcParams), figure.get_size_inches().tolist()
    assert CHARTS[name](good, holdout, ax=ax) is ax
    assert pyplot.gca() is ax
    assert (pyplot.get_fignums(), figure.get_size_inches().tolist()) == ([figure.number], size)
    assert dict(matplotlib.rcParams) == settings
    assert 0 < max(len(line.get_xdata()) for line in ax.lines) <= 2000


def test_relativities_are_the_tables_over_its_exposure(good):
    ax = gr.plot.relativities(good, "driver_age", confidence=0.9)
    rows = good.relativities(confidence=0.9).tail(3)
    assert ticks(ax) == ["< 26", "[26, 70)", ">= 70"]
    assert_allclose(points(ax)[:, 1], rows.relativity)
    assert_allclose(intervals(ax), rows[["ci_low", "ci_high"]])
    assert_allclose([bar.get_height() for bar in ax.figure.axes[1].patches], rows.exposure)


def test_a_level_without_claims_is_not_drawn_as_an_estimate(book):
    with pytest.warns(gr.RatingWarning):
        model = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(
            book.assign(claims=[1, 1, 0, 0])
        )
    ax = gr.plot.relativities(model)
    assert_allclose(points(ax)[:, 1], [1, np.nan])
    assert "No claims" in ax.get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("n", [2, 25, 500])
@pytest.mark.parametrize("stem", ["L", "W" * 60])
def test_level_names_never_overlap_or_squeeze_the_chart(n, stem):
    levels = [f"{stem}{i}" for i in range(n)]
    table = pd.DataFrame({"factor": "zone", "level": levels, "relativity": 1 + np.arange(n) / n})
    ax = gr.plot.relativities(table)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(points(ax)) == n
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
    assert ax.get_window_extent().height / ax.figure.dpi > 2.5


def test_levels_can_be_sorted_and_limited(good):
    rows = good.relativities().query("factor == 'area'")
    ax = gr.plot.relativities(good, "area", order="relativity", max_levels=3)
    assert ticks(ax) == rows.nlargest(3, "exposure").sort_values("relativity").level.tolist()
    assert "largest 3 of" in ax.get_xlabel()


def test_a_spline_is_a_curve_over_its_own_numbers(train):
    model = gr.PoissonGLM("claims ~ cr(driver_age, df=4)", exposure="exposure").fit(train)
    drawn = gr.plot.relativities(model, "driver_age").lines[0].get_xydata()
    assert_allclose(drawn, model.relativities()[["level", "relativity"]].astype(float))


def test_a_heat_map_keeps_level_order_around_an_empty_cell():
    cells = pd.DataFrame({"u": list("AABBBCCC"), "v": list("yzxyzxyz")})
    rows = cells.assign(claims=[10, 20, 30, 40, 50, 60, 70, 90])
    model = gr.PoissonGLM("claims ~ u:v").fit(rows)
    ax = gr.plot.interaction(model)
    assert ticks(ax) == list("xyz")
    drawn = np.exp(ax.images[0].get_array().filled(np.nan)).ravel()
    assert_allclose(drawn / drawn[1], np.r_[np.nan, rows.claims] / 10, rtol=1e-6)


def test_names_are_drawn_as_typed(odd):
    model, rows, name, levels = odd
    rows = rows[rows[name].isin(levels)]
    model = gr.PoissonGLM(model.formula, exposure="exposure").fit(rows)
    expected = dict.fromkeys(levels, model.predict(rows))
    for ax, wanted in [
        (gr.plot.relativities(model, name), [name, *levels]),
        (gr.plot.interaction(model), [name, *levels]),
        (gr.plot.factor(model, rows, name), [name, *levels]),
        (gr.plot.one_way(explored(rows).one_way(name)), [name, *levels]),
        (gr.plot.two_way(explored(rows).two_way("area", name)), [name, *levels]),
        (gr.plot.monitor(gr.monitor(model, rows, by=name)), [name, *levels]),
        (gr.plot.associations(gr.associations(rows, [name, "area"])), [name]),
        (gr.plot.residuals(model, rows, by=name), [name, *levels]),
        (gr.plot.actual_vs_expected(rows.claims, expected, rows[name]), [name, *levels]),
        (gr.plot.lorenz(rows.claims, expected, exposure=1), levels),
    ]:
        ax.figure.draw_without_rendering()
        texts = ax.figure.findobj(matplotlib.text.Text)
        for words in wanted:
            found = [text for text in texts if words in text.get_text() and text.get_visible()]
            assert found
            assert not any(text.get_parse_math() for text in found)


def test_a_thinned_lorenz_curve_keeps_its_area(holdout):
    score = np.where(holdout.area == "C", 500, holdout.density + holdout.policy_id / 1e6)
    gini = gr.gini_index(holdout.claims, score, exposure=1)
    x, y = gr.plot.lorenz(gini).lines[0].get_data()
    assert len(x) < 500 < len(gini.curve)
    assert 1 - 2 * np.trapezoid(y, x) == pytest.approx(gini.value, abs=5e-4)


def test_a_table_can_stand_in_for_the_arrays(good, holdout):
    table = gr.lift_table(holdout.claims, good.predict(holdout), exposure=holdout.exposure)
    ax = gr.plot.lift(table)
    assert_allclose(points(ax)[:, 1], table.actual_rate)
    assert_allclose(intervals(ax), table[["ci_low", "ci_high"]])
    assert_allclose(ax.lines[2].get_ydata(), table.expected_rate)


def test_binned_residuals_show_a_missing_factor_and_clear_a_fitted_one(poor, good, holdout):
    def share_off_zero(model):
        ends = intervals(gr.plot.residuals(model, holdout, by="area"))
        return np.mean((ends[:, 0] > 0) | (ends[:, 1] < 0))

    assert share_off_zero(good) < 0.2 < 0.5 < share_off_zero(poor)


def test_few_dense_rows_are_drawn_one_by_one_and_idle_rows_not_at_all(book):
    model = gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book)
    padded = pd.concat([book.head(1).assign(exposure=0, claims=0), book])
    drawn = points(gr.plot.residuals(model, padded))
    assert_allclose(drawn, np.c_[model.predict_rate(book), model.residuals(book, kind="deviance")])
    assert len(points(gr.plot.qq(model, padded))) == 4


def test_quantile_residuals_of_a_sound_model_follow_the_diagonal(good, holdout):
    x, y = points(gr.plot.qq(good, holdout)).T
    assert np.abs(x - y)[np.abs(x) < 2.5].max() < 0.08
    assert y[-1] == good.residuals(holdout, kind="quantile", random_state=0).max()


def test_a_wrong_request_says_what_would_do(good):
    for draw, message in [
        (lambda: gr.plot.relativities(good, "aera"), "Did you mean 'area'"),
        (lambda: gr.plot.relativities(good), "Name the factor"),
        (lambda: gr.plot.relativities(object()), "no relativities"),
        (lambda: gr.plot.interaction(good), "no interaction"),
        (lambda: gr.plot.lift(good.relativities()), "Pass what gr.lift_table returns"),
        (lambda: gr.plot.lorenz([1, 2]), "arguments of gr.gini_index"),
    ]:
        with pytest.raises(gr.DataError, match=message):
            draw()
    assert pyplot.get_fignums() == []


def test_a_line_in_a_logarithm_is_a_curve_over_the_column(train):
    model = gr.PoissonGLM("claims ~ log(density) + fuel", exposure="exposure").fit(train)
    ax = gr.plot.factor(model, train, "density", partial_residuals=True)
    x, y = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_xscale()) == ("density", "log")
    assert len(x) > 10
    rates = model.predict_rate({"density": x, "fuel": train.fuel[0]})
    assert_allclose(y / y[0], rates / rates[0])
    assert_allclose(points(ax)[:, 1], gr.factor_table(model, train, "density").partial_residual)


def test_levels_and_titles_read_as_people_write_them(train):
    rows = train.assign(
        power=np.resize(["P10", "P2", "P9"], len(train)), year=2003.0 + train.index % 2
    )
    formula = "claims ~ power * band(driver_age, [26]) + C(year)"
    model = gr.PoissonGLM(formula, exposure="exposure").fit(rows)
    for ax in (
        gr.plot.relativities(model, "power"),
        gr.plot.factor(model, rows, "power"),
        gr.plot.actual_vs_expected(rows.claims, model.predict(rows), rows.power),
    ):
        assert ticks(ax) == ["P2", "P9", "P10"]
    ax = gr.plot.relativities(model, "year")
    assert (ax.get_xlabel(), ticks(ax)) == ("year", ["2003", "2004"])
    ax = gr.plot.interaction(model, "driver_age:power")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("driver_age", "power")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["P2", "P9", "P10"]


def test_long_names_leave_most_of_a_figure_that_cannot_grow():
    levels = [
        f"The northern and western districts, number {i}, and their islands" for i in range(12)
    ]
    figure, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    gr.plot.relativities(
        pd.DataFrame({"factor": "zone", "level": levels, "relativity": 1.0}), ax=ax
    )
    figure.draw_without_rendering()
    assert ax.get_position().height > 0.6
    assert len(set(ticks(ax))) == 12


@pytest.mark.parametrize("term", ["log(density)", "density", "sqrt(density)"])
def test_a_straight_line_is_drawn_over_its_column_as_it_is_priced(term):
    book = gr.datasets.simulate_motor(2000)
    model = gr.PoissonGLM(f"claims ~ {term}", exposure="exposure").fit(book)
    ax = gr.plot.relativities(model)
    x, y = ax.lines[0].get_data()
    assert ax.get_xlabel() == "density"
    assert [x[0], x[-1]] == pytest.approx([book["density"].min(), book["density"].max()])
    rates = model.predict_rate({"density": x})
    assert y / y[0] == pytest.approx(rates / rates[0])
