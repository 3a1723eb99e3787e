"""The same model, refitted by statsmodels on the written-out model matrix."""

from typing import Any

import numpy as np
import pandas as pd

from glmrate.design.design import INTERCEPT
from glmrate.engine.families.base import Family
from glmrate.engine.families.links import Link, Log, Power
from glmrate.engine.families.observations import Observations
from glmrate.engine.families.power import Gaussian
from glmrate.errors import DataError
from glmrate.models.base.formula import Training

_MAX_CELLS = 500_000_000  # 4 GB, of which statsmodels makes several copies


def fit_in_statsmodels(
    training: Training,
    rows: Observations,
    family: Family,
    link: Link,
    start: np.ndarray,
    active: np.ndarray,
    **options: Any,
) -> Any:
    import statsmodels.api as sm

    if len(rows) * int(active.sum()) > _MAX_CELLS:
        raise DataError(
            f"statsmodels needs the whole model matrix, and {len(rows):,} rows by "
            f"{active.sum():,} columns is too large. Pass a sample of the rows."
        )
    matrix = training.design.model_matrix(training.encoded, slice(None))[:, active].toarray()
    names = [
        term if term == INTERCEPT or level == "per unit" else f"{term}[{level}]"
        for term, level in training.design.column_names()
    ]
    exog = pd.DataFrame(matrix, columns=np.array(names)[active], copy=False)
    if family.least_squares_link == "log":
        rows = Observations(np.log(rows.y), rows.weight, rows.offset)
        family, link = Gaussian(), Link()
    response = _response(rows, family, link)
    if (response["var_weights"] == 1).all():  # with any weights, it doubts its errors by group
        del response["var_weights"]
    model = sm.GLM(exog=exog, family=_family(family, link), **response)
    return model.fit(start_params=start[active], **options)


def _response(rows: Observations, family: Family, link: Link) -> dict[str, Any]:
    """Counts stay counts where statsmodels can take them, so that the likelihoods agree."""
    if rows.size is not None:
        whole = {"offset": rows.offset, "var_weights": rows.prior_weight}
        if family.is_chance:
            return {"endog": np.column_stack([rows.total(rows.y), rows.total(1 - rows.y)]), **whole}
        if family.is_count and isinstance(link, Log):
            return {"endog": rows.total(rows.y), "exposure": rows.size, **whole}
        if family.needs_size:
            raise ValueError(
                "statsmodels takes a negative binomial's exposure under the log link only."
            )
    return {"endog": rows.y, "offset": rows.offset, "var_weights": rows.weight}


def _family(family: Family, link: Link) -> Any:
    from statsmodels.genmod import families

    links = families.links
    if isinstance(link, Power):
        theirs = links.Power(link.exponent)
    else:
        theirs = getattr(links, "Identity" if type(link) is Link else type(link).__name__)()
    name, options = family.in_statsmodels
    if not hasattr(families, name):
        raise ValueError(f"statsmodels has no {family.name} family.")
    return getattr(families, name)(link=theirs, check_link=False, **options)
