"""Levels that seem sure only because they lack large losses.

A robust error goes by a level's own rows, and the inverse Gaussian's falls with the level's mean.
Under a heavy tail, most thin levels lack the large losses by luck, and so seem cheap and steady.
"""

import numpy as np
from scipy import sparse

from glmrate._distributed import total
from glmrate.data.roles import Experience
from glmrate.design.design import Encoded
from glmrate.design.effects import Effects
from glmrate.design.terms import join_levels
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link
from glmrate.errors import RatingWarning, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.regression import Estimates
from glmrate.models.base.response import rate_form

_SKEW = 4.0  # of the claims' residuals: twice an exponential's
_Z = 1.96
_NARROW = 0.85  # a level's error, over what the book's scatter gives it
_SHARE, _FEWEST = 0.03, 2  # of a term's levels, and of all: one false find is within the 5%


def steady_level_warnings(
    training: Training, family: Family, link: Link, estimates: Estimates
) -> list[Warning]:
    """Name the levels that differ from the base by their errors, and not by the book's scatter."""
    design = training.design
    places = [
        place
        for place, term in enumerate(design.terms)
        if len(term.variables) == 1 and term.factors and term.held is None and len(term.cells) > 2
    ]
    if not (places and family.has_dispersion and link.name == "log") or family.fits_logs:
        return []
    effects, power = Effects.of(design, estimates.coef, True), min(family.variance_power or 0, 2)

    def sums(experience: Experience, encoded: Encoded) -> tuple[np.ndarray, ...]:
        rows, mean = rate_form(experience, family), np.exp(effects.linear_predictor(encoded))
        weight = rows.weight * mean ** (2 - power)
        residuals = (rows.y / mean - 1) * np.sqrt(weight)
        claims = residuals[rows.y != 0]
        moments = [residuals @ residuals, len(claims), claims @ claims, (claims**3).sum()]
        cells = [(encoded.cells[place], len(design.terms[place].cells)) for place in places]
        return np.array(moments), *(np.bincount(codes, weight, size) for codes, size in cells)  # type: ignore[arg-type]

    with np.errstate(all="ignore"):
        (squares, n_claims, second, third), *by_term = total(
            sums, training.experience, training.encoded
        )
        if not third / n_claims > _SKEW * (second / n_claims) ** 1.5:
            return []
    dispersion, doubtful = squares / training.experience.table.n_rows, {}
    # A robust error also strays by chance. The inverse Gaussian's does not, and is simply biased.
    narrow = 1.0 if family.has_steep_variance else _NARROW
    each = sparse.eye_array(design.width, format="csr")
    for place, information in zip(places, by_term, strict=True):
        term = design.terms[place]
        contrasts = sparse.csr_array(term.basis[:-1] @ each[term.columns])
        gaps, errors = np.abs(contrasts @ estimates.coef), estimates.std_errors(contrasts)
        with np.errstate(all="ignore"):
            # Other terms and correlated rows could only add to this.
            base = information[abs(contrasts).sum(axis=1) == 0].sum() or np.inf
            pooled = np.sqrt(dispersion * (1 / information + 1 / base))
        found = (gaps > _Z * errors) & (gaps < _Z * pooled) & (errors < narrow * pooled)
        if found.sum() > _SHARE * len(found):
            levels = term.cell_levels()
            doubtful[term.name] = [join_levels(levels[cell]) for cell in np.flatnonzero(found)]
    if (n_levels := sum(map(len, doubtful.values()))) < _FEWEST:
        return []
    named = "; ".join(f"{name} ({first_few(names)})" for name, names in doubtful.items())
    text = (
        f"The intervals of {n_levels:,} levels are too narrow: {named}. The losses have a heavy "
        "tail, and a level that lacks large ones by luck seems both cheap and steady. By the "
        "whole book's scatter, these may not differ from the base. Cap the losses, or merge thin "
        "levels."
    )
    return [RatingWarning(text)]
