"""How exhibits round."""

from typing import Any

import numpy as np

from glmrate._checks import whole_number


def rounded(values: Any, decimals: int | None) -> Any:
    """Round as a spreadsheet does, halves away from zero. None keeps full precision."""
    if decimals is None:
        return values
    unit = 10.0 ** whole_number("decimals", decimals, 0)
    # Binary fractions put a typed half, such as 1.005, a hair below the half.
    return np.sign(values) * np.floor(np.abs(values) * unit * (1 + 1e-14) + 0.5) / unit
