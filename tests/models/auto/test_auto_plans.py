"""The size and shape of an AutoGLM's plan: budgets, three-way tables, zigzags, maps and dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmrate as gr

FOUR = "claims ~ age + value + zone + sporty"


def auto(formula=FOUR, **options):
    return gr.AutoGLM(formula, **{"exposure": "years", "verbose": False} | options)


@pytest.fixture(scope="module")
def model(small):
    return auto().fit(small)


def test_the_size_path_runs_from_one_rate_to_the_plan(model, small, simulated):
    path = model.size_path_
    assert path.cells.is_monotonic_increasing
    assert (path.cells.iloc[0], path.cells.iloc[-1]) == (0, model.n_cells_)
    assert path.chosen.tolist() == [False] * (len(path) - 1) + [True]
    assert path.cv_deviance.iloc[0] == pytest.approx(model.null_deviance_, rel=0.002)
    assert path.cv_deviance.iloc[-1] > model.deviance_
    explained = 1 - path.cv_deviance.iloc[-1] / path.cv_deviance.iloc[0]
    assert explained == pytest.approx(model.score(simulated(40_000, 9)), abs=0.025)


def test_the_chart_draws_the_path(model):
    line, chosen = gr.plot.size_path(model).lines
    assert_array_equal(line.get_xdata()[1:], model.size_path_.cells[1:])
    assert line.get_ydata()[0] == 0 < line.get_ydata()[-1]
    assert chosen.get_xdata()[0] == model.n_cells_
    with pytest.raises(gr.DataError, match="Fit an AutoGLM"):
        gr.plot.size_path(auto())


def test_max_cells_is_kept_and_spent_on_what_matters_most(small):
    book = small.assign(zone=small.zone.mask(small.index % 9 == 0))
    book["value"] = book.value.mask(book.index % 11 == 0)
    scores = []
    for most in (2, 7, 16, 30):
        model = auto(max_cells=most, missing="level").fit(book)
        assert most / 2 < sum(map(len, model.to_plan().tables.values())) == model.n_cells_ <= most
        assert model.size_path_.query("chosen").cells.tolist() == [model.n_cells_]
        assert model.balance_ == pytest.approx(1)
        scores.append(model.score(book))
        if most == 2:
            assert model.formula_ == "claims ~ band(age, [30])"
            assert model.left_out_["zone"] == "no room within max_cells"
    assert np.diff(scores).min() > 0


def test_a_budget_leaves_monotone_whole(small):
    model = auto(max_cells=20, monotone={"value": "decreasing"}).fit(small)
    risks = small.head(1).loc[[0] * 100].assign(value=np.linspace(0, 10, 100))
    assert np.diff(model.predict_rate(risks)).max() <= 0 < np.ptp(model.predict_rate(risks))


def test_a_three_way_effect_is_found_when_asked_for(small, tmp_path):
    corner = (small.age < 30) & small.sporty & small.zone.isin(["A", "C", "E"])
    truth = 5 * small.truth * np.exp(corner)
    book = small.assign(claims=np.random.default_rng(0).poisson(truth * small.years))
    pairs, model = auto().fit(book), auto(three_way=2, unseen="mean").fit(book)
    assert [names for names in model.interactions_ if len(names) > 2] == [("age", "zone", "sporty")]
    worse, better = (np.log(fit.predict_rate(book) / truth).std() for fit in (pairs, model))
    assert better < 0.7 * worse
    assert "1 three-way" in model.summary()
    model.to_plan().to_excel(tmp_path / "plan.xlsx")
    gr.save(model, tmp_path / "model.json")
    for copy in (
        gr.RatingPlan.from_excel(tmp_path / "plan.xlsx"),
        gr.load(tmp_path / "model.json"),
    ):
        assert_allclose(copy.predict(book), model.predict(book), rtol=1e-12)
    by_zone = np.array([model.predict(book.assign(zone=zone)) for zone in "ABCDEF"])
    with pytest.warns(gr.RatingWarning, match="'Z'"):
        at_mean = model.predict(book.assign(zone="Z"))
    assert ((by_zone.min(axis=0) < at_mean) & (at_mean < by_zone.max(axis=0))).all()


def test_a_zigzag_is_noted_with_the_setting_that_mends_it(small):
    rate = np.exp(0.15 * small.value + 0.5 * np.sin(2 * small.value) + (small.age - 50) ** 2 / 900)
    book = small.assign(claims=np.random.default_rng(0).poisson(rate * small.years))
    model = auto("claims ~ value + age").fit(book)
    assert model.zigzags_ == {"value": "increasing"}  # a U is no zigzag
    assert "monotone={'value': 'increasing'}" in " ".join(model.summary().split())
    assert not auto("claims ~ value + age", monotone=model.zigzags_).fit(book).zigzags_


@pytest.fixture(scope="module")
def mapped():
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(0, 1, (2, 400))
    town = rng.integers(400, size=8_000)
    book = pd.DataFrame({"town": town, "lat": 50 + lat[town], "lon": 4 + lon[town], "years": 1})
    book["truth"] = 0.3 * np.exp(0.5 * np.sin(5 * lat[town]) * np.cos(4 * lon[town]))
    return book.assign(claims=rng.poisson(book.truth))


def test_territories_borrow_from_their_neighbours(mapped, tmp_path):
    train, new = mapped[mapped.town < 380], mapped[mapped.town >= 380]
    model = auto("claims ~ spatial(town, lat=lat, lon=lon)").fit(train)
    alone = auto("claims ~ C(town)").fit(train)
    errors = [np.log(fit.predict_rate(train) / train.truth).std() for fit in (model, alone)]
    assert errors[0] < 0.65 * errors[1]
    assert np.log(model.predict_rate(new) / new.truth).std() < 0.6 * np.log(new.truth).std()
    assert_allclose(model.to_plan().predict(train), model.predict(train), rtol=1e-12)
    gr.save(model, tmp_path / "model.json")
    assert_array_equal(gr.load(tmp_path / "model.json").predict(mapped), model.predict(mapped))
    assert model.formula_ == "claims ~ spatial(town, lat=lat, lon=lon)"


def test_territories_are_grouped_as_asked(mapped):
    model = auto("claims ~ spatial(town, lat=lat, lon=lon, groups=4)").fit(mapped)
    assert len(np.unique(model.predict_rate(mapped))) == model.n_cells_ == 4


@pytest.mark.parametrize("kind", ["timestamp", "date", "text", "duration"])
def test_a_date_is_left_out_with_a_note(small, kind):
    days = pd.Series(pd.to_timedelta(small.index % 365, "D"))
    start = pd.Timestamp("2024-01-01") + days
    forms = {"timestamp": start, "date": start.dt.date, "text": start.astype(str), "duration": days}
    book = small[["claims", "years", "zone"]].assign(start=forms[kind])
    model = auto("claims ~ .").fit(book)
    assert model.left_out_ == {"start": "date"}
    assert "start holds dates" in model.summary()
    assert_array_equal(model.predict(book), auto("claims ~ zone").fit(book).predict(book))
