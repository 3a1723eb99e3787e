import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.ratemaking import SplitPlan, fit_split_plan
from glmrate.ratemaking.experience.fitting import THETAS, choose, ridge_trace

CALIFORNIA = {"split": 2000, "max_primary": 9000, "cap": 175_000}


def table(name):
    return gr.datasets.load_table(f"brooks_split_plan/{name}")


@pytest.fixture
def curves():
    primary, excess = table("curves")[["location", "scale", "shift"]].to_numpy()
    return SplitPlan.from_curves(primary, excess, **CALIFORNIA)


def test_the_curves_give_the_printed_credibilities_and_table(curves):
    printed = table("expected_curves")
    found = curves.credibilities(printed["expected_loss"])
    assert_allclose(found[["zp", "ze"]], printed[["zp", "ze"]], atol=1e-5)
    printed = table("expected_table").set_index("weight")
    found = curves.table().set_index("weight").loc[printed.index]
    assert_allclose(found[["lower", "upper"]], printed[["lower", "upper"]], rtol=1e-4)
    assert_allclose(found["ballast"], printed["ballast"], atol=1)


def test_a_plan_of_the_tabulated_rows_is_within_half_a_step_of_its_curves(curves):
    sizes = np.geomspace(7000, 1e9, 500)
    rows = SplitPlan.from_table(curves.table(), **CALIFORNIA).credibilities(sizes)
    assert_allclose(rows["weight"], curves.credibilities(sizes)["weight"], atol=0.005)


def test_smoothing_gives_the_printed_second_round():
    printed = table("expected_smoothing")
    plan = SplitPlan.from_points(printed["expected_loss"], printed["zp"], printed["ze"], split=1)
    found = plan.credibilities(printed["expected_loss"])
    assert_allclose(found[["zp", "ze"]], printed[["fitted_zp", "fitted_ze"]], atol=5e-5)


def test_credibilities_convert_to_the_printed_ballasts_and_back():
    for row in table("expected_final").itertuples():
        flat = SplitPlan.from_credibilities(row.zp, row.ze, split=1)
        found = flat.credibilities(row.expected_loss).iloc[0]
        assert found["ballast"] == pytest.approx(row.ballast, abs=2)
        assert found["weight"] == pytest.approx(row.weight, abs=5e-4)
        back = SplitPlan(found["ballast"], found["weight"], split=1)
        assert_allclose(back.credibilities(row.expected_loss)[["zp", "ze"]], [[row.zp, row.ze]])


def test_the_ridge_traces_and_their_choices_are_the_printed_ones():
    traces, printed = {}, table("expected_ridge")
    for row in table("ridge_inputs_solved").itertuples():
        slopes = np.array([row.zp_least_squares, row.ze_least_squares])
        traces[row.group] = ridge_trace(row.correlation, np.array([1, row.sd_ratio]), slopes)
        own = printed[printed["group"] == row.group]
        found = traces[row.group][np.rint(100 * own["theta"]).astype(int)]
        assert_allclose(found, own[["zp", "ze"]], atol=1e-4)
    stacked = np.array(list(traces.values()))
    assert THETAS[choose(stacked, -stacked[..., 1])].tolist() == [0.17, 0.27, 0.42]
    gap = np.abs(traces[5] @ [0.28773, 1 - 0.28773] - 0.33055)
    assert THETAS[choose(traces[5], gap)] == 0.11


def test_the_worked_risk():
    found = SplitPlan(27_942, 0.25, **CALIFORNIA).mods(table("toy_claims"), table("toy_payroll"))
    expected = table("toy_expected_computed")
    assert_allclose(found[expected.columns], expected, rtol=1e-9)


def test_a_providers_printed_mods():
    mods = []
    for row in gr.datasets.load_table("mahler_loss_management/expected_mods").to_dict("records"):
        totals = pd.DataFrame([row]).eval("actual_excess = actual - actual_primary")
        mods += [SplitPlan(row["ballast"], row["weight"], split=1).mods(None, totals)["mod"].item()]
    assert_allclose([*mods, mods[1] / mods[0]], [1.262, 0.796, 0.631], atol=5e-4)


def test_a_book_is_rated_as_each_risk_by_hand():
    rng = np.random.default_rng(0)
    names = [f"R{i}" for i in range(40)]
    expected = pd.DataFrame({"risk": rng.permutation(names * 3), "d_ratio": rng.uniform(0, 1, 120)})
    expected["expected"] = rng.uniform(1e3, 1e5, 120)
    claims = pd.DataFrame({"risk": rng.choice(names[:30], 200), "event": rng.integers(0, 3, 200)})
    claims["loss"] = rng.lognormal(10.5, 2, 200)
    plan = SplitPlan(20_000, 0.3, **CALIFORNIA, accident_cap=350_000)
    found = plan.mods(claims, expected, accident="event")
    assert list(found.index) == list(expected["risk"].unique())
    for name, rows in expected.groupby("risk"):
        primary = total = 0
        for _, losses in claims[claims["risk"] == name].groupby("event")["loss"]:
            capped = [min(loss, 175_000) for loss in losses]
            primary += sum(x if x <= 2000 else 9000 * x / (x + 7000) for x in capped)
            total += min(sum(capped), 350_000)
        e, ee = rows["expected"].sum(), rows["expected"] @ (1 - rows["d_ratio"])
        mod = (primary + 0.3 * (total - primary) + 0.7 * ee + 20_000) / (e + 20_000)
        assert found.loc[name, "mod"] == pytest.approx(mod)
    assert (
        claims.groupby(["risk", "event"])["loss"].agg(lambda x: x.clip(0, 175e3).sum()) > 35e4
    ).any()
    none = plan.mods(claims[:0], expected)
    assert_allclose(none["mod"], found["claim_free_mod"])
    assert_allclose(pickle.loads(pickle.dumps(plan)).mods(claims[:0], expected), none)


@pytest.mark.parametrize(
    ("claims", "expected", "words"),
    [
        ({"risk": ["A", "Z"], "loss": [1, 2]}, {}, "lacks the risk of 1 claim: 'Z'"),
        ({"risk": ["A"], "loss": [-1]}, {}, "at least 0"),
        ({"loss": [1]}, {}, "risk"),
        ({}, {"expected": [0]}, "'A' has none"),
        ({}, {"d_ratio": [30]}, "at most 1"),
        ({}, {"expected_primary": [1e6]}, "at most expected"),
        ({}, {"risk": [None]}, "missing"),
        ({}, {"expected": [1000]}, "negative below expected losses of 6,0"),
    ],
)
def test_bad_risks_are_refused(curves, claims, expected, words):
    expected = {"risk": ["A"], "expected": [5e4], "d_ratio": [0.3]} | expected
    with pytest.raises(gr.DataError, match=words):
        curves.mods(claims or {"risk": [], "loss": []}, expected)


def test_a_table_refuses_a_gap_and_an_overlap_but_joins_rows_that_meet():
    rows = table("expected_table")
    plan = SplitPlan.from_table(rows, split=1)
    assert_allclose(plan.credibilities([14_721, 17_508.5, 17_509])["weight"], [0.1, 0.1, 0.11])
    for size in (14_720, 30_000, 1e9):
        with pytest.raises(gr.DataError, match="no row"):
            plan.credibilities(size)
    with pytest.raises(gr.DataError, match="overlap"):
        SplitPlan.from_table(rows.assign(upper=rows["upper"] + 5), split=1)


def simulated_risks(seed, n=30_000, shape=4):
    """Each risk's frequency is its class's times a gamma, and its claims are lognormal."""
    rng = np.random.default_rng(seed)
    count = rng.lognormal(1.5, 0.9, n)
    true = rng.gamma(shape, 1 / shape, n)
    sample = np.minimum(rng.lognormal(7.5, 1.5, 400_000), 175_000)
    expected = pd.DataFrame({"risk": range(n), "expected": count * sample.mean()})
    expected["d_ratio"] = np.minimum(sample, 5000).mean() / sample.mean()

    def period():
        risk = np.repeat(np.arange(n), rng.poisson(count * true))
        claims = {"risk": risk, "loss": rng.choice(sample, len(risk))}
        return SplitPlan(0, 0, split=5000).mods(claims, expected)

    risks, later = period(), period().eval("actual_primary + actual_excess")
    return risks.assign(next_actual=later, next_expected=risks["expected"]), true


@pytest.mark.parametrize("seed", range(3))
def test_a_fitted_plan_is_nearly_as_good_as_the_best_linear_one(seed):
    risks, true = simulated_risks(seed)
    fit = fit_split_plan(risks, split=5000, group_size=3000, run=30, shift=False)
    mods = fit.mods(None, risks)["mod"]
    x = np.column_stack(
        [risks.eval("actual_primary / expected"), risks.eval("actual_excess / expected")]
    )
    best = np.empty(len(risks))
    for rows in np.array_split(np.argsort(risks["expected"].to_numpy()), 20):
        line = np.column_stack([np.ones(len(rows)), x[rows]])
        best[rows] = line @ np.linalg.lstsq(line, true[rows], rcond=None)[0]

    def removed(estimate):
        return 1 - np.mean((true - estimate) ** 2) / true.var()

    assert removed(mods) > 0.85 * removed(best) > 0.3
    paper = fit_split_plan(risks, split=5000, group_size=3000, run=30, shift=False, rule="ridge")
    admissible = paper.trace.query("0 <= zp <= 1 and 0 <= ze <= 1").groupby("group")["ze"].max()
    assert_allclose(paper.groups["ze"].dropna(), admissible)
    assert fit.efficiency == pytest.approx(
        gr.efficiency(
            risks["next_actual"], mods, expected=risks["expected"], weights=risks["expected"]
        )
    )
    assert fit.quintiles["manual_ratio"].is_monotonic_increasing
    assert np.ptp(fit.quintiles["standard_ratio"]) < np.ptp(fit.quintiles["manual_ratio"]) / 4
    adjusted = fit_split_plan(risks, split=5000, group_size=3000, run=30, shift=False, adjust=True)
    assert (adjusted.efficiency > fit.efficiency) == (adjusted.rounds > 0)


def test_too_few_risks_are_refused():
    with pytest.raises(gr.DataError, match="Lower group_size"):
        fit_split_plan(simulated_risks(0, n=1000)[0], split=5000)


def test_risks_are_matched_by_value_and_never_pooled_in_silence():
    plan = gr.ratemaking.SplitPlan(28_000, 0.2, split=2000)
    book = pd.DataFrame({"risk": [7, 8], "expected": 1e5, "d_ratio": 0.3})
    wanted = plan.mods({"risk": [8], "loss": [5000]}, book)["mod"].tolist()
    for claims, expected in [
        ({"risk": "008", "loss": 5000}, book),
        ([{"Risk": 8, "loss": 5000}], book.rename(columns={"risk": "RISK"})),
        (pd.DataFrame({"risk": [8], "loss": [5000]}).set_index("risk"), book.set_index("risk")),
    ]:
        assert plan.mods(claims, expected)["mod"].tolist() == wanted
    firms = book.rename(columns={"risk": "firm"})
    for expected in (firms, firms.set_index("firm"), firms.drop(columns="firm")):
        with pytest.warns(gr.RatingWarning, match="rated as one risk"):
            plan.mods({"firm": [8], "loss": [5000]}, expected)
    assert len(plan.mods({"loss": [5000]}, firms, risk=None)) == 1
    with pytest.raises(gr.DataError, match="dict claims cannot be read"):
        plan.mods({"risk": [7, 8], "loss": [5]}, book)
