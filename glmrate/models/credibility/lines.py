"""One fit of regression credibility, from coded rows to each group's coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from glmrate.design.design import Design, Encoded
from glmrate.design.effects import Effects, known_offset
from glmrate.design.random.groups import Groups
from glmrate.engine.classical import regression_credibility as engine
from glmrate.engine.classical.fixed_point import check_limits
from glmrate.errors import DataError, FormulaError, RatingWarning, count, first_few
from glmrate.models.base.formula import Training
from glmrate.models.base.warnings import name_columns

_MAX_COEFFICIENTS = 50


@dataclass(frozen=True)
class Options:
    method: str
    centred: bool
    within: float | None
    between: Any
    k: Any
    max_iter: int
    tol: float


@dataclass(frozen=True)
class Lines:
    """The coefficients are those of ``model matrix @ transform``."""

    fit: engine.RegressionFit
    own: np.ndarray  # groups × coefficients, from each group's rows alone
    transform: np.ndarray
    center: np.ndarray
    within: float
    k: np.ndarray
    n_iter: int
    converged: bool

    def regressors(self, design: Design, encoded: Encoded, rows: slice) -> np.ndarray:
        x = design.model_matrix(encoded, rows).toarray()
        if encoded.at_mean:
            unseen, new_rows = _unseen(design, encoded, rows)
            *each, held = (
                Effects.of(design, unit, False).linear_predictor(new_rows)
                for unit in np.eye(design.width + 1, design.width)
            )
            x[unseen] = (each - held).T
        # Not a matrix product, whose order of summing depends on the size of the batch.
        return sum((x[:, [j]] * row for j, row in enumerate(self.transform)), np.zeros_like(x))

    @staticmethod
    def known(design: Design, encoded: Encoded) -> np.ndarray | float:
        """The offsets, and what fixed() holds."""
        if known_offset(design, encoded, False) is None:
            return 0.0
        return Effects.of(design, np.zeros(design.width), False).linear_predictor(encoded)


def _unseen(design: Design, encoded: Encoded, block: slice) -> tuple[np.ndarray, Encoded]:
    """The block's rows that are priced at a mean: their places in it, and their codes."""
    cells = [None if own is None else own[block] for own in encoded.cells]
    is_new = [cells[place] == len(design.terms[place].cells) for place in encoded.at_mean]
    found = np.flatnonzero(np.any(is_new, axis=0))
    rows = {name: values[block][found] for name, values in encoded.rows.items()}
    cells = [None if own is None else own[found] for own in cells]
    return found, Encoded(len(found), rows, cells, None, encoded.at_mean)


def coefficient_names(design: Design) -> list[str]:
    names = design.column_names()
    return [term if level in ("", "per unit") else f"{term}[{level}]" for term, level in names]


def fit_lines(
    training: Training,
    groups: Groups,
    codes: np.ndarray,
    rate: np.ndarray,
    weight: np.ndarray,
    options: Options,
) -> tuple[Lines, list[Warning]]:
    check_limits(options.max_iter, options.tol)
    design, rate = training.design, rate - Lines.known(training.design, training.encoded)
    x, r = _regressors(training, groups.name, weight)
    to_formula = np.linalg.inv(r)
    own = engine.regress_groups(codes, len(groups), x @ to_formula, rate, weight)
    within = _within(own, options, groups.name)
    # Lines that fit exactly would leave nothing to invert.
    size = float(weight @ rate**2) / len(rate) or 1.0
    noise = size if np.isnan(within) else max(within, 1e-14 * size)

    # From the orthonormal columns' coefficients to those that are shown.
    shown = np.diag(1 / np.diag(r)) if options.centred else to_formula
    between = _given_between(options, noise, design.width)
    n_iter, converged = 0, True
    if estimated := between is None:
        _require_regressions(own, groups.name, design.width)
    else:
        back = np.linalg.inv(shown)
        between = back @ between @ back.T
    if options.centred:
        fit = engine.shrink_separately(own, noise, options.method, between)
    else:
        if between is None and options.method == "iterative":
            between, n_iter, converged = engine.iterative_covariance(
                own, noise, max_iter=options.max_iter, tol=options.tol
            )
        elif between is None:
            between = engine.unbiased_covariance(own, noise)
        fit = engine.shrink(own, noise, between)

    with np.errstate(divide="ignore"):
        k = noise / np.diag(shown @ fit.between @ shown.T)
    if np.isnan(within):  # k gave the variances' ratio, but nothing gives their size
        unknown = np.full_like(fit.between, np.nan)
        fit = replace(fit, collective_error=unknown, between=unknown, error=fit.error * np.nan)
    lines = Lines(
        fit.in_terms_of(shown),
        np.where(own.full_rank[:, None], own.coef @ shown.T, np.nan),
        to_formula * np.diag(r) if options.centred else np.eye(design.width),
        r[0, 1:]
        if options.centred and design.intercept
        else np.zeros(design.width - design.intercept),
        within,
        k,
        n_iter,
        converged,
    )
    return lines, _warnings(lines, design, groups.name) if estimated else []


def _regressors(
    training: Training, group: str, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    design = training.design
    if any(group in variable.source.columns for variable in design.variables):
        raise FormulaError(
            f"{group!r} is the group, so each of its levels has coefficients of its own already. "
            "Take it out of the formula."
        )
    if design.width > _MAX_COEFFICIENTS:
        raise FormulaError(
            f"The formula gives each group {design.width:,} coefficients, and the limit is "
            f"{_MAX_COEFFICIENTS}. Keep the trend in it, and put other effects in prior=."
        )
    x = design.model_matrix(training.encoded, slice(None)).toarray()
    r, aliased = engine.orthonormal_basis(x, weight)
    if aliased.any():
        raise DataError(
            f"Earlier terms already explain {name_columns(design, aliased)}, which is aliased and "
            "can have no credibility. Remove one of the terms that overlap."
        )
    return x, r


def _within(own: engine.GroupRegressions, options: Options, group: str) -> float:
    if options.within is not None:
        return options.within
    if own.degrees:
        return own.squares / own.degrees
    if options.k is not None:
        return np.nan  # the estimates need only the ratio
    raise DataError(
        f"No group of {group!r} has more rows than coefficients, so the variance within groups "
        "cannot be estimated. Give more periods, or supply k or within_variance."
    )


def _require_regressions(own: engine.GroupRegressions, group: str, width: int) -> None:
    if (found := int(own.full_rank.sum())) < 2:
        raise DataError(
            f"{count(found, 'group')} of {group!r} can be fitted alone with "
            f"{count(width, 'coefficient')}, and the variance between groups needs two. Use terms "
            "that vary within each group, or supply k or between_variance."
        )


def _given_between(options: Options, within: float, width: int) -> np.ndarray | None:
    if options.k is not None and options.between is not None:
        raise ValueError("Give either k or between_variance, not both.")
    if options.k is None and options.between is None:
        return None
    try:
        with np.errstate(all="ignore"):
            given = options.between if options.k is None else within / np.asarray(options.k, float)
        matrix = np.asarray(given, float)
        matrix = matrix if matrix.ndim == 2 else np.diag(np.broadcast_to(matrix, width))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (width, width) or not _is_covariance(matrix):
        raise ValueError(
            f"k must be positive, and between_variance a covariance matrix or its diagonal, for "
            f"each of the formula's {count(width, 'coefficient')}."
        )
    if options.centred and (matrix != np.diag(np.diag(matrix))).any():
        raise ValueError("A centred model has a diagonal between_variance. Set center=False.")
    return matrix


def _is_covariance(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (np.diag(matrix) < 0).any():
        return False
    spread = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    unit = matrix / np.outer(spread, spread)
    # The slack admits a nearly singular matrix that was copied to a few digits.
    return bool(np.allclose(unit, unit.T, atol=1e-8) and np.linalg.eigvalsh(unit)[0] > -1e-4)


def _warnings(lines: Lines, design: Design, group: str) -> list[Warning]:
    warnings: list[Warning] = []
    names = np.array(coefficient_names(design), dtype=object)
    if len(flat := names[np.diag(lines.fit.between) <= 0]):
        warnings.append(
            RatingWarning(
                f"The variance of {first_few(flat)} between groups of {group!r} is estimated at or "
                "below zero: they differ no more than chance explains. So each gets no "
                "credibility there, and the collective's value. Supply k to overrule this."
            )
        )
    if not lines.converged:
        warnings.append(
            ConvergenceWarning(
                f"The between variance did not converge in {count(lines.n_iter, 'iteration')}. "
                'Raise max_iter, or use method="unbiased".'
            )
        )
    return warnings
