"""The model matrix as codes, its cross-products, and what is solved from them."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
