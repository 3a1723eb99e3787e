"""How a plan works, in words for the reader of its workbook."""

from glmrate.data.levels import MISSING
from glmrate.plan.core.exhibits import base_name, curve_letters, monomial, monomial_names
from glmrate.plan.core.parts import Contents, Part, qualified
from glmrate.plan.core.tables import ANY_LABEL, PlanTable
from glmrate.plan.core.variables import PlanFactor, expression
from glmrate.plan.export.sheets.cells import shown
from glmrate.plan.export.sheets.two_way import NO_CELL

_WHOLE_BANDS = "A value between two bands, such as a fraction, is in the lower one."
MOVING_BANDS = "To move a band, change its edges: from, and below."
_RATES = {
    "logit": "odds ÷ (1 + odds)",
    "cloglog": "1 − exp(−score)",
    "probit": "the standard normal distribution function at the score",
}


def notes(part: Part, table: PlanTable, *, is_grid: bool, has_captions: bool) -> list[str]:
    lines = _curve_notes(part, table) if table.curves else []
    if table.added:
        lines.append("These amounts are added after the relativities have been multiplied.")
    if len(table.variables) == 1 and table.factors:
        lines += factor_notes(table.factors[0], has_captions=has_captions)
        return [shown(line, 400) for line in lines]
    if is_grid:
        lines.append(f"Each cell holds the {part.scale(table)} of its row and column.")
    lines += [_WHOLE_BANDS] * has_captions
    unlisted = "A combination that is not listed" + f", or is {NO_CELL}," * is_grid
    if table.is_fallback.any():
        lines.append(f"{unlisted} takes the row {ANY_LABEL}.")
    elif not table.is_complete:
        lines.append(f"{unlisted} is not priced.")
    return [shown(line, 400) for line in lines]


def factor_notes(factor: PlanFactor, *, has_captions: bool) -> list[str]:
    lines = ["A band includes its lower edge and not its upper."] * (factor.edges is not None)
    lines = [_WHOLE_BANDS] if has_captions else lines
    if factor.edges is not None and len(factor.values) == len(factor.spans):
        unlisted = []
    elif factor.fallback is None:
        unlisted = ["A value that is not listed is not priced."]
    else:
        unlisted = [f"A value that is not listed is priced as {factor.levels[factor.fallback]}."]
    if MISSING not in factor.levels:
        missing = factor.missing
        rule = "not priced" if missing is None else f"priced as {factor.levels[missing]}"
        unlisted.append(f"A missing value is {rule}.")
    return [shown(line) for line in lines + [" ".join(unlisted)] * bool(unlisted)]


def summary_lines(contents: Contents) -> list[tuple[str, str]]:
    """What the summary says about the plan, as a heading and a text."""
    tariff, loads = contents.tariff, contents.tariff.loads
    lines = [("Model", contents.origin.model)] * bool(contents.origin.model)
    for instrument in tariff.instruments:
        lines.append((instrument.name, "The log of the rate that its own tables give."))
    lines += [(qualified(name, "Rate"), _rate(part)) for name, _, part in tariff.parts()]
    for peril in tariff.perils:
        terms = [
            f"(1 − exp(−{part.period} × {part.name} rate))" if part.period else f"{part.name} rate"
            for part in peril.parts
        ]
        terms += ["flat load"] * (peril.load != 1) + [peril.exposure or ""] * bool(peril.exposure)
        lines.append((qualified(peril.name, "Expected"), " ".join(" × ".join(terms).split())))
    if len(tariff.perils) > 1:
        lines.append(("Total", "The sum over the perils."))
    if loads:
        unit = f"per unit of {tariff.exposure}" if tariff.exposure else "per policy"
        rule = "(rate + fixed expense) ÷ (1 − variable expense − profit), and at least the minimum"
        lines.append(("Premium", f"{rule} premium. Amounts are {unit}."))
    lines += [("Approximation", stated.describe()) for stated in contents.approximations]
    return [(shown(heading), shown(text, 1000)) for heading, text in lines]


def _rate(part: Part) -> str:
    link, sign = part.function.name, "×" if part.multiplicative else "+"
    terms = [
        base_name(part),
        "a relativity from each table" if sign == "×" else "an amount from each table",
    ]
    offsets = [expression(source).name for source in part.offsets]
    terms += [f"exp({name})" if part.multiplicative else name for name in offsets]
    text = f" {sign} ".join(terms)
    if link not in ("log", "identity"):
        rate = _RATES.get(link, f"the score to the power 1 ÷ {part.link}")
        text = f"{rate}, where {'odds' if link == 'logit' else 'score'} = {text}"
    for source in part.multipliers:
        text += f"{' ×' if link == 'log' else ', all times'} {expression(source).name}"
    adds = part.constant or any(table.added for table in part.tables)
    return text + ", plus the added amounts" * bool(adds)


def _curve_notes(part: Part, table: PlanTable) -> list[str]:
    terms = [
        " × ".join(filter(None, [f"[{name}]" if " " in name else name, monomial(table, powers)]))
        for name, powers in zip(monomial_names(table), table.powers, strict=True)
    ]
    total = " + ".join(terms if len(terms) <= 4 else [*terms[:3], "..."])
    lines = [f"The {part.scale(table)} is {f'exp({total})' if part.multiplies(table) else total}."]
    for letter, curve in zip(curve_letters(table), table.curves, strict=True):
        name = expression(curve.source).name
        line = f"{letter} is {name}"
        if curve.knots:
            line += f" less the row's lower edge. Beyond the outer edges, {name} is held at them"
        lines.append(line + ". It is 0 where the value is missing" * curve.prices_missing + ".")
    return lines
