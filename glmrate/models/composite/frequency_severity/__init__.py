"""Pure premium as claim frequency times severity."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
