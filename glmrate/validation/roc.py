"""The receiver operating characteristic, for a response of yes or no."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import metrics

from glmrate.data.columns import as_column, missing_rows, refuse_name, to_labels
from glmrate.data.inputs import Inputs
from glmrate.data.levels import sort_key
from glmrate.errors import DataError, first_few


@dataclass(frozen=True)
class ROC:
    curve: pd.DataFrame  # false_positive_rate and true_positive_rate
    area: float

    @classmethod
    def of(cls, share: np.ndarray, chance: np.ndarray, weight: np.ndarray) -> "ROC":
        """`share` of each row's `weight` is a yes, and the rest a no."""
        weights = np.concatenate([weight * share, weight * (1 - share)])
        is_yes, kept = np.arange(len(weights)) < len(share), weights > 0
        if is_yes[kept].all() or not is_yes[kept].any():
            raise DataError("Every row has the same outcome, so there is nothing to rank.")
        false, true, _ = metrics.roc_curve(
            is_yes[kept], np.tile(chance, 2)[kept], sample_weight=weights[kept]
        )
        curve = pd.DataFrame({"false_positive_rate": false, "true_positive_rate": true})
        return cls(curve, float(metrics.auc(false, true)))


def roc_curve(y_true: Any, chance: Any, weight: Any = None) -> ROC:
    """`chance` is that of the later of the two labels in sorted order."""
    refuse_name(y_true, "y_true")
    column = as_column(y_true, "y_true")
    if missing_rows(column) is not None:
        raise DataError("y_true has missing values. Remove those rows.")
    labels = to_labels(column, "y_true")
    seen = sorted(np.unique(labels.codes), key=lambda code: sort_key(labels.values[code]))
    if len(seen) > 2:
        found = first_few([labels.values[code] for code in seen])
        raise DataError(f"A ROC curve needs two outcomes, but y_true has {found}.")
    inputs, events = Inputs(), 1.0 * (labels.codes == seen[-1])
    index = y_true.index if isinstance(y_true, pd.Series) else None
    events = inputs.numbers(events if index is None else pd.Series(events, index), "y_true")
    scores = inputs.numbers(chance, "y_pred")
    weights = np.ones(len(events)) if weight is None else inputs.numbers(weight, "sample_weight")
    if (weights < 0).any():
        raise DataError("sample_weight has negative values.")
    return ROC.of(events, scores, weights)
