"""Queues whose customers come back: exact answers, approximations, simulation and best policies.

The names in `__all__` are the public interface; everything else is private. They load on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from orbitq import present  # noqa: F401  (it registers how each result shows, and loads nothing)
from orbitq.version import __version__ as __version__

_HOMES = {
    "dynamics.evolving": "transient",
    "errors": "InputError LimitError NotApplicableError OrbitqError UnstableError",
    "exports.exporting": "export",
    "limits": "Limits",
    "methods": "solve",
    "model.base": "Merging",
    "model.chain": "Chain Event Variable",
    "model.laws": "Deterministic Empirical Erlang Exponential Gamma Hyperexponential Lognormal Moments "
    "PhaseType Uniform",
    "loading": "examples load loads",
    "stations.parts.absences": "Absence",
    "stations.parts.arrivals": "Arrivals",
    "stations.parts.client_keys": "Client",
    "stations.parts.negative": "Negative",
    "stations.parts.orbit": "Orbit",
    "stations.parts.queue": "Queue",
    "stations.parts.servers": "Servers",
    "stations.station": "Node Station",
    "papers.reproducing": "reproduce",
    "planning.backtest": "backtest",
    "planning.fitting": "fit",
    "planning.staffing": "staff",
    "present.reporting": "report",
    "progress": "watching",
    "result": "Estimate Result",
    "simulation.running": "simulate",
    "studies.boundary.command": "boundary",
    "studies.compare.command": "compare",
    "studies.control.command": "control",
    "studies.optimize.command": "optimize",
    "studies.sensitivity.command": "sensitivity",
    "studies.stress.command": "stress",
    "studies.sweep.command": "sweep",
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_HOME_OF)

if TYPE_CHECKING:
    from orbitq.dynamics.evolving import transient as transient
    from orbitq.errors import InputError as InputError
    from orbitq.errors import LimitError as LimitError
    from orbitq.errors import NotApplicableError as NotApplicableError
    from orbitq.errors import OrbitqError as OrbitqError
    from orbitq.errors import UnstableError as UnstableError
    from orbitq.exports.exporting import export as export
    from orbitq.limits import Limits as Limits
    from orbitq.loading import examples as examples
    from orbitq.loading import load as load
    from orbitq.loading import loads as loads
    from orbitq.methods import solve as solve
    from orbitq.model.base import Merging as Merging
    from orbitq.model.chain import Chain as Chain
    from orbitq.model.chain import Event as Event
    from orbitq.model.chain import Variable as Variable
    from orbitq.model.laws import Deterministic as Deterministic
    from orbitq.model.laws import Empirical as Empirical
    from orbitq.model.laws import Erlang as Erlang
    from orbitq.model.laws import Exponential as Exponential
    from orbitq.model.laws import Gamma as Gamma
    from orbitq.model.laws import Hyperexponential as Hyperexponential
    from orbitq.model.laws import Lognormal as Lognormal
    from orbitq.model.laws import Moments as Moments
    from orbitq.model.laws import PhaseType as PhaseType
    from orbitq.model.laws import Uniform as Uniform
    from orbitq.papers.reproducing import reproduce as reproduce
    from orbitq.planning.backtest import backtest as backtest
    from orbitq.planning.fitting import fit as fit
    from orbitq.planning.staffing import staff as staff
    from orbitq.present.reporting import report as report
    from orbitq.progress import watching as watching
    from orbitq.result import Estimate as Estimate
    from orbitq.result import Result as Result
    from orbitq.simulation.running import simulate as simulate
    from orbitq.stations.parts.absences import Absence as Absence
    from orbitq.stations.parts.arrivals import Arrivals as Arrivals
    from orbitq.stations.parts.client_keys import Client as Client
    from orbitq.stations.parts.negative import Negative as Negative
    from orbitq.stations.parts.orbit import Orbit as Orbit
    from orbitq.stations.parts.queue import Queue as Queue
    from orbitq.stations.parts.servers import Servers as Servers
    from orbitq.stations.station import Node as Node
    from orbitq.stations.station import Station as Station
    from orbitq.studies.boundary.command import boundary as boundary
    from orbitq.studies.compare.command import compare as compare
    from orbitq.studies.control.command import control as control
    from orbitq.studies.optimize.command import optimize as optimize
    from orbitq.studies.sensitivity.command import sensitivity as sensitivity
    from orbitq.studies.stress.command import stress as stress
    from orbitq.studies.sweep.command import sweep as sweep
else:

    def __getattr__(name: str) -> Any:
        if name == "formulas":
            return import_module("orbitq.formulas")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'orbitq' has no attribute '{name}'")
        globals()[name] = value = getattr(import_module(f"orbitq.{_HOME_OF[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
