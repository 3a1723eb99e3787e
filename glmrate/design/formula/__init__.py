"""Reading a formula: its grammar, and what each kind of term asks for before it sees data."""

from typing import TYPE_CHECKING

from glmrate._moved import forward

if not TYPE_CHECKING:
    __getattr__ = forward(__name__)
