"""A price that is a sum over perils, with or without instruments."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
