"""Minimum bias against Holler, Sommer and Trahair (1999), R's glm, statsmodels and scipy."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import glmrate as gr

CARS = {"formula": "claims ~ car + C(age)", "exposure": "exposure", "base_levels": "first"}
NAMES = {"balance": "bailey", "gamma_weighted": "gamma"}
SWEDISH = "C(Kilometres) + C(Zone) + C(Bonus) + C(Make)"


def holler(name):
    return gr.datasets.load_table(f"holler_minimum_bias/{name}")


def fit_cars(name, **options):
    if name != "additive":
        return gr.MinimumBias(**CARS, method=NAMES.get(name, name), **options).fit(holler("data"))
    with pytest.warns(gr.RatingWarning, match=r"-0.0557.*'car=large, C\(age\)=1'"):
        return gr.MinimumBias(**CARS, structure="additive", **options).fit(holler("data"))


@pytest.mark.parametrize("name", ["balance", "chi_square", "exponential", "additive"])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_the_printed_sweeps(name):
    start = {"age": {1: 0, 2: 3} if name == "additive" else {1: 1, 2: 4}}
    model = fit_cars(name, start=start, relative_to="base")
    printed = holler("expected_iterations").query("method == @name")
    values = model.history_.query("sweep in [1, 2, @model.n_iter_]")["value"]
    assert_allclose(values, printed["recomputed"], atol=1e-6)
    assert_allclose(values, printed["printed"], atol=5e-3 if name == "balance" else 5e-4)


@pytest.mark.parametrize(
    "row", list(holler("expected_relativities").itertuples()), ids=lambda r: r.method
)
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_relativities(row):
    model = fit_cars(row.method)
    expected = [1, row.car_medium, row.car_small, 1, row.age_2]
    assert_allclose(model.relativities()["relativity"], expected, atol=1e-6)
    assert row.method == "one_way" or model.base_rate_ == pytest.approx(
        row.base_frequency, abs=1e-6
    )


@pytest.mark.filterwarnings("ignore:The rate is negative")
@pytest.mark.parametrize("name", holler("expected_fitted_frequency").columns[2:])
@pytest.mark.filterwarnings("ignore:.*does not balance")
def test_fitted_frequencies(name):
    cells = holler("expected_fitted_frequency")
    assert_allclose(fit_cars(name).predict_rate(cells), cells[name], atol=1e-6)


# Base cell, ages A and E, DriveShort and Business, then the two measures of bias; from R 4.2.2.
COLLISION = {
    (1, 1, 1): [196.2013, 1.31944, 0.91914, 1.04183, 1.64160, 11.1901, 1.0219],
    (1, 1, 2): [197.5493, 1.34257, 0.90489, 1.04191, 1.64091, 11.6636, 1.0321],
    (1, 1, 0): [195.0040, 1.30714, 0.93061, 1.04183, 1.64406, 10.8256, 1.0290],
    (1, 1, -1): [193.9619, 1.30260, 0.93938, 1.04208, 1.64723, 10.6687, 1.0430],
    (1, 1, 0.5): [195.5823, 1.31214, 0.92522, 1.04181, 1.64269, 10.9960, 1.0240],
    (1, 0, 0): [192.2398, 1.48279, 0.87186, 1.08684, 1.80144, 14.5877, 1.4262],
    (1, 2, 2): [197.3978, 1.27572, 0.95279, 1.02028, 1.64612, 10.5769, 1.0962],
    (2, 1, 1): [196.4850, 1.37080, 0.92206, 1.04034, 1.64738, 11.1920, 1.0150],
    "additive": [194.8185, 70.4781, -19.4812, 8.7563, 132.2815, 10.6167, 1.0226],
}


@pytest.mark.parametrize("method", COLLISION, ids=str)
def test_fu_and_wus_family(portfolio, method):
    cells, bases = portfolio("AutoCollision"), {"Age": "H", "Vehicle_Use": "Pleasure"}
    options = {"structure": method} if method == "additive" else {"method": method}
    model = gr.MinimumBias("Severity ~ .", weights="Claim_Count", base_levels=bases, **options)
    table = model.fit(cells).relativities().set_index("level")["relativity"]
    base, *levels, bias, chi_square = COLLISION[method]
    found = table[["A", "E", "DriveShort", "Business"]]
    assert_allclose(found, levels, atol=1e-4 if method == "additive" else 1e-5)
    found = [model.base_rate_, model.absolute_bias_, model.chi_square_ / cells["Claim_Count"].sum()]
    assert_allclose(found, [base, bias, chi_square], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "expected", "chi_square"),
    [
        ({}, [0.798819, 1.550231, 2.407872, 1.226209, 1.611155], 6734.333),
        ({"method": "chi_square"}, [0.798827, 1.552688, 2.412255, 1.228762, 1.613444], 6727.262),
        ({"structure": "additive"}, [0.785578, 0.480708, 1.309369, 0.208950, 0.607262], 2036.273),
    ],
)
def test_bailey_and_simons_canadian_table(portfolio, options, expected, chi_square):
    cells = portfolio("bailey_simon_canada")
    relative = cells["Cost"] / cells["Premium"] / (cells["Cost"].sum() / cells["Premium"].sum())
    model = gr.MinimumBias("Class + Merit", weights="Insured", **options).fit(cells, relative)
    table = model.relativities().set_index("level")["relativity"]
    found = [model.base_rate_, *table[["Class2", "Class4", "Merit2", "Merit0"]]]
    assert_allclose(found, expected, atol=1e-6)
    assert model.chi_square_ == pytest.approx(chi_square, abs=1e-3)


LOG, IDENTITY = sm.families.links.Log(), sm.families.links.Identity()


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("method", "structure", "power", "severity"),
    [
        ("bailey", "multiplicative", 1, False),
        ("least_squares", "multiplicative", 0, False),
        ((1, 1, 0.5), "multiplicative", 1.5, False),
        ("bailey", "additive", 0, True),
        ("least_squares", "additive", 0, True),
        ("gamma", "multiplicative", 2, True),
        ("gamma", "additive", 2, True),
        ("exponential", "multiplicative", 2, True),
        ("exponential", "additive", 2, True),
        ("lognormal", "multiplicative", 0, True),
    ],
    ids=str,
)
def test_each_method_equals_its_glm_on_the_swedish_table(
    portfolio, method, structure, power, severity
):
    cells, (y, size) = (
        portfolio("motorins"),
        ("Payment", "Claims") if severity else ("Claims", "Insured"),
    )
    cells = cells[cells[size] > 0]
    model = gr.MinimumBias(f"{y} ~ {SWEDISH}", exposure=size, method=method, structure=structure)
    rate, weight = cells[y] / cells[size], cells[size] ** (method != "exponential")
    back, link = np.positive, LOG if structure == "multiplicative" else IDENTITY
    if method == "lognormal":
        rate, back, link = np.log(rate), np.exp, IDENTITY
    family = sm.families.Poisson() if power == 1 else sm.families.Tweedie(link, var_power=power)
    x = np.asarray(patsy.dmatrix(SWEDISH, cells))
    start = np.eye(x.shape[1])[0] * link(rate.mean())
    glm = sm.GLM(rate, x, family, var_weights=weight)
    glm = glm.fit(start, tol_criterion="params", atol=1e-9, rtol=1e-9)
    assert_allclose(model.fit(cells).predict_rate(cells), back(glm.fittedvalues), rtol=1e-6)


CRITERIA = {
    "chi_square": lambda r, fit: (r - fit) ** 2 / fit,
    "lognormal": lambda r, fit: np.log(r / fit) ** 2,
    "gamma": lambda r, fit: r / fit - np.log(r / fit) - 1,
    "least_squares": lambda r, fit: (r - fit) ** 2,
}


@pytest.mark.parametrize("structure", ["multiplicative", "additive", "mixed"])
@pytest.mark.parametrize("method", CRITERIA)
def test_each_criterion_reaches_an_optimisers_minimum(method, structure):
    rng = np.random.default_rng(5)
    i, j, k = np.indices((4, 3, 2)).reshape(3, -1)[:, np.arange(24) % 7 != 3]
    weight, rate = rng.uniform(1, 9, len(i)), rng.gamma(20, 0.05 * 1.2**i * 0.8**j + 0.02 * k)
    cells = {"i": i, "j": j, "k": k, "w": weight, "r": rate}

    def criterion(p):
        x, y, z = p[:4][i], np.append(0, p[4:6])[j], np.append(0, p[6])[k]
        fit = {"additive": x + y + z, "mixed": x * np.exp(y) + z}.get(structure, x * np.exp(y + z))
        return weight @ CRITERIA[method](rate, fit) if fit.min() > 0 else 1e9

    best = optimize.minimize(criterion, [1, 1, 1, 1, 0, 0, 0], jac="3-point", tol=1e-9)
    model = gr.MinimumBias(
        "r ~ C(i) + C(j) + C(k)", weights="w", base_levels="first", method=method
    )
    model.set_params(structure=structure, additive=["k"] if structure == "mixed" else None)
    reached = weight @ CRITERIA[method](rate, model.fit(cells).predict(cells))
    assert reached == pytest.approx(best.fun, rel=1e-9)


def test_chi_square_reaches_an_optimisers_minimum_with_claim_free_cells(portfolio):
    cells = portfolio("motorins")
    x, w = np.asarray(patsy.dmatrix(SWEDISH, cells)), cells["Insured"].to_numpy()
    rate = cells["Claims"].to_numpy() / w

    def criterion(coef):
        fit = np.exp(x @ coef)
        return w @ ((rate - fit) ** 2 / fit), x.T @ (w * (fit - rate**2 / fit))

    best = optimize.minimize(criterion, -3 * np.eye(x.shape[1])[0], jac=True)
    model = gr.MinimumBias(f"Claims ~ {SWEDISH}", exposure="Insured", method="chi_square")
    assert model.fit(cells).chi_square_ == pytest.approx(best.fun, rel=1e-9)
