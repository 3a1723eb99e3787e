"""GEE against statsmodels on ClaimsLong, and against the plain GLM on a million groups."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from _timing import once, portfolio, print_table, race

import glmrate as gr


def against_statsmodels() -> None:
    """statsmodels runs once, and is given its model matrix ready made."""
    rows, formula = portfolio("ClaimsLong"), "numclaims ~ C(agecat) + C(valuecat) + C(period)"
    options = {"group": "policyID", "time": "period", "base_levels": "first"}
    results = []
    for structure in ("independence", "exchangeable"):
        ours = gr.GEE(formula, correlation=structure, **options)
        seconds = race({"ours": partial(ours.fit, rows)})["ours"]
        working = getattr(sm.cov_struct, structure.title())()
        theirs = sm.GEE.from_formula(
            formula, "policyID", rows, family=sm.families.Poisson(), cov_struct=working
        )
        fits = []
        peer = once(lambda theirs=theirs, fits=fits: fits.append(theirs.fit()))
        gap = np.abs(ours.coef_table().coef.to_numpy() - fits[0].params.to_numpy()).max()
        results.append(
            [structure, f"{seconds:.3f}", f"{peer:.1f}", f"{peer / seconds:.0f}", f"{gap:.0e}"]
        )
    header = ["glmrate (s)", "statsmodels (s)", "Times faster", "Largest gap"]
    print_table(["ClaimsLong, 40,000 groups", *header], results)


def against_the_glm() -> None:
    policies = gr.datasets.simulate_panel().query("accident_year >= 2004")
    rows = gr.stack_ages(policies, gr.datasets.panel_truth().ages)
    formula = "claims ~ C(territory) + C(driver_class) + accident_year + C(age)"
    glm = partial(gr.PoissonGLM, formula, exposure="exposure")
    gee = partial(gr.GEE, formula, exposure="exposure", group="subject", time="age")
    jobs = {"GLM": partial(glm().fit, rows)}
    jobs["GLM, errors by group"] = partial(glm(cov_group="subject").fit, rows)
    for structure in ("independence", "exchangeable", "ar1", "unstructured"):
        jobs[f"GEE, {structure}"] = partial(gee(correlation=structure).fit, rows)
    shuffled = rows.sample(frac=1, random_state=0)
    jobs["GEE, ar1, rows shuffled"] = partial(gee(correlation="ar1").fit, shuffled)
    seconds = race(jobs, repeats=3)
    print_table(
        [f"{len(policies):,} groups, {len(rows):,} rows", "Seconds", "Times the GLM"],
        [[name, f"{s:.2f}", f"{s / seconds['GLM']:.1f}"] for name, s in seconds.items()],
    )


if __name__ == "__main__":
    against_statsmodels()
    against_the_glm()
