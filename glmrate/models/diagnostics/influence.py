"""How much each row moves a fit, and how much its terms blur one another."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate._threads import blocks
from glmrate.engine.glm.dispersion import pearson_dispersion
from glmrate.engine.matrix.covariance import Covariance
from glmrate.errors import DataError
from glmrate.models.diagnostics.parts import FittedPart, able_parts, fitted_parts, prefix, stacked

_MOST_COEFFICIENTS = 5_000


def influence_table(model: Any, X: Any, y: Any, sample_weight: Any) -> pd.DataFrame:
    parts = fitted_parts(model, X, y, sample_weight, "influence()", "_lacks_leverage")
    table, tables = model._table(X), {}
    index = pd.RangeIndex(table.n_rows) if table.index is None else table.index
    for label, part in parts.items():
        if len(part.rows) != part.model.n_rows_:
            raise DataError(
                f"{prefix(label)}These are not the training rows: {len(part.rows):,} have exposure "
                f"and weight, and fit had {part.model.n_rows_:,}. Only those have an influence."
            )
        figures, rows = _influence(part), part.user_rows
        if not label:  # a row that carries nothing moves nothing
            figures = {name: part.experience.scatter(x, 0.0) for name, x in figures.items()}
        tables[label] = pd.DataFrame(figures, index[rows] if label else index)
    return stacked(tables, keep_index=True)


def _influence(part: FittedPart) -> dict[str, np.ndarray]:
    model, at = part.model, part.expansion
    if getattr(model, "_penalisation", None) is None:
        inverse = at.covariance.uncentred(at.problem.matrix.centres)
        leverage, rank = _leverage(part, inverse), at.rank
    elif part.random:
        leverage = model._leverage(part)
        rank = leverage.sum()
    else:  # only its covariance knows the penalty, and the leverages add up to its edf
        own, rank = model._estimates.covariance, model.n_rows_ - model.df_residual_
        leverage = _leverage(part, Covariance(own.diagonal, own.loadings, own.core))
        leverage *= rank / leverage.sum()
    given = getattr(model, "dispersion", None)
    is_held = not isinstance(given, str) and (given or model.dispersion_ == 1)
    dispersion = (
        model.dispersion_ if is_held else pearson_dispersion(at.pearson, len(leverage), rank)
    )
    # A row that is fitted exactly, such as the only one of its level, has no distance.
    leverage = np.where(leverage > 1 - 1e-9, 1.0, leverage)
    with np.errstate(all="ignore"):
        squared = at.row_score**2 / np.maximum(at.row_information, 1e-290)
        distance = squared * leverage / ((1 - leverage) ** 2 * dispersion * rank)
    return {"leverage": leverage, "cooks_distance": np.where(leverage < 1, distance, np.nan)}


def _leverage(part: FittedPart, inverse: Covariance) -> np.ndarray:
    """A block of rows at a time, so the whole model matrix never exists."""
    variance = np.empty(len(part.rows))
    for block in blocks(len(variance)):
        columns = [part.design.model_matrix(part.encoded, block)]
        for rows in (own[block] for own, variance in part.random if variance > 0):
            known = np.flatnonzero(rows.codes >= 0)
            entries = (rows.scaled(np.ones(len(rows.codes)))[known], (known, rows.codes[known]))
            columns.append(sparse.csr_array(entries, (len(rows.codes), rows.size)))
        variance[block] = inverse.std_errors(sparse.hstack(columns, "csr")) ** 2
    return variance * part.expansion.row_information


def vif_table(model: Any) -> pd.DataFrame:
    models = model._submodels()
    labels = able_parts(models, "_lacks_covariance", "vif()", "unshrunk coefficients with errors")
    return stacked({label: _inflation(models[label]) for label in labels})


def _inflation(model: Any) -> pd.DataFrame:
    """Fox and Monette's (1992) measure, from the correlations of the coefficients."""
    design, estimates = model._design, model._estimates
    if design.width > _MOST_COEFFICIENTS:
        raise DataError(
            f"vif() takes {_MOST_COEFFICIENTS:,} coefficients at most, and the model has "
            f"{design.width:,}. Fit it without its largest factor."
        )
    if not design.intercept:
        raise ValueError("vif() needs a model with an intercept. Put it back in the formula.")
    covariance = getattr(model, "_model_covariance", estimates.covariance).dense()
    used = np.flatnonzero(estimates.active)[1:]
    errors = np.sqrt(covariance.diagonal()[used])
    if not (errors > 0).all():
        raise DataError("The model fits its rows exactly, so its coefficients have no errors.")
    correlation = covariance[np.ix_(used, used)] / errors[:, None] / errors
    inverse, rows = np.linalg.pinv(correlation, 1e-14, hermitian=True), []
    for term in design.terms:
        own = np.flatnonzero((term.columns.start <= used) & (used < term.columns.stop))
        logs = (np.linalg.slogdet(matrix[np.ix_(own, own)])[1] for matrix in (correlation, inverse))
        with np.errstate(over="ignore"):
            gvif = float(np.exp(sum(logs))) if estimates.active[term.columns].all() else np.inf
        if df := term.columns.stop - term.columns.start:
            rows.append((term.name, df, gvif, gvif ** (0.5 / df)))
    return pd.DataFrame(rows, columns=["term", "df", "gvif", "error_inflation"])
