"""Mods for a million risks against a pandas groupby; a projection's time and memory."""

import tracemalloc

import numpy as np
import pandas as pd
from _timing import print_table, race

import glmrate as gr

RISKS = 1_000_000


def mods(name, labels, rng):
    claims = pd.DataFrame({"risk": labels.take(rng.integers(0, RISKS, 2 * RISKS))})
    claims["loss"] = rng.lognormal(8, 1.5, len(claims))
    expected = pd.DataFrame({"risk": labels, "expected": rng.uniform(1e4, 1e5, RISKS)})
    expected["d_ratio"] = 0.3
    plan = gr.ratemaking.SplitPlan.from_curves(
        (10.3, 0.96), (14.1, 1.9, 0.05), split=2000, max_primary=9000, cap=175_000
    )
    jobs = {
        "mods": lambda: plan.mods(claims, expected),
        "groupby": lambda: claims.groupby("risk")["loss"].sum(),
    }
    ours, theirs = race(jobs, repeats=3).values()
    return name, f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.1f}"


def project(n_trials, size=1):
    segments = gr.datasets.load_table("walling_dfa/toy_book")
    rate = {"short_rate": 0.03, "mean_rate": 0.04, "reversion": 0.2, "volatility": 0.01}
    prices = {"price_intercept": 0.01, "price_slope": 0.3, "price_volatility": 0.01}
    costs = {"pattern_inflation": 0.04, "variable_expense": 0.3, "tax_rate": 0.25}
    return gr.dfa.project(
        gr.dfa.Book(segments.assign(exposure=size * segments["exposure"])),
        company=gr.dfa.Company(assets=6e6, unpaid=[2e6], pattern=[0.5, 0.3, 0.2], **costs),
        economy=gr.dfa.Economy(**rate, **prices, claim_inflation=0.04, claim_spread=0.02),
        strategy=gr.dfa.Strategy(inflation=0.5, market=0.5),
        cycle=gr.dfa.Cycle(gr.datasets.load_table("walling_dfa/toy_cycle")),
        n_trials=n_trials,
    )


def peak(size):
    tracemalloc.start()
    project(10_000, size)
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{found / 1e6:.1f} MB"


def main():
    rng = np.random.default_rng(0)
    numbers = pd.Index(rng.permutation(RISKS))
    rows = [mods("Numbered", numbers, rng), mods("Named", "R" + numbers.astype(str), rng)]
    print_table(["Risks", "Mods", "groupby", "Mods / groupby"], rows)
    few, many = race({n: lambda n=n: project(n) for n in (10_000, 100_000)}, repeats=1).values()
    print_table(
        ["10,000 trials", "100,000", "Ratio"],
        [[f"{few:.2f} s", f"{many:.2f} s", f"{many / few:.1f}"]],
    )
    print_table(["Peak with 640 claims a year", "With 6.4 million"], [[peak(1), peak(10_000)]])


if __name__ == "__main__":
    main()
