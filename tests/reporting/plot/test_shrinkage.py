import pytest
from numpy.testing import assert_allclose

import glmrate as gr


@pytest.fixture(scope="module")
def mixed(train):
    return gr.GLMM("claims ~ fuel + (1 | region)", exposure="exposure").fit(train)


def test_both_relativities_are_drawn_from_thin_levels_to_large(mixed, train):
    table = mixed.shrinkage(train)
    ax, table = gr.plot.shrinkage(table), table.sort_values("exposure")
    assert_allclose([line.get_ydata() for line in ax.lines[1:3]], [table.fixed, table.shrunken])
    assert [label.get_text() for label in ax.get_xticklabels()] == list(table.level)


def test_credibility_is_drawn_with_the_curve_of_each_k(mixed, train):
    table = mixed.shrinkage(train)
    table.loc[0, ["inferred_credibility", "out_of_range"]] = 40.0, True
    inside, outside, *curves = gr.plot.shrinkage(table, kind="credibility").lines[:4]
    assert len(inside.get_xdata()) + len(outside.get_xdata()) == len(table)
    assert outside.get_ydata().max() == 1.25
    for curve, key in zip(curves, ["k_regression", "k_variances"], strict=True):
        exposure, credibility = curve.get_data()
        assert_allclose(credibility, exposure / (exposure + table.attrs[key]))


def test_another_table_is_refused(mixed):
    with pytest.raises(gr.DataError, match="shrinkage"):
        gr.plot.shrinkage(mixed.random_effects())


def test_random_intercepts_are_drawn_and_reported_like_factors(mixed, holdout, tmp_path):
    drawn = gr.plot.relativities(mixed, "region").lines[1].get_ydata()
    assert_allclose(drawn, mixed.random_effects().relativity)
    rows = holdout.assign(region=holdout.region.astype(str).replace("North", "Elsewhere"))
    gr.report(mixed, rows, path=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert ">Elsewhere</td>" in page
    assert f"{mixed.random_effects().relativity[0]:.3f}" in page
