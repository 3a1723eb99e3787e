"""Trend and development, read from a joint model of stacked rows (Medina, 2011)."""

import numpy as np
import pandas as pd
from scipy import sparse

from glmrate.data.table import as_table
from glmrate.design.design import Design
from glmrate.design.effects import held_effects
from glmrate.design.factors import Factor
from glmrate.design.terms import Term
from glmrate.errors import DataError, FormulaError, first_few
from glmrate.models.base.regression import RegressionModel
from glmrate.models.base.relativities import normal_quantile


def trend_and_development(
    model: RegressionModel,
    *,
    time: str | None = None,
    age: str | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """The trend and the development pattern of a model that was fitted on stacked ages.

    Parameters
    ----------
    model : GLM or GEE
        Fitted, with the log link.
    time : str, optional
        The column of the model's linear term in time.
    age : str, optional
        The column of its factor of ages. The last level is taken as ultimate, whatever the base.
    confidence : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        Columns ``quantity``, ``age``, ``estimate``, ``ci_low`` and ``ci_high``. The quantities are
        ``trend`` (0.03 is 3% for each unit of time), and for each age the ``share of ultimate``
        and its reciprocal, the ``factor to ultimate``.

    Examples
    --------
    >>> import glmrate as gr
    >>> paid = {"year": [0, 0, 1], "age": [12, 24, 12], "claims": [50, 100, 55]}
    >>> model = gr.PoissonGLM("claims ~ year + C(age)").fit(paid)
    >>> gr.trend_and_development(model, time="year", age="age").iloc[:, :3]
                 quantity   age  estimate
    0               trend  None       0.1
    1   share of ultimate    12       0.5
    2   share of ultimate    24       1.0
    3  factor to ultimate    12       2.0
    4  factor to ultimate    24       1.0
    """
    if not isinstance(model, RegressionModel):
        raise TypeError(f"model must be a GLM or a GEE, not a {type(model).__name__}.")
    model._require_fitted()
    if time is None and age is None:
        raise ValueError('Name the column of times, of ages, or both, as in time="year".')
    if model._link.name != "log":
        raise FormulaError(f"Trend and development need the log link, not the {model._link.name}.")
    z, rows = normal_quantile(confidence) * np.array([0, -1, 1]), []

    def effects(term: Term, contrasts: sparse.csr_array) -> np.ndarray:
        whole = contrasts @ sparse.eye_array(model._design.width, format="csr")[term.columns]
        errors = model._estimates.std_errors(whole)
        with np.errstate(invalid="ignore"):
            margins = np.where(z == 0, 0, errors[:, None] * z)
        return (whole @ model._estimates.coef)[:, None] + margins

    if time is not None:
        term = _only_term(model._design, time, is_factor=False)
        rows.append(("trend", None, *np.expm1(effects(term, sparse.csr_array([[1.0]]))[0])))
    if age is not None:
        term = _only_term(model._design, age, is_factor=True)
        ages, held = [cell[0] for cell in term.cell_levels()], held_effects(term, True)[:-1]
        last = np.full(len(ages), len(ages) - 1)
        shares = effects(term, term.basis[:-1] - term.basis[last]) + (held - held[-1])[:, None]
        for name, logs in (("share of", shares), ("factor to", -shares[:, [0, 2, 1]])):
            rows += [(f"{name} ultimate", a, *x) for a, x in zip(ages, np.exp(logs), strict=True)]
    table = pd.DataFrame(rows, columns=["quantity", "age", "estimate", "ci_low", "ci_high"])
    return table.assign(age=pd.Series([row[1] for row in rows], dtype=object))


def _only_term(design: Design, column: str, is_factor: bool) -> Term:
    terms = [t for t in design.terms if any(column in v.source.columns for v in t.variables)]
    if len(terms) == 1 and len(terms[0].variables) == 1:
        variable = terms[0].variables[0]
        if isinstance(variable, Factor) if is_factor else _is_line_in(terms[0], column):
            return terms[0]
    wanted = f"C({column})" if is_factor else f"{column} or I({column} - 2004)"
    raise FormulaError(
        f"The model must use {column!r} in one term, such as {wanted}, but its terms with that "
        f"column are: {first_few([t.name for t in terms]) or 'none'}. "
        "For other shapes, compare predict_rate(X, at=...) at two values."
    )


def _is_line_in(term: Term, column: str) -> bool:
    """Whether the term is the column itself, give or take a constant."""
    variable = term.variables[0]
    if isinstance(variable, Factor) or variable.knots or variable.source.columns != [column]:
        return False
    probes = np.array([1.0, 30.0, 2000.0, 5000.0])
    try:
        values = variable.source.numbers(as_table({column: probes}), allow_missing=False)
    except DataError:
        return False
    return term.columns.stop - term.columns.start == 1 and bool(np.ptp(values - probes) < 1e-6)
