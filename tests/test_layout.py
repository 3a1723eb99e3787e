"""The shape of the source tree, which `docs/architecture.md` describes."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MOST_FILES = 20


def import_graph(package: Path) -> dict[str, set[str]]:
    """What each module imports, in functions and for type checkers too."""
    files = {
        ".".join(file.relative_to(package.parent).with_suffix("").parts): file
        for file in package.rglob("*.py")
    }
    graph: dict[str, set[str]] = {name.removesuffix(".__init__"): set() for name in files}
    for name, file in files.items():
        module, imported = name.removesuffix(".__init__"), set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                above = name.split(".")[: -node.level] if node.level else []
                home = ".".join(filter(None, [*above, node.module]))
                members = (f"{home}.{alias.name}" for alias in node.names)
                imported |= {member if member in graph else home for member in members}
        graph[module] = imported & graph.keys() - {module}
    return graph


def find_circle(package: Path) -> list[str]:
    try:
        TopologicalSorter(import_graph(package)).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.mark.parametrize("tree", ["glmrate", "tests"])
def test_no_folder_is_crowded(tree):
    sizes = Counter(file.parent for file in (ROOT / tree).rglob("*.py"))
    assert sizes
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}


def test_every_folder_says_what_lives_there():
    folders = {file.parent for file in (ROOT / "glmrate").rglob("*.py")}
    texts = {folder: (folder / "__init__.py").read_text("utf-8") for folder in folders}
    assert [
        folder for folder, text in texts.items() if not ast.get_docstring(ast.parse(text))
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    assert find_circle(ROOT / "glmrate") == []


@pytest.mark.parametrize(
    "back", ["import tree.a", "from . import a", "def f():\n    from tree.a import x"]
)
def test_a_circle_is_found_however_it_is_written(tmp_path, back):
    package = tmp_path / "tree"
    package.mkdir()
    for name, text in {"__init__": "", "a": "from tree import b", "b": back}.items():
        (package / f"{name}.py").write_text(text)
    assert set(find_circle(package)) == {"tree.a", "tree.b"}
