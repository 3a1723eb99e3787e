"""The calculator's formulas, recalculated by LibreOffice."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl import load_workbook

import glmrate as gr
from glmrate.plan.operations import combining

# openpyxl, which the tests read results with, does not know LibreOffice's data bars.
pytestmark = pytest.mark.filterwarnings("ignore:.* extension is not supported")

FORMULA = (
    "claims ~ area * fuel + garage + band(age, [26, 40]):C(power) + cr(value, df=4):garage"
    " + lump(band(density, [20, 100, 900]), 0.1) + bs(age, df=4) + log(density) + I(value > 3)"
    " + I((area in ['A', 'B']) & (power != 5)) + offset(-sqrt(power) / 9)"
)


def cases(policies, gappy, unseen_levels, odd):
    """Plans, each with a policy, or with None for the workbook's own example."""
    lenient = gr.PoissonGLM(FORMULA, exposure="years", unseen="mean", missing="level").fit(gappy)
    strict = gr.PoissonGLM(FORMULA, exposure="years").fit(policies)
    loaded = strict.to_plan().edit(fixed_expense=0.1, profit=0.2, minimum_premium=1.2)
    rows = unseen_levels.to_dict("records")
    yield from ((lenient.to_plan(), rows[i]) for i in (1, 3, 12, 13))
    yield from ((loaded, row) for row in (None, rows[3], rows[8]))
    yield from ((odd[0], odd[1].to_dict("records")[i]) for i in (11, 13))
    codes = {"zone": ["1", "2", "3"], "size": [0.1 + 0.2, 0.3, 7], "years": [1, 1, 1]}
    for term, policy in {
        "I(zone == 1)": {"zone": "1"},
        "group(size, {'small': [0.3]})": {"size": 7},
        "C(size)": {"size": 0.1 + 0.2},
    }.items():
        plan = gr.PoissonGLM(term, exposure="years").fit(codes, [1, 4, 9]).to_plan()
        yield plan, policy | {"years": 91 / 365}

    def tariff(formula, **options):
        return gr.GLM(formula, **options).fit(policies)._as_tariff()

    chance = "I(claims > 0) ~ area + age"
    perils = {k: tariff(chance, family="binomial", link=k) for k in ("logit", "probit", "cloglog")}
    perils["root"] = tariff("claims ~ fuel + age", family="poisson", link="sqrt", exposure="value")
    hazard = tariff(chance, family="binomial", exposure="years")
    perils["product"] = combining.multiply(hazard, tariff("loss ~ fuel", family="gaussian"), 0.01)
    policies = policies.assign(z=np.log(gr.RatingPlan(hazard).predict_rate(policies)))
    second = tariff("claims ~ z + garage + fuel", family="poisson").with_parts(
        lambda part: replace(
            part,
            tables=[*part.tables[:2], replace(part.tables[2], added=True)],
            multipliers=["value"],
            constant=0.5,
        )
    )
    perils["second"] = combining.with_instruments(second, {"z": hazard})
    yield gr.RatingPlan(combining.add(perils)), rows[30]


def test_the_calculator_prices_as_the_plan_does(
    policies, gappy, unseen_levels, odd, one_by_one, recalculate, tmp_path
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        examples = list(cases(policies, gappy, unseen_levels, odd))
    paths = [tmp_path / f"{i}.xlsx" for i in range(len(examples))]
    for path, (plan, policy) in zip(paths, examples, strict=True):
        plan.to_excel(path, example=policy)
    found, wanted = [], []
    for path, (plan, policy) in zip(recalculate(paths), examples, strict=True):
        page = load_workbook(path, data_only=True)["Calculator"]
        cells = {row[0]: row[1:3] for row in reversed(list(page.values))}
        table = pd.DataFrame([policy or {name: cells[name][0] for name in plan.columns}])
        prices = [cells[label][1] for label in ("Rate", "Price of the policy")]
        found.append([np.nan if str(price).startswith("#") else price for price in prices])
        wanted.append([one_by_one(f, table)[0] for f in (plan.predict_rate, plan.predict)])
        # What LibreOffice saved is still the same plan.
        saved = gr.RatingPlan.from_excel(path)
        assert saved.edits.equals(plan.edits)
        assert_allclose(one_by_one(saved.predict, table), wanted[-1][1], rtol=1e-10)
    assert_allclose(found, wanted, rtol=1e-10)
    assert np.isnan(wanted)[:, 0].sum() == 1


def test_the_calculator_follows_what_a_person_changes(book, recalculate, tmp_path):
    path = tmp_path / "plan.xlsx"
    gr.PoissonGLM("claims ~ zone", exposure="exposure").fit(book).to_plan().to_excel(path)
    workbook = load_workbook(path)
    workbook["zone"].append(["C", "=2*B6"])
    workbook["Summary"]["B7"] = 0.25
    workbook["Calculator"]["B5"], workbook["Calculator"]["B6"] = "C", 2
    workbook.save(path)
    (saved,) = recalculate([path])
    assert_allclose(list(load_workbook(saved, data_only=True)["Calculator"].values)[-1][2], 8)
    assert_allclose(gr.RatingPlan.from_excel(saved).predict({"zone": "C", "exposure": 2}), 8)
