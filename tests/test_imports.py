"""The imports keep to the layers that docs/development.md describes."""

import ast
import collections
import graphlib

from support import ROOT

PACKAGE = ROOT / "diffheat"
# A part may import only from parts further up this list.
LAYERS = [
    "errors",
    "data_frame",
    "folders",
    "progress",
    "time_limit",
    "validation",
    "numerics",
    "model",
    "logs",
    "solvers",
    "report",
    "output",
    "inverse",
    "methods",
    "files",
    "cases",
    "examples",
    "cli",
    "__main__",
]
# All that the inverse methods may know of the solvers.
SOLVER_INTERFACE = {
    "base",
    "registry",
    "request",
    "solve",
    "batch",
    "solution",
    "sensors",
    "check",
    "walls",
}
# Reading and writing may name a solver or a method, but never run one.
NEVER_SOLVING = {
    "solvers.solution",
    "solvers.registry",
    "inverse.result",
    "inverse.methods.registry",
}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


TREES = {
    module_name(path): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def executed(node):
    """Every node but those that only a type checker sees. Imports inside functions count."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from executed(child)


def imported(tree):
    for node in executed(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in (name.removeprefix("diffheat.") for name in names if "diffheat." in name):
            yield from [one for one in (name, name.rpartition(".")[0]) if one in TREES][:1]


IMPORTS = {name: set(imported(tree)) for name, tree in TREES.items()}


def edges(source, target):
    return {
        (name, other)
        for name, others in IMPORTS.items()
        for other in others
        if name.startswith(source) and other.startswith(target)
    }


def test_imports_point_one_way():
    def level(name):
        return LAYERS.index(name.partition(".")[0])

    assert len(edges("", "")) > 500
    assert {(name, other) for name, other in edges("", "") if level(other) > level(name)} == set()


def test_there_are_no_circles():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(TREES)


def test_the_inverse_methods_know_no_solvers_insides():
    found = edges("inverse", "solvers")
    assert {edge for edge in found if edge[1].split(".")[1] not in SOLVER_INTERFACE} == set()


def test_reports_and_files_never_solve():
    found = [edges(part, other) for part in ("report", "files") for other in ("solvers", "inverse")]
    assert {edge for edge in set().union(*found) if edge[1] not in NEVER_SOLVING} == set()


def test_no_inverse_method_imports_another():
    def folder(name):
        return name.split(".")[2] if name.count(".") > 2 else None

    found = edges("inverse.methods.", "inverse.methods.")
    crossing = {(a, b) for a, b in found if folder(b) not in (None, folder(a))}
    # Optax's optimisers minimise Tikhonov's loss.
    assert {(folder(a), folder(b)) for a, b in crossing} <= {("first_order", "tikhonov")}


def test_one_name_is_one_class():
    names = collections.Counter(
        node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
