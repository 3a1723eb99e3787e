"""Minimum bias and the credibility estimators in scorers, plots and the report."""

import pytest

import glmrate as gr

YEARS = {"exposure": "exposure"}
MIXED = gr.MinimumBias("area + fuel", structure="mixed", additive=["fuel"], **YEARS)


def test_they_share_a_report_and_a_scorer_with_a_glm(train, holdout, good, tmp_path):
    models = {
        "Bailey": gr.MinimumBias(good.formula, **YEARS),
        "Straub": gr.BuhlmannStraub("region", **YEARS),
        "Jewell": gr.HierarchicalCredibility(["area", "fuel"], k={"fuel": 500}, **YEARS),
        "Hachemeister": gr.RegressionCredibility("vehicle_age", group="area", **YEARS),
    }
    models = {name: model.fit(train, train["claims"]) for name, model in models.items()}
    new = holdout.assign(region=holdout["region"].astype(str).replace("North", "Annex"))
    page = gr.report({"GLM": good, **models}, new, new["claims"], path=tmp_path / "r.html")
    text = page.read_text("utf-8")
    assert all(word in text for word in [*models, ">Annex</td>", "Bailey: Relativity"])
    for name in ("gini", "neg_deviance"):
        bailey, glm = (gr.scorer(name)(m, new, new["claims"]) for m in (models["Bailey"], good))
        assert bailey == pytest.approx(glm)


def test_each_factor_of_a_mixed_plan_is_drawn_on_its_own_scale(train):
    model = MIXED.fit(train, train["claims"])
    assert gr.plot.relativities(model, "fuel").get_ylabel() == "Amount added"
    assert gr.plot.relativities(model, "area").get_ylabel() == "Relativity"
