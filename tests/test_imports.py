"""The package's imports form no circle, and each folder imports only from those before it."""

import ast
import graphlib
import importlib.util
import pathlib

import pytest

PACKAGE = pathlib.Path(__file__).parents[1] / "jaxmc"
LAYERS = [
    "_core",
    "domains",
    "samplers",
    "distributions",
    "integrands",
    "engine",
    "results",
    "estimators",
    "adaptive",
    "interop",
    "storage",
    "plot",
]


def import_graph(package):
    """The modules that each one imports, inside functions and under `TYPE_CHECKING` too."""
    dotted = lambda path: ".".join(path.relative_to(package.parent).with_suffix("").parts)
    paths = {dotted(path).removesuffix(".__init__"): path for path in package.rglob("*.py")}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, dotted(path.parent))
                members = (f"{source}.{alias.name}" for alias in node.names)
                yield from (member if member in paths else source for member in members)

    return {name: set(imported(path)) & paths.keys() for name, path in paths.items()}


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def upward_imports(graph):
    def layer(module):
        _, *within = module.split(".")
        return LAYERS.index(within[0]) if within else len(LAYERS)

    return sorted((a, b) for a, others in graph.items() for b in others if layer(b) > layer(a))


def test_no_circle_of_imports():
    assert circle_in(import_graph(PACKAGE)) == []


def test_a_folder_imports_only_from_earlier_ones():
    assert upward_imports(import_graph(PACKAGE)) == []


@pytest.mark.parametrize(
    "planted",
    [
        "from ..engine.loop import run",
        "def later():\n    from ..engine import loop",
        "if TYPE_CHECKING:\n    import jaxmc.engine.loop",
    ],
)
def test_a_planted_circle_is_found(tmp_path, planted):
    for name, source in [("domains/box", planted), ("engine/loop", "from ..domains.box import B")]:
        (path := tmp_path / "jaxmc" / f"{name}.py").parent.mkdir(parents=True)
        path.write_text(source)
    graph = import_graph(tmp_path / "jaxmc")
    assert set(circle_in(graph)) == {"jaxmc.domains.box", "jaxmc.engine.loop"}
    assert upward_imports(graph) == [("jaxmc.domains.box", "jaxmc.engine.loop")]
