"""The warning that something else in a model may undo a monotone order."""

from collections.abc import Collection

from glmrate.data.expressions import Expression
from glmrate.design.design import Design
from glmrate.errors import RatingWarning


def order_warnings(
    name: str, source: Expression, design: Design, harmless: Collection[str] = ()
) -> list[Warning]:
    """Name the other terms, bar the `harmless`, and the offsets that read the same column."""
    own = set(source.columns)
    others = [
        term.name
        for term in design.terms
        if term.name != name and term.name not in harmless
        if any(own & set(v.source.columns) for v in term.variables)
    ]
    others += [f"offset({offset.name})" for offset in design.offsets if own & set(offset.columns)]
    text = (
        f"{name} is monotone, but the rate as a whole may not be, because its column is also in "
        f"{', '.join(others)}. Take those out if prices must be monotone."
    )
    return [RatingWarning(text)] if others else []
