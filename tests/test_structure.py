"""The shape of the source: layers, no circles of imports, small packages, and one class to a name.

Every import counts, also one inside a function or under `TYPE_CHECKING`.
"""

import ast
import pickle
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import orbitq
from orbitq import views
from orbitq.result import Document

SOURCE = Path(orbitq.__file__).parent
MOST_MODULES = 15  # in a package, not counting __init__ and __main__
# Each may import those in the layers before its own, and none beside it.
LAYERS = [
    {"errors", "arrays", "machine", "version", "views"},
    {"limits", "progress", "files"},
    {"kernel_cache"},
    {"kernels", "result", "parallel", "formulas"},
    {"model"},
    {"sheets", "markov", "stations"},
    {"loading"},
    {"policies"},
    {"dynamics", "approximate", "exports"},
    {"simulation", "methods"},
    {"studies"},
    {"planning", "papers", "precompiling"},
    {"present"},
    {"__init__"},
    {"app"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
TREES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in sorted(SOURCE.rglob("*.py"))
}


def imported_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


NAMES = {module: set(imported_names(tree)) for module, tree in TREES.items()}
IMPORTS = {
    module: {name if name in TREES else name.rpartition(".")[0] for name in names} & set(TREES)
    for module, names in NAMES.items()
}


def package(module):
    return "__init__" if module == "orbitq" else module.split(".")[1]


def test_no_modules_import_each_other_in_a_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_imports_point_down():
    assert not [
        f"{module} imports {target}"
        for module, targets in IMPORTS.items()
        for target in targets
        if package(target) != package(module) and HEIGHT[package(target)] >= HEIGHT[package(module)]
    ]


def test_packages_are_small():
    sizes = {path.parent: len(list(path.parent.glob("[!_]*.py"))) for path in SOURCE.rglob("__init__.py")}
    assert not {folder: size for folder, size in sizes.items() if size > MOST_MODULES}


def test_no_public_class_name_is_defined_twice():
    homes = defaultdict(list)
    for module, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(module)
    assert not {name: modules for name, modules in homes.items() if len(modules) > 1}


def test_no_module_takes_anothers_private_names():
    assert not [
        f"{module} imports {name}"
        for module, names in NAMES.items()
        for name in names
        if name.startswith("orbitq.") and "._" in name and not name.endswith("__")
    ]


def test_the_faces_hold_no_mathematics():
    solvers = ("markov", "dynamics", "approximate", "formulas", "simulation", "kernels")
    barred = ("numpy.", "scipy.", "numba.", *(f"orbitq.{name}." for name in solvers))
    assert not [
        f"{module} imports {name}"
        for module, names in NAMES.items()
        for name in names
        if package(module) in ("cli", "app") and f"{name}.".startswith(barred)
    ]


def test_the_simulation_shares_no_transitions_with_the_station_compiler():
    simulator = [module for module in TREES if module.startswith("orbitq.simulation.station")]
    assert simulator
    users = {module for module in simulator if "orbitq.stations.compiling" in IMPORTS[module]}
    assert users <= {"orbitq.simulation.station.stability"}  # it asks for a verdict, and moves no customer


def test_every_view_names_a_class_and_a_function_and_every_result_has_its_own():
    classes = {node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)}
    for (kind, _), (module, function) in views._VIEWS.items():
        assert kind in classes
        assert callable(getattr(import_module(module), function))
    results = [Document]
    for kind in results:
        results += kind.__subclasses__()
    for name in (kind.__name__ for kind in results[1:]):
        assert (name, "figure") in views._VIEWS
        assert {(name, "table"), (name, "text")} & set(views._VIEWS)


def test_a_result_shows_itself_after_unpickling_and_loads_no_more_than_it_needs():
    result = orbitq.solve("erlang_b")
    script = (
        "import pickle, sys; result = pickle.load(sys.stdin.buffer); print(repr(result));"
        "assert '<table>' in result._repr_html_();"
        "assert not {'matplotlib', 'numba', 'orbitq.present.canvas'} & set(sys.modules);"
        "assert result.plot().axes"
    )
    shown = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(result), capture_output=True)
    assert shown.stdout.decode().splitlines() == repr(result).splitlines()
    assert shown.returncode == 0, shown.stderr.decode()
