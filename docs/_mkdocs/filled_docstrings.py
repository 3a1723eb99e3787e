"""Give the reference the docstrings that `glmrate.models.docstrings` completes on import."""

import inspect
from pkgutil import resolve_name

import griffe


class FilledDocstrings(griffe.Extension):
    def on_class_instance(self, *, cls, **_):
        lines = cls.docstring.lines if cls.docstring else []
        if any(line.lstrip().startswith("{") for line in lines):
            cls.docstring.value = inspect.getdoc(resolve_name(cls.path))
