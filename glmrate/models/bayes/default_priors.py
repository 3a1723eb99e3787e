"""The user's priors, matched to the model's terms, and weak defaults for the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from glmrate.data.columns import Level
from glmrate.design.design import INTERCEPT, Design
from glmrate.design.terms import Term, join_levels
from glmrate.engine.bayes import priors as densities
from glmrate.engine.bayes.priors import Density
from glmrate.engine.families.links import Link
from glmrate.errors import first_few, suggestion
from glmrate.models.bayes.priors import Prior

INTERCEPT_WIDTH = 5.0  # in units of a term's default sd


@dataclass
class Beliefs:
    """The priors that the user gave."""

    by_column: dict[int, Prior] = field(default_factory=dict)
    by_scale: dict[str, Prior] = field(default_factory=dict)  # "sd(g)", "dispersion" or "theta"


def sd_name(term: str) -> str:
    return f"sd({term})"


def density_of(prior: Prior) -> Density:
    first = prior.parameters[0]
    if prior.kind == "relativity":
        return densities.normal(np.log(first), prior.parameters[1])
    return getattr(densities, prior.kind)(*map(float, prior.parameters))


def read_priors(
    priors: Any, design: Design, random: Sequence[str], sampled: Sequence[str], link: Link
) -> Beliefs:
    """`random` names the random terms, and `sampled` the scales that can take a prior."""
    if priors is not None and not isinstance(priors, Mapping):
        raise ValueError(
            f'priors is a dict by term, as in {{"area": gr.Prior.normal(0, 0.2)}}, not {priors!r}.'
        )
    fixed: dict[str, Term | None] = {INTERCEPT: None} if design.intercept else {}
    fixed |= {term.name: term for term in design.terms}
    beliefs = Beliefs()
    for key, given in (priors or {}).items():
        name = _name_of(key, fixed, random, sampled)
        if name in fixed:
            beliefs.by_column |= _by_column(name, fixed[name], given, link)
            continue
        if _checked(name, given).kind == "normal":
            raise ValueError(
                f"{name} is positive, so its prior cannot be normal. Use Prior.half_normal, "
                "Prior.between or Prior.gamma."
            )
        beliefs.by_scale[name] = given
    return beliefs


def _name_of(
    key: Any, fixed: Mapping[str, Term | None], random: Sequence[str], sampled: Sequence[str]
) -> str:
    # A term's full name comes before a short one: its column, or a random term's group.
    names = {group: sd_name(group) for group in random}
    sources = [
        (term.variables[0].source.name, name)
        for name, term in fixed.items()
        if term is not None and len(term.variables) == 1
    ]
    names = {s: name for s, name in sources if [x for x, _ in sources].count(s) == 1} | names
    names |= {name: name for name in [*map(sd_name, random), *sampled, *fixed]}
    name = {_bare(short): full for short, full in names.items()}.get(_bare(key))
    known = [*fixed, *sampled]
    if name in known:
        return str(name)
    if name is not None or key in ("dispersion", "theta", "power"):
        raise ValueError(
            f"priors names {key!r}, which takes no prior in this model: it is given, the family "
            "lacks it, or it is a Tweedie's power or the dispersion beside an estimated power. "
            f"Priors can be set for {first_few(known, 20)}."
        )
    raise ValueError(
        f"priors names {key!r}, which is not a term of the model.{suggestion(str(key), known)} "
        f"Priors can be set for {first_few(known, 20)}."
    )


def _bare(name: Any) -> str:
    return "".join(str(name).split())


def _by_column(name: str, term: Term | None, given: Any, link: Link) -> dict[int, Prior]:
    columns = range(1) if term is None else range(term.columns.start, term.columns.stop)
    if not columns:
        raise ValueError(f"priors names {name!r}, which has no coefficient to estimate.")
    if term is not None and isinstance(given, Mapping):
        labels = term.column_labels()
        chosen = {
            columns[_place(term, labels, level)]: _checked(f"{name} {level!r}", prior)
            for level, prior in given.items()
        }
    else:
        chosen = dict.fromkeys(columns, _checked(name, given))
    if not link.multiplicative and any(prior.kind != "normal" for prior in chosen.values()):
        raise ValueError(
            f"Under the {link.name} link, {name!r} has amounts and not relativities. Use "
            "Prior.normal(mean, sd)."
        )
    return chosen


def _place(term: Term, labels: list[Level], level: Any) -> int:
    level = join_levels(level) if isinstance(level, tuple) else level
    for options, wanted in ((labels, level), (list(map(str, labels)), str(level))):
        if wanted in options:
            return options.index(wanted)
    if str(level) in [str(join_levels(cell)) for cell in term.cell_levels()]:
        raise ValueError(
            f"priors names the level {level!r} of {term.name}, which is a base level or is held, "
            "so it has no coefficient. Give the other levels' priors relative to it, or choose "
            "another base with base_levels=."
        )
    raise ValueError(
        f"priors names the level {level!r}, which {term.name} does not have in these rows."
        f"{suggestion(str(level), map(str, labels))} It has {first_few(labels, 10)}."
    )


def _checked(name: str, given: Any) -> Prior:
    if not isinstance(given, Prior):
        raise ValueError(
            f"The prior for {name} must be a gr.Prior, which says how sure you are, not {given!r}. "
            "Write gr.Prior.relativity(1.2, sd=0.1), or gr.Prior.half_normal(0.2) for a random "
            "term. To hold relativities at given values, use fixed() in the formula."
        )
    return given


def default_units(link: Link, spread: float) -> tuple[float, float]:
    """The default sd of a fixed effect, and the scale of a random term's sd.

    Under the log link a price averages exp(effect), which a wider prior would inflate for a level
    with no data. Up to a scale of 0.7, a new group's price has a finite variance.
    """
    if link.name == "identity":
        return 2.5 * spread, spread
    return (2.0, 1.5) if link.name == "logit" else (1.0, 0.7)


@dataclass(frozen=True)
class Standardised:
    """Contrasts of the coefficients that mean the same whatever a number's origin and unit.

    Each straight line is taken net of the columns before it, so the intercept and the main effects
    are those of an average row, and a slope is measured per standard deviation.
    """

    contrasts: sparse.csr_array
    units: np.ndarray
    constant: np.ndarray  # the contrasts of a predictor that is 1 on every row, or else zeros

    @classmethod
    def of(
        cls, design: Design, matrix: sparse.csr_array, weight: np.ndarray, active: np.ndarray
    ) -> "Standardised":
        weighted = sparse.diags_array(weight) @ matrix
        gram, support = (matrix.T @ weighted).toarray(), (matrix != 0).T @ weight
        lines = [
            np.arange(term.columns.start + i, term.columns.stop, term.curve_width)
            for term in design.terms
            if any(curve.knots is None for curve in term.curves)
            for i in range(term.curve_width)
        ]
        lines = [columns[active[columns]] for columns in lines if active[columns].any()]
        contrasts, units, earlier = np.eye(design.width), np.ones(design.width), active.copy()
        earlier[np.concatenate([np.zeros(0, int), *lines])] = False
        constant = np.eye(1, design.width)[0] * design.intercept
        if not design.intercept:
            totals = weighted.sum(axis=0)[earlier]
            slopes = _regress(gram, earlier, totals[:, None])[:, 0]
            constant[earlier] = slopes * np.isclose(slopes @ totals, weight.sum())
        for columns in lines:
            shared = gram[np.ix_(earlier, columns)]
            slopes, whole = _regress(gram, earlier, shared), gram[columns, columns].sum()
            contrasts[:, columns] += contrasts[:, earlier] @ slopes
            left = max(whole - (slopes * shared).sum(), 1e-14 * whole)
            units[columns], earlier[columns] = np.sqrt(support[columns].sum() / left), True
        return cls(sparse.csr_array(contrasts), units, constant)


def _regress(gram: np.ndarray, on: np.ndarray, right: np.ndarray) -> np.ndarray:
    scale = gram.diagonal()[on, None] ** -0.5
    return scale * np.linalg.lstsq(gram[np.ix_(on, on)] * scale * scale.T, scale * right)[0]
