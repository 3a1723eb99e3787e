"""Bühlmann-Straub and hierarchical credibility."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import glmrate as gr
from glmrate.datasets import load_table


@pytest.fixture
def years():
    return load_table("greig_buhlmann_straub")


def fit(rows, group="group", **options):
    kind = gr.BuhlmannStraub if isinstance(group, str) else gr.HierarchicalCredibility
    return kind(group, **{"exposure": "exposure", **options}).fit(rows, rows["claims"])


def panel(seed=0, n=400):
    """Three unbalanced tiers whose labels repeat across parents."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(4, size=n), rng.integers(3, size=n), rng.integers(3, size=n)
    effect = 0.5 * a + rng.normal(0, 0.4, (4, 3))[a, b] + rng.normal(0, 0.3, (4, 3, 3))[a, b, c]
    exposure, prior = rng.uniform(0.5, 5, n), rng.uniform(0.5, 2, n)
    claims = rng.poisson(exposure * prior * np.exp(effect + 1))
    return pd.DataFrame(
        {"a": a, "b": b, "c": c, "exposure": exposure, "prior": prior, "claims": claims}
    )


def test_greigs_three_groups(years):
    model, printed = fit(years), load_table("greig_buhlmann_straub/expected_groups")
    table = model.credibility_table()
    ours = [
        "exposure",
        "observed",
        "credibility",
        "effect",
        "estimate",
        "cv",
        "t",
        "ci_low",
        "ci_high",
    ]
    theirs = [
        "exposure",
        "observed_frequency",
        "z",
        "random_effect",
        "prediction",
        "cv",
        "t",
        "lower_95",
        "upper_95",
    ]
    assert_allclose(table[ours], printed[theirs], atol=5e-6, rtol=0)
    assert_allclose(table["std_error"] ** 2, printed["prediction_variance"], atol=5e-11)
    assert model.within_variance_ == pytest.approx(0.0209424, abs=5e-8)
    assert model.between_variance_ == pytest.approx(0.0000097, abs=5e-8)
    assert model.k_ == pytest.approx(2151.668, rel=1e-5)
    assert model.collective_ == pytest.approx(0.014784, abs=5e-7)
    assert model.predict(years).sum() == pytest.approx(221, rel=1e-12)
    covariance = load_table("greig_buhlmann_straub/expected_covariance").set_index("term")
    assert_allclose(model.error_covariance(), covariance, atol=5e-10)

    unbalanced = fit(years, collective="exposure")
    estimates = unbalanced.credibility_table()["estimate"]
    assert_allclose(estimates, printed["prediction_exposure_complement"], atol=5e-6)
    assert unbalanced.predict(years).sum() == pytest.approx(223.9163374)


def test_greigs_small_risks():
    rows = load_table("greig_small_risk_mods")
    table = fit(rows, "risk", exposure="payroll_hundreds").credibility_table()
    ours = ["credibility", "estimate", "modification", "std_error", "t", "ci_low", "ci_high"]
    assert_allclose(
        table[ours], load_table("greig_small_risk_mods/expected_computed").iloc[:, 1:], 1e-8
    )
    printed = load_table("greig_small_risk_mods/expected_printed")
    assert (table["modification"] - printed["mod"]).abs().max() < 0.005
    assert (table["ci_high"] - printed["upper_95"]).abs().max() < 1e-6


def test_greigs_balanced_design_from_its_printed_means_and_k():
    printed = load_table("greig_balanced_credibility/expected_risks")
    model = gr.BuhlmannStraub("risk", weights="years", k=53.33244)
    table = model.fit(printed.assign(years=6), printed["observed_mean"]).credibility_table()
    assert_allclose(table["estimate"], printed["prediction"], atol=1e-5)
    assert_allclose(table["credibility"], 0.10113, atol=5e-6)
    assert_allclose(table["std_error"] ** 2, 0.01196, atol=5e-6)
    entries = model.error_covariance([1, 2]).to_numpy()[[0, 1, 0, 1], [0, 1, 1, 2]]
    assert_allclose(entries, [0.007355, 0.006092, -0.000744, 0.000075], atol=5e-7)


def test_klinkers_classes_with_one_row_each():
    rows = load_table("klinker_glmm_credibility/buhlmann_straub_small")
    model = gr.BuhlmannStraub("level", weights="weight", k=50).fit(rows, rows["mean"])
    assert_allclose(model.predict(rows), rows["prediction"], atol=1e-6)


# From cm in R's actuar 3.3-2: collective, between variances, and the premiums of the five states.
ACTUAR = [
    (
        "state",
        None,
        "unbiased",
        1671.0167,
        [72310.025],
        [2044.041, 1518.588, 1814.234, 1375.987, 1602.233],
    ),
    (
        "state",
        "weight",
        "unbiased",
        1683.7134,
        [89638.726],
        [2055.165, 1523.706, 1793.444, 1442.967, 1603.285],
    ),
    (
        "state",
        "weight",
        "iterative",
        1688.8950,
        [64366.507],
        [2053.063, 1528.635, 1789.942, 1467.977, 1604.859],
    ),
    (
        "cohort state",
        "weight",
        "unbiased",
        1742.2201,
        [87263.696, 13414.843],
        [2049.733, 1522.032, 1864.280, 1488.504, 1587.097],
    ),
    (
        "cohort state",
        "weight",
        "ohlsson",
        1745.0548,
        [88476.109, 11628.445],
        [2048.750, 1523.251, 1871.491, 1494.229, 1585.748],
    ),
    (
        "cohort state",
        "weight",
        "iterative",
        1746.2463,
        [88981.289, 10951.907],
        [2048.324, 1523.800, 1874.625, 1496.563, 1585.169],
    ),
]


@pytest.mark.parametrize(("tiers", "weights", "method", "mean", "between", "premiums"), ACTUAR)
def test_hachemeisters_states(portfolio, tiers, weights, method, mean, between, premiums):
    rows = portfolio("hachemeister").rename(columns={"ratio": "claims"})
    rows["cohort"] = np.where(rows["state"].isin([1, 3]), 1, 2)
    model = fit(
        rows,
        tiers.split() if " " in tiers else tiers,
        exposure=None,
        weights=weights,
        method=method,
    )
    assert model.collective_ == pytest.approx(mean, abs=1e-4)
    assert model.within_variance_ == pytest.approx(139_120_025.9 if weights else 46_040.471)
    assert_allclose(pd.Series(model.between_variance_), between, rtol=1e-7)
    assert_allclose(model.predict(rows.drop_duplicates("state")), premiums, atol=1e-3)
    if method == "ohlsson":
        cohorts = model.credibility_table("cohort")[["credibility", "estimate"]]
        assert_allclose(cohorts, [[0.915706, 1946.859], [0.925522, 1543.250]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The variance between")
@given(
    st.integers(0, 1000),
    st.sampled_from(["a", ["a", "b"], ["a", "b", "c"]]),
    st.sampled_from(["unbiased", "iterative"]),
    st.sampled_from([None, "prior"]),
)
def test_the_estimates_add_up_to_the_observed_total(seed, group, method, prior):
    rows = panel(seed)
    total = fit(rows, group, method=method, prior=prior).predict(rows).sum()
    assert total == pytest.approx(rows["claims"].sum(), rel=1e-12)


@pytest.mark.parametrize("collective", ["credibility", "exposure", 6.0])
@pytest.mark.parametrize("middle", [2.0, 0.0])
def test_estimates_and_errors_are_those_of_the_mixed_model(collective, middle):
    rows, variances = panel(n=60), {"a": 5.0, "b": middle, "c": 1.0}
    model = fit(
        rows, list("abc"), within_variance=9, between_variance=variances, collective=collective
    )
    new = pd.DataFrame({"a": [0, 0, 9], "b": [0, 9, 0], "c": [9, 0, 0], "exposure": 1.0})
    targets = pd.concat([rows, new]).assign(exposure=1.0)

    same = np.cumprod([np.equal.outer(*[targets[n].to_numpy()] * 2) for n in "abc"], axis=0)
    prior, n, w = (
        np.tensordot(list(variances.values()), same, 1),
        len(rows),
        rows["exposure"].to_numpy(),
    )
    v, rate = prior[:n, :n] + np.diag(9 / w), rows["claims"].to_numpy() / w
    gain = np.linalg.solve(v, prior[:n]).T
    if isinstance(collective, str):
        mean = w if collective == "exposure" else np.linalg.solve(v, np.ones(n))
        gain += np.outer(1 - gain.sum(axis=1), mean / mean.sum())
    expected = gain @ rate + (1 - gain.sum(axis=1)) * 6.0
    error = np.diag(prior - 2 * gain @ prior[:n] + gain @ v @ gain.T)

    table = model.predict_interval(targets)
    assert_allclose(table["expected"], expected)
    assert_allclose(table["ci_high"] - expected, 2.000995 * np.sqrt(error), rtol=1e-6)


def test_a_new_group_gets_its_parents_rate_or_the_collective():
    model = fit(panel(), list("abc"))
    table = model.credibility_table().set_index(["group", "parent", "level"])["estimate"]
    rates = model.predict_rate({"a": ["1", "1", "1", "7"], "b": [2.0, 2, 7, 2], "c": [0, 7, 0, 0]})
    assert rates.tolist() == [
        table["c", "1/2", 0],
        table["b", "1", 2],
        table["a", "", 1],
        model.collective_,
    ]


def test_a_tier_of_only_children_changes_nothing(years):
    with pytest.warns(gr.RatingWarning, match="'copy' cannot be estimated"):
        model = fit(years.assign(copy=years["group"]), ["group", "copy"])
    assert_allclose(model.predict(years.assign(copy=years["group"])), fit(years).predict(years))


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_no_between_variance_gives_no_credibility_and_says_so(method):
    rows = pd.DataFrame({"group": list("aabb"), "exposure": [1, 1, 1, 3], "claims": [0, 4, 4, 5]})
    with pytest.warns(gr.RatingWarning, match="not above zero.*no credibility"):
        model = fit(rows, method=method)
    table = model.credibility_table()
    assert (model.between_variance_, model.k_) == (0, np.inf)
    assert_allclose(table[["credibility", "estimate"]], [[0, 13 / 6]] * 2)
    assert_allclose(table["std_error"], np.sqrt(model.within_variance_ / 6))
    assert "no credibility" in " ".join(model.summary().split())


@pytest.mark.parametrize("method", ["unbiased", "iterative"])
def test_no_within_variance_gives_full_credibility(method):
    rows = pd.DataFrame({"group": list("aabb"), "exposure": 1, "claims": [1, 1, 4, 4]})
    assert fit(rows, method=method).predict(rows).tolist() == [1, 1, 4, 4]


@pytest.mark.parametrize("years", [[10], [1, 9], [2.5] * 4])
def test_credibility_comes_from_exposure_however_it_is_split(years):
    rows = pd.DataFrame({"group": "a", "exposure": years, "claims": 3 * np.eye(len(years))[0]})
    table = fit(rows, k=20, collective=0.1).credibility_table()
    assert_allclose(table[["credibility", "estimate"]], [[1 / 3, 1 / 6]])


def test_k_and_the_variances_can_be_supplied(years):
    free = fit(years)
    known = {
        "k": free.k_,
        "within_variance": free.within_variance_,
        "between_variance": free.between_variance_,
    }
    for left_out in known:
        model = fit(years, **{name: x for name, x in known.items() if name != left_out})
        pd.testing.assert_frame_equal(model.credibility_table(), free.credibility_table())
    assert_allclose(
        fit(years, k=0).credibility_table()["estimate"], free.credibility_table()["observed"]
    )
    assert_allclose(fit(years, k=np.inf).predict_rate(years), 221 / 14297)
    with pytest.raises(ValueError, match="either k or between_variance"):
        fit(years, **known)


def test_a_priori_rates_are_exposure_in_other_units():
    rows = panel()
    model, size = fit(rows, "a", prior="prior"), rows["exposure"] * rows["prior"]
    expected = fit(rows.assign(exposure=size), "a").predict(rows.assign(exposure=size))
    assert_allclose(model.predict(rows), expected)
    assert_allclose(model.predict_interval(rows)["expected"], expected)
    logged = rows.assign(o=np.log(rows["prior"]))
    assert_allclose(fit(logged, "a", offset="o").predict(logged), expected)
    table = model.credibility_table()
    assert_allclose(table[["exposure", "expected"]].sum(), [rows["exposure"].sum(), size.sum()])
    assert model.predict_rate({"a": 99, "prior": 2}) == pytest.approx([2 * model.collective_])


def test_weights_exposure_and_sample_weights_agree(years):
    rates, expected = years["claims"] / years["exposure"], fit(years).predict_rate(years)
    model = gr.BuhlmannStraub("group")
    assert_allclose(
        model.fit(years, rates, sample_weight=years["exposure"]).predict(years), expected
    )
    assert_allclose(model.set_params(weights="exposure").fit(years, rates).predict(years), expected)


def test_rows_without_exposure_teach_nothing_and_are_counted(years):
    idle = pd.DataFrame({"group": ["P", "empty"], "claims": 0, "exposure": 0})
    model = fit(pd.concat([years, idle]))
    pd.testing.assert_frame_equal(model.credibility_table(), fit(years).credibility_table())
    assert "2 rows of zero exposure" in model.summary()


def test_missing_groups_can_be_a_group(years):
    gaps = years.assign(group=years["group"].mask(years["group"] == "P"))
    assert_allclose(fit(gaps, missing="level").predict(gaps), fit(years).predict(years))


def test_a_large_mean_costs_no_digits(years):
    shifted = years.assign(claims=years["claims"] + 1e6 * years["exposure"])
    assert fit(shifted).k_ == pytest.approx(fit(years).k_, rel=1e-6)


def test_at_holds_only_columns_that_are_priced_and_nothing_is_simulated(years):
    model = fit(years)
    assert_allclose(model.predict_rate(years, at={"group": "new"}), model.collective_)
    with pytest.raises(gr.DataError, match="does not use"):
        model.predict(years, at={"year": 1994})
    with pytest.raises(gr.DataError, match="cannot be simulated"):
        model.simulate(years)


def test_groups_of_one_row_need_k(years):
    with pytest.raises(gr.DataError, match="just one row.*supply k"):
        fit(years.drop_duplicates("group"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "grup"}, "Did you mean 'group'"),
        ({"k": -1}, "not negative"),
        ({"within_variance": np.nan}, "not negative"),
        ({"collective": "mean"}, "'credibility', 'exposure'"),
        ({"method": "ohlsson"}, "'unbiased', 'iterative'"),
        ({"prior": "zero"}, "must be above zero"),
        ({"prior": "exposure"}, "count twice"),
        ({"offset": "exposure"}, "count twice"),
        ({"group": ["group", "group"]}, "each once"),
        ({"group": ["group", "year"], "k": 5}, "dict by the columns"),
        ({"group": ["group", "year"]}, "just one row"),
    ],
)
def test_bad_input(years, options, message):
    with pytest.raises(ValueError, match=message):
        fit(years.assign(zero=0), **options)
