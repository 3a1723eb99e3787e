"""Form C with nine perils on 400,000 policies, against one of its first-stage frequency fits.

python benchmarks/multi_peril.py
"""

from _timing import print_table, race

import glmrate as gr


def main() -> None:
    book, truth = gr.datasets.simulate_homeowners(400_000), gr.datasets.homeowners_truth()
    as_text = book.astype({"territory": str, "construction": str})
    formula, rows = "claims_{peril} ~ " + truth.frequency_formula, []
    frequencies = {
        "logistic": gr.BinomialGLM(formula.replace(" ~", " > 0 ~")),
        "Poisson": gr.PoissonGLM(formula, exposure="exposure"),
    }
    for name, frequency in frequencies.items():
        severity = gr.GammaGLM(truth.severity_formula)
        each = gr.FrequencySeverity(frequency, severity=severity, claims="claims_{peril}")
        form_c = gr.MultiPeril(each, instruments="C", perils=truth.perils)
        one = type(frequency)(frequency.formula.format(peril="wind"), exposure=frequency.exposure)
        for factors, table in (("categorical", book), ("text", as_text)):
            jobs = {"one": one, "all": form_c}
            seconds = race({k: lambda m=m, t=table: m.fit(t) for k, m in jobs.items()}, repeats=3)
            ratio = seconds["all"] / seconds["one"]
            rows += [
                (name, factors, f"{seconds['one']:.3f}", f"{seconds['all']:.2f}", f"{ratio:.0f}")
            ]
    header = ["Frequency", "Factors", "One fit, s", "Form C, s", "Ratio"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
