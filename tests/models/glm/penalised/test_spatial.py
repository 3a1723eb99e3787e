import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import mean_poisson_deviance

import glmrate as gr

MAP = "spatial(town, lat=north, lon=east)"
CHAIN = {"A": ["B"], "B": ["C"], "C": ["D"], "D": ["E"], "Isle": []}


def fit(right, rows, **options):
    return gr.PoissonGLM(f"claims ~ {right}", exposure="years", **options).fit(rows)


def country(side, years):
    rng, (i, j) = np.random.default_rng(0), np.divmod(np.arange(side**2), side)
    rate = 0.1 * np.exp(0.5 * np.sin(4 * i / side) + 0.6 * j / side)
    columns = {"town": i * side + j, "north": 50 + i / side, "east": 4 + 1.5 * j / side}
    return pd.DataFrame(columns).assign(rate=rate, years=years, claims=rng.poisson(rate * years))


@pytest.fixture(scope="module")
def towns():
    return country(12, 400)


@pytest.fixture(scope="module")
def known(towns):
    return towns[towns.town % 7 != 3]


@pytest.fixture
def chain():
    return pd.DataFrame({"town": [*"ABDE", "Isle"], "years": 100, "claims": [5, 9, 20, 31, 12]})


def error(rates, rows):
    return np.sqrt(np.mean(np.log(rates / rows.rate) ** 2))


def test_the_score_equations_are_those_of_the_stated_penalty(chain):
    model = fit(f"spatial(town, neighbours={CHAIN}, alpha=0.02)", chain)
    every = chain.set_index("town").reindex([*"ABCDE", "Isle"], fill_value=0).reset_index()
    eta, pull = np.log(model.predict_rate(every)), np.array([0.01, 0.01, 0, 0.01, 0.01, 1])
    steps, effects = np.diff(np.eye(6)[:5], axis=0), eta - pull @ eta / pull.sum()
    gradient = 0.02 * 500 * (steps.T @ steps @ effects + pull * effects)
    assert_allclose(every.claims - model.predict(every), gradient, atol=1e-7)
    assert eta[2] == pytest.approx((eta[1] + eta[3]) / 2)  # C has no data
    assert model.relativities().factor[0] == "spatial(town, neighbours=..., alpha=0.02)"
    pairs = [("B", "A"), ("B", "C"), ("C", "D"), ("E", "D"), ("Isle", "Isle")]
    same = fit(f"spatial(town, neighbours={pairs}, alpha=0.02)", chain, base_levels={"town": "E"})
    assert_allclose(same.predict(every), model.predict(every))
    with pytest.raises(gr.DataError, match="'Z'"):  # nothing says where it is
        model.predict_rate({"town": "Z"})


@pytest.mark.parametrize("unseen", ["raise", "base", "mean"])
def test_territories_borrow_and_new_ones_get_a_rate_whatever_unseen_says(towns, known, unseen):
    model, new = fit(MAP, known, unseen=unseen), towns.drop(known.index)
    raw = error(known.claims / known.years, known)
    assert error(model.predict_rate(known), known) < 0.7 * raw
    assert error(model.predict_rate(new), new) < 0.7 * raw
    assert_array_equal(model.predict_rate(new.head(1)), model.predict_rate(towns)[new.index[:1]])
    interval = model.predict_interval(new)
    assert_allclose(interval.expected, model.predict(new))
    assert (interval.ci_low < interval.expected).all()


@pytest.mark.parametrize("groups", ["", ", groups=4"])
def test_listing_new_territories_and_saving_change_no_price(towns, known, groups, tmp_path):
    model = fit(MAP.replace(")", f"{groups})") + " + I(east ** 2)", known)
    wider = model.with_territories(towns)
    assert (len(model.territories()), len(wider.territories())) == (len(known), len(towns))
    assert_allclose(
        wider.predict_interval(towns.drop(columns="north")), model.predict_interval(towns)
    )
    gr.save(model, tmp_path / "map.json")
    assert_array_equal(gr.load(tmp_path / "map.json").predict(towns), model.predict(towns))


def test_groups_price_the_book_with_k_rates_that_balance(towns, known):
    table = fit(MAP, known).territories(4)
    assert (
        table.groupby("group")
        .relativity.max()[:-1]
        .lt(table.groupby("group").relativity.min()[1:].to_numpy())
        .all()
    )
    model = fit(MAP.replace(")", ", groups=4)"), known)
    assert model.relativities().level.tolist() == [f"Territory {i}" for i in (1, 2, 3, 4)]
    assert len(set(model.predict_rate(towns))) == 4
    assert model.predict(known).sum() == pytest.approx(known.claims.sum())
    grouped = model.territories()
    assert_array_equal(grouped.group, table.group)
    assert_allclose(model.base_rate_ * grouped.group_relativity, model.predict_rate(known))


def test_a_map_too_large_for_a_coefficient_each_is_smoothed_as_well(monkeypatch):
    rows = country(20, 100)
    each = fit(MAP, rows).predict_rate(rows)
    monkeypatch.setattr("glmrate.design.penalised.bases._MOST_COEFFICIENTS", 60)
    patches = fit(MAP, rows)
    assert patches.penalties_.edf.item() < 60
    assert error(patches.predict_rate(rows), rows) < 1.05 * error(each, rows)


def test_a_dot_leaves_out_the_coordinates_and_missing_territories_follow_the_rules(known):
    rows = known.drop(columns="rate").assign(town=known.town.mask(known.town < 9))
    rows.loc[rows.town.isna(), "north"] = np.nan
    model = fit(f". - town + {MAP}", rows, missing="level")
    assert set(model.relativities().factor) == {MAP}
    assert "(missing)" in set(model.relativities().level)
    with pytest.raises(gr.DataError, match="missing"):
        fit(MAP, known, missing="level").predict(rows)


def test_bad_maps_are_named(known, chain):
    moved = pd.concat([known, known.head(2).assign(north=10)])
    for right, rows, message in [
        (MAP, moved, "'north' varies within 2 levels of 'town': 0, 1"),
        (MAP, known.assign(north=known.north * 100), "not a latitude"),
        (MAP, known.assign(east=known.east.mask(known.town == 5)), "'east' has missing values"),
        ("spatial(town, lat=north)", known, "is not right"),
        (MAP.replace(")", ", groups=500)"), known, "too few for 500 groups"),
        ("spatial(town, neighbours={'A': ['B']})", chain, "leave out 3 levels"),
    ]:
        with pytest.raises((gr.DataError, gr.FormulaError), match=message):
            fit(right, rows)
    with pytest.raises(gr.DataError, match="no column 'north'.*new territories 3"):
        fit(MAP, known).predict_rate({"town": 3})


def test_it_beats_no_territory_and_raw_postcodes_out_of_sample_in_belgium(portfolio):
    book = portfolio("beMTPL97")
    train, test = book[book.id % 4 > 0], book[book.id % 4 == 0]
    model = gr.PoissonGLM(exposure="expo", unseen="mean")

    def deviance(term):
        model.set_params(formula=f"nclaims ~ coverage + fuel + ageph + bm{term}").fit(train)
        return mean_poisson_deviance(test.nclaims, model.predict(test))

    smoothed = deviance(" + spatial(postcode, lat=lat, lon=long)")
    assert smoothed < deviance("")
    with pytest.warns(gr.RatingWarning, match="no claims"):
        assert smoothed < deviance(" + C(postcode)")


@pytest.mark.filterwarnings("ignore:.*policies but no claims")
@pytest.mark.parametrize("kind", ["product", "perils"])
def test_a_composite_lists_new_territories_as_its_plan_advises(kind):
    rng, term = np.random.default_rng(0), "spatial(town, lat=north, lon=east)"
    town = rng.integers(30, size=2_000)
    rows = pd.DataFrame({"town": town, "north": 50 + town // 6 / 9, "east": 4 + town % 6 / 9})
    rows["kind"] = np.where(rows.index < 5, "rare", rng.choice(["a", "b"], len(rows)))
    rows["claims"] = rng.poisson(0.3 + town / 30) * (rows.kind != "rare")
    rows["loss"] = rng.gamma(4 * rows.claims, 20 + town)
    if kind == "product":  # the severity borrows a level, and so has a second design
        severity = gr.GammaGLM(f"loss ~ kind + {term}")
        model = gr.FrequencySeverity(gr.PoissonGLM(term), severity=severity, claims="claims")
    else:
        rows["other"] = rows.loss * rng.gamma(9, 1 / 9, len(rows))
        model = gr.MultiPeril(gr.TweedieGLM("{peril} ~ " + term), perils=["loss", "other"])
    model.fit(rows[town != 8])
    for policies in (rows, rows[town == 8].iloc[0].to_dict()):
        with pytest.raises(gr.DataError, match=r"with_territories\(X\)"):
            model.to_plan().predict(policies)
    listed = model.with_territories(rows)
    assert np.allclose(listed.to_plan().predict(rows), model.predict(rows), rtol=1e-9)
    assert np.allclose(listed.predict(rows), model.predict(rows), rtol=1e-9)
