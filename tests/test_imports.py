"""The package's imports form no circle, not even those for type checking or inside functions."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchdeem


def import_graph(root):
    """For each module under `root`, the modules there that it imports."""
    files = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    graph = {name.removesuffix(".__init__"): set() for name in files}
    for name, path in files.items():
        found = graph[name.removesuffix(".__init__")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                origin = "." * node.level + (node.module or "")
                origin = resolve_name(origin, name.rpartition(".")[0])
                inner = (f"{origin}.{alias.name}" for alias in node.names)
                found.update(each if each in graph else origin for each in inner)
    return {name: found & graph.keys() for name, found in graph.items()}


def test_imports_form_no_circle():
    graph = import_graph(Path(torchdeem.__file__).parent)
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("torchdeem._estimators.base") < order.index("torchdeem._estimators.deem")


def test_a_circle_through_type_checking_is_seen(tmp_path):
    (tmp_path / "a.py").write_text("from . import b")
    (tmp_path / "b.py").write_text("if TYPE_CHECKING:\n    from .a import A")
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(tmp_path)).prepare()


FLOORS = ["_algebra", "_data", "nn", "_search", "_estimators"]


@pytest.mark.parametrize("floor", FLOORS)
def test_imports_point_down(floor):
    graph = import_graph(Path(torchdeem.__file__).parent)
    above = [*FLOORS[FLOORS.index(floor) + 1 :], "_cli", "_readers", "metrics", "_plotting", "plot"]
    own = [name for name in graph if name.startswith(f"torchdeem.{floor}")]
    reached = {other.split(".")[1] for name in own for other in graph[name] if "." in other}
    assert own and not reached & set(above)
