"""A monotone order holds in the price, or a warning says that it may not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr

GRADES = ["poor", "low", "fair", "good", "top", "best"]
SEVERITIES = {
    "numbers": gr.GammaGLM("monotone(C(size), 'increasing')"),
    "bands": gr.GammaGLM("monotone(band(size, [1, 2, 3, 4, 5]), 'increasing')"),
    "ordered": gr.GammaGLM("monotone(grade, 'increasing')"),
    "fused": gr.GammaGLM("monotone(fuse(grade), 'increasing')"),
    "auto": gr.AutoGLM("grade", family="gamma", monotone={"grade": "increasing"}, verbose=False),
}


@pytest.fixture(scope="module")
def rows():
    size = np.arange(600) % 6
    claims = np.isin(size, [1, 2, 4]) * 1
    loss = claims * 100 * size * np.where(np.arange(600) % 12 < 6, 0.9, 1.1)
    grade = pd.Categorical.from_codes(size, GRADES, ordered=True)
    return pd.DataFrame({"size": size, "grade": grade, "claims": claims, "loss": loss})


@pytest.mark.parametrize("kind", SEVERITIES)
def test_a_severitys_level_without_claims_keeps_the_order(rows, kind, tmp_path):
    model = gr.FrequencySeverity(gr.PoissonGLM("1"), severity=SEVERITIES[kind], claims="claims")
    with pytest.warns(gr.RatingWarning, match="Severity: .* 3 levels with policies but no claims"):
        model.fit(rows, rows.loss)
    gr.save(model, tmp_path / "model.json")
    model.to_plan().to_excel(tmp_path / "plan.xlsx")
    expected = 0.5 * np.array([100, 100, 200, 200, 400, 400])
    for pricer in (
        gr.load(tmp_path / "model.json"),
        gr.RatingPlan.from_excel(tmp_path / "plan.xlsx"),
    ):
        assert_allclose(
            pricer.predict(rows.head(6)), expected, rtol=0.02 if kind == "auto" else 1e-6
        )
    assert len(model.relativities())


@pytest.mark.parametrize(
    ("model", "other"),
    [
        (gr.PoissonGLM("claims ~ monotone(size, 'increasing') + offset(-size)"), "offset"),
        (gr.AutoGLM("claims ~ size + offset(-size)", monotone={"size": "increasing"}), "offset"),
        (gr.AutoGLM("claims ~ size + sqrt(size)", monotone={"sqrt(size)": "increasing"}), "size"),
    ],
)
def test_whatever_else_reads_a_monotone_column_is_named(rows, model, other):
    with pytest.warns(gr.RatingWarning, match=f"as a whole may not be.* also in {other}"):
        model.fit(rows.assign(claims=rows.index % 5))


@pytest.mark.parametrize("term", ["size", "C(size)", "fuse(size)", "smooth(size, df=3)"])
@pytest.mark.parametrize("link", ["log", "inverse"])
def test_the_direction_is_that_of_the_rate_under_any_link(rows, term, link):
    claims = rows.query("claims > 0")
    rising, falling = (
        gr.GammaGLM(f"loss ~ monotone({term}, {way!r})", link=link).fit(claims)
        for way in ("increasing", "decreasing")
    )
    free = gr.GammaGLM(f"loss ~ {term}", link=link).fit(claims)  # the losses rise with size
    assert_allclose(rising.predict(claims), free.predict(claims), rtol=1e-3)
    assert_allclose(falling.predict(claims), claims.loss.mean(), rtol=1e-6)
