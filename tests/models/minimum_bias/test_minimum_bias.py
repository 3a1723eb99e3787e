import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import glmrate as gr
from glmrate.engine.classical.minimum_bias import METHODS

FORMULA = "claims ~ car + C(age)"
STRUCTURES = [{}, {"structure": "additive"}, {"structure": "mixed", "additive": ["c"]}]


@pytest.fixture
def cars():
    return gr.datasets.load_table("holler_minimum_bias")


def bias(formula=FORMULA, **options):
    return gr.MinimumBias(formula, **{"exposure": "exposure", **options})


def portfolio_of(seed=0, n=600):
    rng = np.random.default_rng(seed)
    a, b, c = rng.integers(3, size=n), rng.integers(4, size=n), rng.integers(2, size=n)
    b = np.where(rng.random(n) < 0.4, a, b)
    exposure = rng.uniform(0.5, 2, n)
    claims = rng.poisson(exposure * (3 * 1.3**a * 0.9**b + c))
    levels = {"a": np.array(list("ABC"))[a], "b": np.array(list("pqrs"))[b], "c": c == 1}
    return pd.DataFrame(
        levels | {"exposure": exposure, "claims": claims, "o": rng.normal(0, 0.1, n)}
    )


def test_the_balance_principle_on_four_cells():
    cells = {"a": list("1122"), "b": list("1212"), "exposure": [10, 20, 30, 40]}
    model = bias(None, base_levels="first").fit(cells, [1, 4, 6, 20])
    assert model.base_rate_ == pytest.approx(0.085517, abs=1e-6)
    assert_allclose(model.relativities()["relativity"], [1, 2.395172, 1, 2.423399], atol=1e-6)


@pytest.mark.parametrize("structure", ["multiplicative", "additive"])
@pytest.mark.parametrize(
    "right",
    [
        "1",
        "a",
        "a + b + c - 1",
        "a * b + c",
        "a:b + c",
        "a:c + a:b",
        "a * b * c",
        "a + b + offset(o)",
        "fixed(a, {'A': 1.1, 'B': 1.2}) + b",
        "fixed(a, {'A': 1.1, 'B': 1.2})",
        "fixed(a, {'A': 1.1, 'Z': 2}) - 1",
        "fixed(a, {'A': 1.1}) + b - 1",
        "lump(b, 0.2) + band(o, 3)",
    ],
)
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_any_formula_of_factors_gives_its_glms_table(right, structure):
    rows, family = portfolio_of(), "poisson" if structure == "multiplicative" else "gaussian"
    model = bias(f"claims ~ {right}", structure=structure).fit(rows)
    glm = gr.GLM(f"claims ~ {right}", family=family, exposure="exposure").fit(rows)
    assert_allclose(model.predict(rows), glm.predict(rows), rtol=1e-7)
    assert model.base_rate_ == pytest.approx(glm.base_rate_, rel=1e-7)
    assert model.score(rows) == pytest.approx(glm.score(rows), abs=1e-7)
    columns = ["factor", "level", "relativity", "exposure"]
    ours, theirs = model.relativities(), glm.relativities()
    assert list(ours) == list(theirs)
    pd.testing.assert_frame_equal(ours[columns], theirs[columns], rtol=1e-6, atol=1e-7)
    assert "Converged" in model.summary()
    assert model.history_["sweep"].max() == model.n_iter_


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("method", METHODS)
def test_rows_cells_units_and_starts_give_one_answer(method, structure):
    rows = portfolio_of()
    model = bias("claims ~ a + b + c", method=method, **structure)
    rates = model.fit(rows).predict_rate(rows)
    cells = rows.groupby(["a", "b", "c"], as_index=False).sum()
    cells = cells.assign(claims=1e6 * cells["claims"], exposure=cells["exposure"] / 12)
    model.set_params(relative_to=1e7, start={"a": {"B": 1.1}})
    assert_allclose(model.fit(cells).predict_rate(rows), 12e6 * rates, rtol=1e-7)


@given(st.integers(0, 1000), st.sampled_from(STRUCTURES))
def test_bailey_balances_every_level(seed, structure):
    rows = portfolio_of(seed)
    model = bias("claims ~ a + b + c", **structure).fit(rows)
    rows["expected"], table = model.predict(rows), model.balance_table()
    totals = pd.concat([rows.groupby(name)[["claims", "expected"]].sum() for name in "abc"])
    assert_allclose(totals["expected"], totals["claims"], rtol=1e-8)
    assert_allclose(table[["actual", "expected"]], totals, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_an_exactly_mixed_table_is_recovered(method):
    x, y, z = np.array([1, 1.5, 2.2]), np.array([1, 0.7]), np.array([0, 0.04])
    i, j, k = np.indices((3, 2, 2)).reshape(3, -1)
    cells = pd.DataFrame({"x": i, "y": j, "z": k, "exposure": np.arange(12) % 5 + 1.0})
    model = bias("C(x) + C(y) + C(z)", structure="mixed", additive=["z"], base_levels="first")
    model.set_params(method=method).fit(cells, cells["exposure"] * (0.1 * x[i] * y[j] + z[k]))
    assert_allclose(model.relativities()["relativity"], [*x, *y, *z], atol=1e-8)
    assert model.relativities().attrs["additive"] == ["C(z)"]
    assert model.base_rate_ == pytest.approx(0.1)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_one_way_takes_each_factor_alone_and_balances_in_total(structure):
    rows = portfolio_of()
    model = bias("claims ~ a + b + c", method="one_way", **structure).fit(rows)
    table = model.balance_table()
    assert_allclose(table["relativity"], table["one_way"], atol=1e-12)
    assert model.predict(rows).sum() == pytest.approx(rows["claims"].sum())


def test_sample_weights_are_repeated_rows_and_the_base_moves_no_price():
    rows = portfolio_of()
    times = np.arange(len(rows)) % 3
    one = bias("claims ~ a + b", method="chi_square").fit(rows, sample_weight=times)
    other = bias("claims ~ a + b", method="chi_square", base_levels={"a": "C", "b": "s"})
    assert_allclose(other.fit(rows.loc[rows.index.repeat(times)]).predict(rows), one.predict(rows))


def test_nearly_confounded_factors_converge():
    rng = np.random.default_rng(1)
    a = rng.integers(8, size=20_000)
    b = np.where(rng.random(len(a)) < 0.002, np.minimum(a + 1, 7), a)
    rows = pd.DataFrame({"a": a, "b": b, "exposure": 1.0, "claims": rng.poisson(2 + a)})
    model, glm = (m("claims ~ C(a) + C(b)") for m in (gr.MinimumBias, gr.PoissonGLM))
    assert_allclose(model.fit(rows).predict(rows), glm.fit(rows).predict(rows), rtol=1e-6)


class TestDifferentials:
    current = {"car": {"large": 1, "medium": 2, "small": 4, "van": 9}, "age": {1: 1, 2: 3}}  # noqa: RUF012

    def priced(self, cars, combine=np.multiply):
        now = combine(cars["car"].map(self.current["car"]), cars["age"].map(self.current["age"]))
        premium = 0.02 * cars["exposure"] * now
        return cars.assign(now=now, premium=premium, ratio=cars["claims"] / premium)

    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.filterwarnings("ignore:.*does not balance")
    def test_loss_ratios_give_the_pure_premium_relativities(self, cars, method):
        cars, expected = self.priced(cars), bias(method=method, base_levels="first").fit(cars)
        for model in (
            bias(exposure="premium", differentials="now"),
            bias(exposure="premium", differentials=self.current),
            gr.MinimumBias("ratio ~ car + C(age)", weights="exposure", differentials="now"),
        ):
            table = model.set_params(method=method, base_levels="first").fit(cars).relativities()
            assert_allclose(table["relativity"], expected.relativities()["relativity"])
            assert_allclose(model.predict_rate(cars) * cars["premium"], expected.predict(cars))

    def test_without_them_the_relativities_are_changes(self, cars):
        cars, options = self.priced(cars), {"exposure": "premium", "base_levels": "first"}
        new = bias(differentials=self.current, **options).fit(cars).balance_table()
        change = bias(**options).fit(cars).relativities()["relativity"]
        assert_allclose(new["current"] * change, new["relativity"])

    @pytest.mark.filterwarnings("ignore:The.*rate is negative")
    def test_additive_differentials_add_to_one(self, cars):
        cars = self.priced(cars, lambda car, age: 1 + car + age)
        model = bias(exposure="premium", differentials=self.current, structure="additive")
        assert_allclose(
            model.fit(cars).predict(cars), bias(structure="additive").fit(cars).predict(cars)
        )

    def test_each_level_needs_a_positive_one(self, cars):
        with pytest.raises(gr.DataError, match="no value for 'medium', 'small'"):
            bias(differentials={"car": {"large": 1}}).fit(cars)
        with pytest.raises(gr.DataError, match="above zero"):
            bias(differentials="now").fit(cars.assign(now=0))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_unseen_levels(structure):
    rows = portfolio_of()
    model = bias("claims ~ a + c", base_levels="first", **structure).fit(rows)
    new, known = {"a": "Z", "c": True}, model.predict_rate({"a": list("ABC"), "c": True})
    with pytest.raises(gr.DataError, match="'Z'"):
        model.predict_rate(new)
    mean = np.average(known, weights=rows.groupby("a")["exposure"].sum())
    for rule, rate in (("base", known[0]), ("mean", mean)):
        with pytest.warns(gr.RatingWarning, match="1 row"):
            assert model.set_params(unseen=rule).predict_rate(new) == pytest.approx([rate])


def test_missing_values_can_be_a_level(book):
    book.loc[2:, "zone"] = None
    assert_allclose(
        bias("claims ~ zone", missing="level").fit(book).predict(book), [0.5, 1.5, 0.75, 2.25]
    )


@pytest.mark.parametrize("method", ["bailey", "chi_square", "gamma", "least_squares"])
@pytest.mark.parametrize("right", ["a + b", "a * c + b"])
@pytest.mark.parametrize("base", ["A", "C"])
def test_a_level_without_claims_is_named_and_moves_no_other(method, right, base):
    rows = portfolio_of()
    rows.loc[rows["a"] == "C", "claims"] = 0
    with pytest.warns(gr.RatingWarning, match="with no claims: 'C"):
        model = bias(f"claims ~ {right}", method=method, base_levels={"a": base}).fit(rows)
    others = rows[rows["a"] != "C"]
    alone = bias(f"claims ~ {right}", method=method).fit(others)
    assert_allclose(model.predict(others), alone.predict(others), rtol=1e-7)
    assert model.predict(rows[rows["a"] == "C"]).max() < 1e-9


def test_a_copy_of_a_factor_is_named_and_gets_no_effect(book):
    with pytest.warns(gr.RatingWarning, match="aliased.*copy"):
        model = bias("claims ~ zone + copy", start={"copy": {"B": 5}}).fit(
            book.assign(copy=book["zone"])
        )
    assert_allclose(model.relativities()["relativity"], [1, 3, 1, 1])


def test_factors_that_together_separate_a_cell_are_not_passed_as_estimates():
    cells = {"a": list("xxy"), "b": list("pqq"), "exposure": 1.0, "claims": [2, 0, 3]}
    with pytest.warns((gr.RatingWarning, ConvergenceWarning)) as caught:
        bias("claims ~ a + b").fit(cells)
    assert any("a=x, b=q" in str(warning.message) for warning in caught)


def test_sweeps_that_diverge_are_refused():
    cells = {
        "a": list("xxyy"),
        "b": list("pqpq"),
        "exposure": [1, 99, 1, 1],
        "claims": [1, 0, 1, 1],
    }
    with pytest.raises(gr.DataError, match="diverge"):
        bias("claims ~ a + b", method="gamma").fit(cells)


def test_a_negative_rate_in_an_empty_cell_is_named():
    cells = {"a": list("xyy"), "b": list("qpq"), "exposure": 1.0, "claims": [1, 1, 5]}
    with pytest.warns(gr.RatingWarning, match="negative, -3.*a=x, b=p"):
        bias("claims ~ a + b", structure="additive").fit(cells)


def test_a_cell_with_a_long_name_is_named_in_full(cars):
    cars["car"] += " car" * 30
    with pytest.warns(gr.RatingWarning, match=r"'car=large( car){30}, C\(age\)=1'"):
        bias(structure="additive").fit(cars)


def test_stopping_early_warns(cars):
    with pytest.warns(ConvergenceWarning, match="2 sweeps"):
        model = bias(max_iter=2).fit(cars)
    assert not model.converged_
    assert "NO" in model.summary()
    assert model.convergence_["change"].is_monotonic_decreasing


@pytest.mark.parametrize("term", ["age", "log(age)", "car:age", "bs(age, df=1, degree=1)"])
def test_a_continuous_term_points_to_band(cars, term):
    with pytest.raises(gr.FormulaError, match=r"band\(age, "):
        bias(f"claims ~ car + {term}").fit(cars)


def test_the_lognormal_needs_positive_cells_but_not_positive_rows(cars):
    extra = pd.concat([cars, cars.assign(claims=0)])
    halved = bias(method="lognormal").fit(extra).predict(cars)
    assert_allclose(2 * halved, bias(method="lognormal").fit(cars).predict(cars))
    with pytest.raises(gr.DataError, match=r"zero in 1 cell \('car=large, C\(age\)=1'\)"):
        bias(method="lognormal").fit(cars.replace({"claims": {1: 0}}))


@pytest.mark.parametrize("method", ["chi_square", "gamma"])
def test_a_sum_that_reaches_zero_is_refused_by_methods_that_divide_by_it(cars, method):
    with pytest.raises(gr.DataError, match="reaches zero in 1 cell.*car=large"):
        bias(method=method, structure="additive").fit(cars.replace({"claims": {1: 0}}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "baily"}, "Did you mean 'bailey'"),
        ({"method": (0, 1, 1)}, "k above 0"),
        ({"method": (1, 1, 1), "structure": "additive"}, "is multiplicative"),
        ({"structure": "mixed"}, "needs additive="),
        ({"structure": "mixed", "additive": ["car", "age"]}, "not all"),
        ({"structure": "mixed", "additive": ["cars"]}, "Did you mean 'car'"),
        ({"additive": ["car"]}, "belongs to"),
        ({"start": {"car": {"tiny": 1}}}, "'tiny'"),
        ({"start": {"car": {"small": 0}}}, "above zero"),
        ({"relative_to": 0}, "positive number"),
        ({"max_iter": 0}, "max_iter"),
        ({"formula": "claims ~ fixed(car, {'small': 2}) * C(age)"}, "undo"),
        ({"formula": "-claims ~ car"}, "negative in 6 rows"),
        ({"formula": "0 * claims ~ car"}, "zero in every cell"),
    ],
)
def test_bad_input(cars, options, message):
    with pytest.raises(ValueError, match=message):
        bias(**options).fit(cars)
