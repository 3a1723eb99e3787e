"""MkDocs hooks: write the reference from `glmrate.__all__`, so that it cannot fall behind."""

import inspect
import re
from collections import defaultdict

from mkdocs.structure.files import File

import glmrate

FUNCTIONS, ERRORS = "Functions", "Errors and warnings"


def _pages():
    """Each page's title, and the objects on it by their path under `glmrate`."""
    pages = defaultdict(dict)
    for name in glmrate.__all__:
        value = getattr(glmrate, name)
        if inspect.ismodule(value):
            pages[f"gr.{name}"] = {f"{name}.{part}": getattr(value, part) for part in value.__all__}
        elif not inspect.isclass(value):
            pages[FUNCTIONS][name] = value
        else:
            pages[ERRORS if issubclass(value, Exception) else name][name] = value
    return dict(sorted(pages.items(), key=lambda page: (len(page[1]) > 1, page[0])))


def _file(title):
    return title.removeprefix("gr.").lower().replace(" ", "-") + ".md"


def _is_described(member):
    return inspect.isroutine(member) or (isinstance(member, property) and member.__doc__)


def _members(cls):
    """Inherited members too, but not those of scikit-learn's base classes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("glmrate")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    # Fields, and properties without a docstring, are in the class's own docstring.
    names = {name for name in names if _is_described(getattr(cls, name))}
    # scikit-learn plants its metadata routing on each subclass.
    names = {name for name in names if not re.fullmatch(r"set_\w+_request", name)}
    return sorted(names, key=lambda name: (name != "fit", name))


def _markdown(title, objects):
    alone = list(objects) == [title]
    blocks = [] if alone else [f"# {title}"]
    for path, value in objects.items():
        options = {"heading_level": 1 if alone else 2}
        if inspect.isclass(value):
            options["members"] = _members(value)
        blocks.append(f"::: glmrate.{path}\n    options: {options}")
    return "\n\n".join(blocks)


def _purpose(value):
    return inspect.getdoc(value).splitlines()[0]


def _index():
    rows = [
        f"| [`gr.{path}`]({_file(title)}#glmrate.{path}) | {_purpose(value)} |"
        for title, objects in _pages().items()
        for path, value in objects.items()
    ]
    return "\n".join(["", "", "| Name | Purpose |", "|---|---|", *rows])


def on_config(config):
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    section[1:] = [{title: f"reference/{_file(title)}"} for title in _pages()]


def on_files(files, config):
    for title, objects in _pages().items():
        content = _markdown(title, objects)
        files.append(File.generated(config, f"reference/{_file(title)}", content=content))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference/index.md":
        return markdown + _index()
    # GitHub needs a bar in a table's code escaped, and MkDocs would print the backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
