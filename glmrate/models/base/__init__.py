"""What every estimator shares: the base classes, the warnings of a fit, and relativities."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
