import ast
import graphlib
import re
from pathlib import Path

import pytest

import dgs

PACKAGE = Path(dgs.__file__).parent
PAGE = Path(__file__).parents[1] / "docs" / "architecture.md"


def imports(package):
    """For each module, those of the package that it imports: at its top, inside a function, or only for types."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names} - {package.name}
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == package.name:
                graph[module] |= {package.name} if node.attr != "__version__" else set()  # its calls load on first use
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[module] |= {name if name in paths else node.module for name in names}
    return {module: (imported & paths.keys()) - {module} for module, imported in graph.items()}


@pytest.fixture(scope="module")
def graph():
    return imports(PACKAGE)


def test_folders_import_only_from_those_above(graph):
    order = re.findall(r"^\| `([a-z]+)` \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    assert set(order) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}

    def depth(module):
        return order.index("api" if module == "dgs" else module.split(".")[1])

    for module in graph.keys() - {"dgs.__main__"}:
        assert not [other for other in graph[module] if depth(other) > depth(module)], module


def test_there_is_no_import_cycle(graph):
    graphlib.TopologicalSorter(graph).prepare()


def test_a_cycle_through_a_function_would_be_found(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "a.py").write_text("from toy import b\n")
    (package / "b.py").write_text("def f():\n    from toy.a import b\n")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports(package)).prepare()
