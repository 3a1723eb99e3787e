"""Models and plans as versioned JSON, and the schema that fixes what is saved."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
