"""The GLMM against gpboost, the plain GLM and its own Laplace fit, on the same rows.

python benchmarks/glmm.py [gpboost] [crossed] [pql] [defaults]
"""

import warnings
from collections.abc import Iterator
from itertools import chain

import gpboost
import numpy as np
import pandas as pd
from _timing import N_JOBS, chosen, portfolio, print_table, race
from sklearn.base import clone

import glmrate as gr


def against_gpboost() -> list[str]:
    book = portfolio("beMTPL97")
    ours = gr.GLMM(
        "nclaims ~ coverage + fuel + sex + bm + ageph + (1 | postcode)",
        exposure="expo",
        n_jobs=N_JOBS,
    )
    # gpboost is handed its matrix ready made, and is not asked for standard errors.
    columns = pd.get_dummies(book[["bm", "ageph", "coverage", "fuel", "sex"]], drop_first=True)
    X = np.column_stack([np.ones(len(book)), columns.to_numpy(float)])
    y, offset, groups = book.nclaims.to_numpy(float), np.log(book.expo.to_numpy()), book.postcode
    theirs = []

    def peer() -> None:
        model = gpboost.GPModel(group_data=groups.to_numpy(), likelihood="poisson")
        model.fit(y=y, X=X, offset=offset)
        theirs.append(float(np.ravel(model.get_cov_pars())[0]))

    seconds = race({"glmm": lambda: ours.fit(book), "peer": peer}, repeats=3)
    return [
        f"Belgian motor, 583 postcodes (variance {ours.variances_['postcode']:.6f})",
        f"{seconds['glmm']:.3f}",
        f"gpboost (variance {theirs[-1]:.6f})",
        f"{seconds['peer']:.3f}",
        f"{seconds['peer'] / seconds['glmm']:.1f} times faster",
    ]


def against_glm(job: str, book: pd.DataFrame, mixed: gr.GLMM, plain: gr.GLM) -> list[str]:
    seconds = race({"glmm": lambda: mixed.fit(book), "glm": lambda: plain.fit(book)}, repeats=3)
    assert mixed.converged_
    return [
        job,
        f"{seconds['glmm']:.3f}",
        f"the plain GLM, {len(plain.coef_) + 1} coefficients",
        f"{seconds['glm']:.3f}",
        f"{seconds['glmm'] / seconds['glm']:.1f} times as long",
    ]


def crossed() -> list[str]:
    """The French book's rating factors, with simulated postcodes, brokers and claims."""
    book, rng = portfolio("freMTPL2freq"), np.random.default_rng(0)
    fixed = (
        "ClaimNb ~ Area + VehBrand + VehGas + Region + band(VehAge, [1, 11]) + BonusMalus"
        " + band(DrivAge, [21, 26, 31, 41, 51, 71]) + VehPower + log(Density)"
    )
    plain = gr.GLM(fixed, exposure="Exposure")
    expected = plain.fit(book).predict(book)
    for name, levels, spread in (("postcode", 30_000, 0.3), ("broker", 20, 0.15)):
        book[name] = rng.integers(levels, size=len(book))
        expected *= np.exp(rng.normal(0, spread, levels))[book[name]]
    book["ClaimNb"] = rng.poisson(expected)
    mixed = gr.GLMM(f"{fixed} + (1 | postcode) + (1 | broker)", exposure="Exposure")
    return against_glm("678,013 rows, 30,000 levels crossed with 20", book, mixed, plain)


def klinker() -> list[str]:
    """Simulated cells with the volumes and variances of Klinker's case study."""
    rng, n, power, dispersion = np.random.default_rng(0), 312_131, 1.67, 449_268
    volumes = np.array([484, 17, 360, 103, 28, 325, 61, 56, 109, 39, 15, 665])
    level = rng.choice(12, n, p=volumes / volumes.sum())
    a, b, x = rng.integers(4, size=n), rng.integers(4, size=n), rng.random(n)
    weight = rng.exponential(2.26e9 / n, n)
    mean = np.exp(-0.09 + 0.05 * a - 0.05 * b - 0.36 * x + rng.normal(0, 0.2, 12)[level])
    claims = rng.poisson(weight * mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion / weight * (power - 1) * mean ** (power - 1)
    ratio = rng.gamma(claims * (2 - power) / (power - 1), scale)
    book = pd.DataFrame({"level": level, "a": a, "b": b, "x": x, "weight": weight, "ratio": ratio})
    options = {"family": gr.Tweedie(power), "weights": "weight"}
    mixed = gr.GLMM("ratio ~ C(a) + C(b) + x + (1 | level)", method="pql", **options)
    plain = gr.GLM("ratio ~ C(a) + C(b) + x + C(level)", **options)
    return against_glm("312,131 rows, Tweedie, pql", book, mixed, plain)


def against_laplace(job: str, book: pd.DataFrame, default: gr.GLMM) -> list[str]:
    laplace = clone(default).set_params(method="laplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gr.RatingWarning)  # Laplace's method breaks down on some
        seconds = race({"auto": lambda: default.fit(book), "peer": lambda: laplace.fit(book)}, 3)
    assert default.converged_
    return [
        f"{job} ({default.method_})",
        f"{seconds['auto']:.3f}",
        'method="laplace"',
        f"{seconds['peer']:.3f}",
        f"{seconds['auto'] / seconds['peer']:.1f} times as long",
    ]


def defaults() -> Iterator[list[str]]:
    rng, policy = np.random.default_rng(0), np.arange(120_000) // 3
    book = pd.DataFrame({"policy": policy, "x": rng.normal(size=len(policy))})
    book["claims"] = rng.poisson(0.1 * np.exp(0.3 * book.x + rng.normal(0, 0.7, 40_000)[policy]))
    real = portfolio("ClaimsLong")
    for job, rows, model in [
        ("simulated", book, gr.GLMM("claims ~ x + (1 | policy)")),
        (
            "simulated, binomial",
            book,
            gr.GLMM("I(claims > 0) ~ x + (1 | policy)", family="binomial"),
        ),
        ("ClaimsLong", real, gr.GLMM("numclaims ~ C(agecat) + (1 | policyID)")),
    ]:
        yield against_laplace(f"120,000 rows in 40,000 groups, {job}", rows, model)
    book, right = portfolio("beMTPL97"), "coverage + fuel + bm + ageph + (1 | postcode)"
    for job, rows, response, options in [
        ("frequency", book, "nclaims", {"exposure": "expo"}),
        ("severity", book[book.nclaims > 0], "amount", {"family": "gamma", "exposure": "nclaims"}),
        ("pure premium", book, "amount", {"family": gr.Tweedie(1.6), "exposure": "expo"}),
    ]:
        model = gr.GLMM(f"{response} ~ {right}", **options)
        yield against_laplace(f"Belgian postcodes, {job}", rows, model)


if __name__ == "__main__":
    header = ["Job", "GLMM (s)", "Peer", "Peer (s)", "Ratio"]
    jobs = {
        "gpboost": lambda: [against_gpboost()],
        "crossed": lambda: [crossed()],
        "pql": lambda: [klinker()],
        "defaults": defaults,
    }
    print_table(header, chain.from_iterable(jobs[name]() for name in chosen(jobs)))
