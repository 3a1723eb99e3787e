"""What a summary says of penalties, above all where its standard errors cannot be trusted."""

import textwrap

from glmrate.errors import first_few
from glmrate.models.base.splitters import folds_text
from glmrate.models.glm.penalised.fit import Penalisation
from glmrate.models.glm.penalised.penalty import Penalty

_LONGEST_FORMULA = 1_500  # a list of neighbours may run to pages
_OFF_BALANCE = 0.02
_CAVEATS = {
    "ridge": "are shrunk, and so biased. Their errors take the penalty as a prior",
    "lasso|elastic net": (
        "were selected and shrunk by the data. Their errors ignore the selection and the bias, "
        "so their intervals are too narrow, and a coefficient at zero has none"
    ),
    "fused": (
        "have levels that the data merged. Their errors take the merging as given, so their "
        "intervals are too narrow"
    ),
    "smooth|spatial": (
        "are smoothed. Their intervals are Bayesian, at the strength shown: they cover on average "
        "over the term, not at each point (a map in groups has none)"
    ),
    "creasing": (
        "are constrained. Their errors take the ties that the constraint made as given, and their "
        "intervals may cross it"
    ),
}


def summary_lines(
    known: dict[str, str], found: Penalisation, penalty: Penalty | None
) -> dict[str, str]:
    lines = {"Covariance": f"{known['Covariance']}; not valid in the ordinary way: see the notes"}
    if len(known["Formula"]) > _LONGEST_FORMULA:
        lines["Formula"] = textwrap.shorten(known["Formula"], _LONGEST_FORMULA)
    if penalty is not None:
        text = f"{penalty._name}, alpha {found.alpha:.4g}"
        text += f", l1_ratio {penalty.l1_ratio:g}" * bool(0 < penalty.l1_ratio < 1)
        text += ", on standardised columns" * bool(penalty.standardize)
        if found.cv_results is not None:
            text += f"; chosen by cross-validation on {folds_text(penalty.cv)}"
            text += f" grouped by {penalty.cv_group}" * (penalty.cv_group is not None)
            if found.alpha == found.cv_results.alpha.min():
                text += ", and the smallest tried"
        lines["Penalty"] = text
    return lines


def balance_notes(known: dict[str, str]) -> list[str]:
    """Shrinkage upsets the total most where a few large losses pull at the fit."""
    ratio = float(known.get("Actual / expected", 1))
    text = (
        f"The training rows' actual total is {ratio:.3f} times the expected. Under this family "
        "and link a fit need not balance, and a penalty can widen the gap. Cap large losses, or "
        "rebalance the plan."
    )
    return [text] if abs(ratio - 1) > _OFF_BALANCE else []


def notes(found: Penalisation) -> list[str]:
    terms = found.terms
    if terms.empty:
        return []
    texts = [
        "A penalty makes ordinary standard errors invalid, so the penalised terms have no z or "
        "p-value. The other terms' errors take the penalties as given. Parameters are counted as "
        "effective degrees of freedom (edf)."
    ]
    for kinds, caveat in _CAVEATS.items():
        if names := terms.term[terms.penalty.str.contains(kinds)].tolist():
            texts.append(f"These terms {caveat}: {first_few(names)}.")
    return texts
