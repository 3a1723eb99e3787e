"""Effective draws a second of BayesianGLM, against the same model written plainly in PyMC.

    python benchmarks/bayes.py

The model is Poisson claims on motorins, with fixed Kilometres and Bonus and random Zone and Make.
All have the same priors, and two chains of 500 draws after 500 to tune, run in turn on one core.
PyMC's model is tried both centred and non-centred, and its CPU time leaves out building and
compiling it. BayesianGLM's is the whole of fit. Effective draws are the least bulk ESS of any
parameter.
"""

import logging
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from _timing import portfolio, print_table
from threadpoolctl import threadpool_limits

import glmrate as gr

FIXED, RANDOM = ["Kilometres", "Bonus"], ["Zone", "Make"]
RUN = {"draws": 500, "tune": 500, "chains": 2}
INTERCEPT, SD, SCALE = (-3.0, 5.0), 1.5, 0.7


def ours(book):
    priors = {"Intercept": gr.Prior.normal(*INTERCEPT)}
    priors |= {f"C({name})": gr.Prior.normal(0, SD) for name in FIXED}
    priors |= {f"sd({name})": gr.Prior.half_normal(SCALE) for name in RANDOM}
    model = gr.BayesianGLM(
        "Claims ~ C(Kilometres) + C(Bonus) + (1 | Zone) + (1 | Make)",
        exposure="Insured",
        base_levels="first",
        priors=priors,
        random_state=1,
        progress=False,
        **RUN,
    )
    model.fit(book)  # loads the engine's kernels
    start = time.process_time()
    model.fit(book)
    return time.process_time() - start, model.idata_, list(model.idata_.posterior.data_vars)


def plain(book, centred):
    with pm.Model():
        eta = pm.Normal("Intercept", *INTERCEPT) + np.log(book.Insured.to_numpy())
        for name in FIXED:
            codes, levels = pd.factorize(book[name], sort=True)
            effects = pm.Normal(name, 0, SD, shape=len(levels) - 1)
            eta = eta + pm.math.concatenate([np.zeros(1), effects])[codes]
        for name in RANDOM:
            codes, levels = pd.factorize(book[name], sort=True)
            sd = pm.HalfNormal(f"sd({name})", SCALE)
            if centred:
                effects = pm.Normal(name, 0, sd, shape=len(levels))
            else:
                effects = pm.Deterministic(name, sd * pm.Normal(f"z_{name}", shape=len(levels)))
            eta = eta + effects[codes]
        pm.Poisson("Claims", pm.math.exp(eta), observed=book.Claims.to_numpy())
        clock = []
        idata = pm.sample(
            **RUN,
            cores=1,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda **_: clock.append(time.process_time()),
        )
    names = ["Intercept", *FIXED, *RANDOM, *(f"sd({name})" for name in RANDOM)]
    return clock[-1] - clock[0], idata, names


def measure(seconds, idata, names):
    ess, r_hat = az.ess(idata, var_names=names), az.rhat(idata, var_names=names)
    return {
        "seconds": seconds,
        "ess": min(float(ess[name].min()) for name in names),
        "r_hat": max(float(r_hat[name].max()) for name in names),
        "divergent": int(idata.sample_stats["diverging"].sum()),
        "sd": float(idata.posterior["sd(Zone)"].mean()),
    }


def main():
    logging.getLogger("pymc").setLevel(logging.ERROR)
    book = portfolio("motorins")
    with threadpool_limits(1):
        runs = {
            "BayesianGLM": measure(*ours(book)),
            "PyMC, centred": measure(*plain(book, centred=True)),
            "PyMC, non-centred": measure(*plain(book, centred=False)),
        }
    speeds = {name: run["ess"] / run["seconds"] for name, run in runs.items()}
    print(f"PyMC {pm.__version__}, ArviZ {az.__version__}\n")
    header = ["Sampler", "CPU seconds", "Least ESS", "ESS a second", "BayesianGLM's lead"]
    print_table(
        [*header, "Largest R-hat", "Divergent", "Mean sd(Zone)"],
        [
            [
                name,
                f"{run['seconds']:.1f}",
                f"{run['ess']:.0f}",
                f"{speeds[name]:.1f}",
                f"{speeds['BayesianGLM'] / speeds[name]:.1f}×",
                f"{run['r_hat']:.3f}",
                run["divergent"],
                f"{run['sd']:.3f}",
            ]
            for name, run in runs.items()
        ],
    )


if __name__ == "__main__":
    main()
