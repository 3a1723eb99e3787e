"""Bailey's method against the same Poisson GLM, and Bühlmann-Straub against a pandas group sum.

python benchmarks/classical.py
"""

import numpy as np
import pandas as pd
from _timing import portfolio, print_table, race

import glmrate as gr

SIX_FACTORS = "ClaimNb ~ Area + C(VehPower) + band(VehAge, [1, 11]) + VehBrand + VehGas + Region"
SEVEN_FACTORS = SIX_FACTORS + " + band(DrivAge, [21, 26, 31, 41, 51, 71])"
FORMULAS = {
    "seven factors": SEVEN_FACTORS,
    "seven, two nearly confounded": SEVEN_FACTORS.replace("VehGas", "band(Density, 10)"),
    "seven, with each driver's age": SIX_FACTORS + " + C(minimum(DrivAge, 90))",
}
ROWS, GROUPS = 5_000_000, 1_000_000


def bailey(policies: pd.DataFrame, name: str) -> list[object]:
    ours = gr.MinimumBias(FORMULAS[name], exposure="Exposure")
    glm = gr.PoissonGLM(FORMULAS[name], exposure="Exposure")
    seconds = race({"ours": lambda: ours.fit(policies), "peer": lambda: glm.fit(policies)})
    gap = np.abs(ours.predict(policies) / glm.predict(policies) - 1).max()
    return [name, f"{ours.n_cells_:,}", ours.n_iter_, *timings(seconds), f"{gap:.0e}"]


def buhlmann_straub(rows: pd.DataFrame, name: str) -> list[object]:
    model = gr.BuhlmannStraub("risk", exposure="years")
    jobs = {
        "ours": lambda: model.fit(rows, rows["claims"]),
        "peer": lambda: rows.groupby("risk", observed=True).sum(),
    }
    return [name, *timings(race(jobs, repeats=3))]


def timings(seconds: dict[str, float]) -> list[str]:
    ours, peer = seconds["ours"], seconds["peer"]
    return [f"{ours:.3f}", f"{peer:.3f}", f"{ours / peer:.2f}"]


def main() -> None:
    policies = portfolio("freMTPL2freq")
    print(f"Bailey's method on {len(policies):,} rows\n")
    print_table(
        ["Formula", "Cells", "Sweeps", "Bailey, s", "Poisson GLM, s", "Ratio", "Largest gap"],
        (bailey(policies, name) for name in FORMULAS),
    )

    rng = np.random.default_rng(0)
    risk, years = np.arange(ROWS) // (ROWS // GROUPS), rng.uniform(0.2, 1, ROWS)
    claims = rng.poisson(years * rng.gamma(2, 0.05, GROUPS)[risk])
    in_order = pd.DataFrame({"risk": risk, "years": years, "claims": claims})
    shuffled = in_order.sample(frac=1, random_state=0, ignore_index=True)
    names = pd.Index([f"P{i:07d}" for i in range(GROUPS)])
    tables = {
        "integers, sorted": in_order,
        "integers, shuffled": shuffled,
        "categorical, sorted": in_order.assign(risk=pd.Categorical.from_codes(risk, names)),
        "text, sorted": in_order.assign(risk=names[risk]),
        "text, shuffled": shuffled.assign(risk=names[shuffled["risk"]]),
    }
    print(f"Bühlmann-Straub on {ROWS:,} rows in {GROUPS:,} groups\n")
    print_table(
        ["Group labels", "Bühlmann-Straub, s", "groupby().sum(), s", "Ratio"],
        (buhlmann_straub(rows, name) for name, rows in tables.items()),
    )


if __name__ == "__main__":
    main()
