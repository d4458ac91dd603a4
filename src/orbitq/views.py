"""The registry through which a result finds its table and its figure without importing `present`.

A view is a function of one result. It is registered by name, and its module is imported on first use.
"""

from importlib import import_module
from typing import Any

_VIEWS: dict[tuple[str, str], tuple[str, str]] = {}


def register(kind: str, module: str, **views: str) -> None:
    """Name the function in `module` that gives each view of the class called `kind` and of its subclasses."""
    _VIEWS.update({(kind, view): (module, function) for view, function in views.items()})


def show(result: object, view: str, *arguments: Any) -> Any:
    """That view of `result`, as the nearest of its classes has registered it."""
    for kind in type(result).__mro__:
        if kind.__module__.startswith("orbitq.") and (kind.__name__, view) in _VIEWS:
            module, function = _VIEWS[kind.__name__, view]
            return getattr(import_module(module), function)(result, *arguments)
    raise NotImplementedError(f"{type(result).__name__} has no {view}. Register one in orbitq.present.")
