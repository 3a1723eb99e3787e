"""The report's opening: which plan is better, by how much, and whether that is more than luck."""

import textwrap

import numpy as np

from glmrate._display import amount, p_value, percent, points, span
from glmrate.engine.families.registry import FAMILIES
from glmrate.errors import count, relayed_warnings
from glmrate.reporting.page import Part, Section, Text
from glmrate.reporting.review import Entry, Review
from glmrate.validation.exploring.large_losses import dominant_loss
from glmrate.validation.intervals import check_large_losses

_EXACT = 1e-8  # no held-out book balances this closely
_FEW_CLAIMS = 100
_COUNTS = [family.label for family in FAMILIES.values() if family.is_count]


def verdict(review: Review) -> Section:
    texts = _against_rivals(review) if len(review.entries) > 1 else _against_flat_rate(review)
    best = next(entry for entry in review.ranked if not entry.is_premium)
    texts += _against_premium(review, best) + _excess(review, best) + _level(review, best)
    texts += [_perils(review, entry) for entry in review.models if entry.perils]
    texts += [Text(text, "caution") for text in _cautions(review)]
    return Section("Verdict", [Part(texts=texts)])


def verdict_text(review: Review) -> str:
    """The verdict for a terminal."""
    with relayed_warnings():  # it has its own caution about large losses
        texts = verdict(review).parts[0].texts
    return "\n".join(textwrap.fill(text.text, 100) for text in texts)


def _against_flat_rate(review: Review) -> list[Text]:
    name = review.entries[0].name
    gini = review.ginis[name]
    low, high = gini.interval(review.confidence)
    if low > 0:
        lead, judgement = f"{name} sorts risk better than one rate for all.", "significant"
    elif high < 0:
        lead, judgement = f"{name} sorts risk worse than one rate for all.", "significant"
    else:
        lead = f"These rows do not show that {name} sorts risk better than one rate for all."
        judgement = "not significant"
    detail = (
        f"Its Gini index is {percent(gini.value)} ({_interval(review)} "
        f"{span(low, high, percent)}), where one rate for all has 0%. That is {judgement}."
    )
    return [Text(lead, "lead"), Text(detail)]


def _against_rivals(review: Review) -> list[Text]:
    best, *others = review.ranked
    beaten = [other for other in others if review.significant[best.name, other.name]]
    level = [other for other in others if not review.significant[best.name, other.name]]
    if not level:
        lead = f"{best.name} sorts risk better than {_listed(beaten)}."
    elif beaten:
        lead = (
            f"{best.name} sorts risk better than {_listed(beaten)}, "
            f"but is not clearly better than {_listed(level, 'or')}."
        )
    else:
        lead = f"These rows show no clear winner between {_listed(review.ranked)}."
    return [Text(lead, "lead"), *(Text(_comparison(review, best, other)) for other in others)]


def _comparison(review: Review, best: Entry, other: Entry) -> str:
    test = review.tests[best.name, other.name]
    if test.difference == 0:
        return (
            f"{best.name} and {_within(other)} have the same Gini index, {percent(test.a.value)}."
        )
    shown = p_value(test.p_value)
    p = f"p {shown}" if shown.startswith("<") else f"p = {shown}"
    if review.significant[best.name, other.name]:
        judgement = f"That is significant ({p})."
    elif test.p_value < 1 - review.confidence:
        judgement = f"That is not significant as one of {len(review.tests)} comparisons ({p})."
    else:
        judgement = f"That is not significant ({p}): it could be luck."
    return (
        f"{best.name} has a Gini index of {percent(test.a.value)}, against "
        f"{percent(test.b.value)} for {_within(other)}: a lead of {points(test.difference)} points "
        f"({_interval(review)} {span(*test.interval(review.confidence), points)}). {judgement}"
    )


def _against_premium(review: Review, best: Entry) -> list[Text]:
    if review.premium is None:
        return []
    gini = review.ginis_against_premium[best.name]
    low, high = gini.interval(review.confidence)
    finding = "finds" if low > 0 else "is not shown to find"
    return [
        Text(
            f"{best.name} {finding} policies that today's premium misprices: its Gini index "
            f"against that premium is {percent(gini.value)} ({_interval(review)} "
            f"{span(low, high, percent)})."
        )
    ]


def _level(review: Review, best: Entry) -> list[Text]:
    whole = review.balances[best.name]
    if np.isnan(whole["ratio"]):
        return []
    finding = "which is within chance"
    if whole["ratio_low"] > 1 or whole["ratio_high"] < 1:
        finding = f"so its overall level is too {'low' if whole['ratio'] > 1 else 'high'}"
    elif best.perils and review.perils[best.name]["direction"].any():
        finding = "but that hides errors by peril"
    with_excess = ", with the excess," if review.excess else ""
    interval = f"{_interval(review)} {span(whole['ratio_low'], whole['ratio_high'], percent)}"
    return [
        Text(
            f"The actual total{with_excess} is {percent(whole['ratio'])} of what {best.name} "
            f"expects ({interval}), {finding}."
        )
    ]


def _excess(review: Review, best: Entry) -> list[Text]:
    if review.cap is None:
        return []
    if not review.excess:
        return [Text(f"No row is above the cap of {amount(review.cap)}.")]
    rows = count(int((review.uncapped > review.cap).sum()), "row")
    share = review.actual.sum() / (best.expected.sum() or np.nan)
    return [
        Text(
            f"The plans are judged on losses capped at {amount(review.cap)}. That sets apart an "
            f"excess of {amount(review.excess)} on {rows}, which is "
            f"{percent(review.excess / review.uncapped.sum())} of the total. The capped losses are "
            f"{percent(share)} of what {best.name} expects."
        )
    ]


def _perils(review: Review, entry: Entry) -> Text:
    table = review.perils[entry.name]
    findings = [
        f"{peril} runs at {percent(row['ratio'])} of expected, so its level is too "
        f"{'low' if row['direction'] > 0 else 'high'}"
        for peril, row in table[table["direction"] != 0].iterrows()
    ]
    findings += [
        f"{peril} has no losses to judge by" for peril in table.index[table["actual"] <= 0]
    ]
    if findings:
        return Text(f"In {entry.name}, {'; '.join(findings)}.", "caution")
    ratios = table["ratio"].dropna().sort_values()
    ends = dict.fromkeys(
        f"{percent(ratios[p])} for {p}" for p in [*ratios.index[:1], *ratios.index[-1:]]
    )
    return Text(
        f"No peril of {entry.name} is shown to be off: actual ÷ expected is {' to '.join(ends)}."
    )


def _large_loss(review: Review) -> list[str]:
    # A row with many claims is a large cell, not a large loss.
    is_count = review.family in _COUNTS and (review.actual == np.round(review.actual)).all()
    cure = "Lower the cap." if review.excess else "Judge on capped losses too, with cap=."
    if not is_count and (found := dominant_loss(review.actual, review.exposure)):
        return [f"{found}, so one row may decide these figures. {cure}"]
    with relayed_warnings() as caught:
        check_large_losses(review.actual, review.exposure)
    return [text for text, _ in caught]


def _cautions(review: Review) -> list[str]:
    cautions = [
        f"These seem to be the rows that {entry.name} was fitted on, which flatter it. Judge it on "
        "rows that it has not seen."
        for entry in review.models
        if _seems_in_sample(review, entry)
    ]
    cautions += [
        f"{entry.name} seems to predict rates, but was read as predicting totals, so its figures "
        "may be wrong. Name it in rates=."
        for entry in review.models
        if entry.model is None and _seems_a_rate(review, entry)
    ]
    cautions += [
        f"{entry.name}: {text}" for entry in review.models for text in entry.verdict_warnings
    ]
    cautions += _large_loss(review)
    best = review.ranked[0]
    closest = min(review.entries, key=lambda entry: np.nan_to_num(entry.deviance, nan=np.inf))
    if closest.deviance < best.deviance * (1 - _EXACT):
        cautions.append(
            f"The deviance, which also judges the size of each price, favours {_within(closest)}."
        )
    if review.premium is not None and review.family in _COUNTS:
        cautions.append(
            "Today's premium also prices the size of claims, so judging it on their number alone "
            "is hard on it."
        )
    if (claims := int(np.count_nonzero(review.actual))) < _FEW_CLAIMS:
        cautions.append(f"With a loss on only {count(claims, 'row')}, every interval is rough.")
    if warned := [entry for entry in review.models if entry.cautions]:
        cautions.append(f"There are warnings about {_listed(warned)}: see the end of this report.")
    return cautions


def _seems_in_sample(review: Review, entry: Entry) -> bool:
    if entry.model is None:
        return False
    fitted = getattr(entry.model, "deviance_", np.nan) / review.exposure.sum()
    balanced = abs(review.balances[entry.name]["ratio"] - 1) < _EXACT
    return bool(balanced or np.isclose(fitted, entry.deviance, rtol=_EXACT, atol=0))


def _seems_a_rate(review: Review, entry: Entry) -> bool:
    """Whether the total is far off, and multiplying by exposure would mend it."""
    as_total = entry.expected.sum() / review.uncapped.sum()
    as_rate = (entry.expected * review.exposure).sum() / review.uncapped.sum()
    return bool(abs(as_total - 1) > 0.1 and abs(as_rate - 1) < abs(as_total - 1) / 3)


def _interval(review: Review) -> str:
    return f"{100 * review.confidence:g}% interval"


def _within(entry: Entry) -> str:
    """The name as it stands inside a sentence."""
    return entry.name.lower() if entry.is_premium else entry.name


def _listed(entries: list[Entry], word: str = "and") -> str:
    *first, last = map(_within, entries)
    return f"{', '.join(first)} {word} {last}" if first else last
