"""Prepare the docstrings that griffe reads from the source for the reference."""

import inspect
import re
from pkgutil import resolve_name

import griffe


class FilledDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        """Take the text that `glmrate.models.base.docstrings` completes on import."""
        lines = cls.docstring.lines if cls.docstring else []
        if any(line.lstrip().startswith("{") for line in lines):
            cls.docstring.value = inspect.getdoc(resolve_name(cls.path))
        _spell_out_choices(cls.docstring)

    def on_function_instance(self, *, func, **_):
        _spell_out_choices(func.docstring)


def _spell_out_choices(docstring):
    """Left as they are, griffe drops their quotes and calls the first choice the default."""
    if docstring:
        text = re.sub(r"^(\w[\w, ]* : )\{([^}]*)\}", r"\1one of \2", docstring.value, flags=re.M)
        docstring.value = re.sub(r'^(\w[\w, ]* : )(.* or "|".* or )', _either, text, flags=re.M)


def _either(found):
    return found[0] if found[2].startswith("one of") else f"{found[1]}either {found[2]}"
