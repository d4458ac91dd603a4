"""Imports point one way, from the faces down to the model."""

import ast
from pathlib import Path

import orbitq

SOURCE = Path(orbitq.__file__).parent
LAYERS = [
    {"errors", "arrays", "machine"},
    {"limits", "progress", "files"},
    {"kernel_cache"},
    {"kernels", "result", "parallel", "formulas"},
    {"model"},
    {"sheets", "exact"},
    {"dynamics", "approximate", "exports"},
    {"simulation", "methods"},
    {"studies"},
    {"planning", "papers"},
    {"present"},
    {"app"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports(node, inside=""):
    """Each module that is imported, and the function in which that is done."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            for alias in child.names:
                yield f"{child.module}.{alias.name}", inside
        elif isinstance(child, ast.Import):
            for alias in child.names:
                yield alias.name, inside
        else:
            yield from imports(child, child.name if isinstance(child, ast.FunctionDef) else inside)


def every_import():
    for path in sorted(SOURCE.rglob("*.py")):
        place = path.relative_to(SOURCE)
        for name, inside in imports(ast.parse(path.read_text("utf-8"))):
            yield place, place.parts[0].removesuffix(".py"), name.split("."), inside


def test_imports_point_down():
    wrong = []
    for place, package, name, inside in every_import():
        target = name[1] if name[0] == "orbitq" and len(name) > 1 else package
        # The public interface is for the faces alone.
        target = package if target == "__version__" else "present" if target in orbitq.__all__ else target
        shows_itself = target == "present" and inside  # a result's table or figure, made when it is asked for
        if target != package and HEIGHT[target] >= HEIGHT[package] and not shows_itself:
            wrong.append(f"{place} imports {'.'.join(name)}")
    assert not wrong


def test_no_module_takes_anothers_private_names():
    taken = [
        f"{place} imports {'.'.join(name)}"
        for place, _, name, _ in every_import()
        if name[0] == "orbitq" and name[-1].startswith("_") and not name[-1].startswith("__")
    ]
    assert not taken


def test_the_faces_hold_no_mathematics():
    solvers = {"exact", "dynamics", "approximate", "formulas", "simulation", "kernels"}
    wrong = [
        f"{place} imports {'.'.join(name)}"
        for place, package, name, _ in every_import()
        if package in ("cli", "app") and (name[0] in ("numpy", "scipy", "numba") or solvers & set(name[1:2]))
    ]
    assert not wrong


def test_the_simulation_shares_no_transitions_with_the_station_compiler():
    for place, package, name, _ in every_import():
        if package == "simulation" and "station" in place.stem:
            assert "compiling" not in name, place
