"""The one compiled loop of learning a design. NumPy's own is slower, and holds the GIL."""

import numpy as np

from glmrate._compiled import compiled


@compiled
def add_by_code(totals: np.ndarray, codes: np.ndarray, amounts: np.ndarray) -> None:
    """Add each amount at its code, in one of the 8 rows of `totals`. A code of -1 is the last."""
    # A run of one level would wait on a single total, so neighbouring rows add to different ones.
    for i in range(len(codes)):
        totals[i & 7, codes[i]] += amounts[i]
