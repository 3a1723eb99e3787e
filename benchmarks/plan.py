"""A plan against its model on a whole book, and against glum on one policy."""

import numpy as np
import pandas as pd
from _timing import portfolio, print_table, race
from glum import GeneralizedLinearRegressor

import glmrate as gr

FACTORS = ["Area", "VehBrand", "VehGas", "Region"]
MAIN = "ClaimNb ~ Area + VehBrand + VehGas + Region + BonusMalus + log(Density)"
FORMULAS = {
    "factors and lines": MAIN,
    "with bands and an interaction": f"{MAIN} + band(DrivAge, 8) * VehGas + band(VehAge, [1, 5])",
    "with splines": f"{MAIN} + bs(DrivAge, df=6) + cr(VehAge, df=4)",
}
QUOTES = 200


def whole_book(book: pd.DataFrame) -> None:
    rows = []
    for name, formula in FORMULAS.items():
        model = gr.PoissonGLM(formula, exposure="Exposure").fit(book)
        plan = model.to_plan()
        gap = np.abs(plan.predict(book) / model.predict(book) - 1).max()
        jobs = {"model": lambda m=model: m.predict(book), "plan": lambda p=plan: p.predict(book)}
        seconds = race(jobs, repeats=21)
        times = [f"{seconds[job] * 1e3:.1f} ms" for job in jobs]
        rows.append([name, *times, f"{seconds['model'] / seconds['plan']:.2f}", f"{gap:.0e}"])
    print(f"Scoring {len(book):,} policies\n")
    print_table(["Formula", "Model", "Plan", "Times as fast", "Largest difference"], rows)


def one_policy(book: pd.DataFrame) -> None:
    """glum gets its row ready-made, with the log taken, as a table of categoricals."""
    plan = gr.PoissonGLM(MAIN, exposure="Exposure").fit(book).to_plan()
    X = book[[*FACTORS, "BonusMalus"]].assign(LogDensity=np.log(book["Density"].astype(float)))
    peer = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, gradient_tol=1e-8)
    peer.fit(X, book["ClaimNb"] / book["Exposure"], sample_weight=book["Exposure"])
    row, policy = X[:1], book[:1].to_dict("records")[0]
    gap = abs(plan.predict_rate(policy)[0] / peer.predict(row)[0] - 1)
    jobs = {
        "glum": lambda: [peer.predict(row) for _ in range(QUOTES)],
        "plan": lambda: [plan.predict(policy) for _ in range(QUOTES)],
    }
    seconds = race(jobs)
    times = [f"{seconds[job] / QUOTES * 1e6:.0f} µs" for job in jobs]
    print("Pricing one policy\n")
    ratio = f"{seconds['glum'] / seconds['plan']:.0f}"
    print_table(["glum", "Plan", "Times as fast", "Difference"], [[*times, ratio, f"{gap:.0e}"]])


if __name__ == "__main__":
    policies = portfolio("freMTPL2freq").astype(dict.fromkeys(FACTORS, "category"))
    whole_book(policies)
    one_policy(policies)
