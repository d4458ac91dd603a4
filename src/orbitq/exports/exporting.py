"""`export`: the chain within the cut-offs that `solve` would use."""

import io
from dataclasses import dataclass
from pathlib import Path

from orbitq.errors import InputError, did_you_mean, located
from orbitq.exports.prism import to_prism
from orbitq.files import PathLike, for_excel, replacing, write_file
from orbitq.loading import as_model
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.survey import survey
from orbitq.markov.steady_state import check_tolerance, steady_state
from orbitq.model.chain import Chain
from orbitq.model.process import Process
from orbitq.stations.compiling import compile_model
from orbitq.stations.station import Station

_FORMATS = ("prism", "mtx")


@dataclass(frozen=True, repr=False)
class Export:
    """A chain in another tool's format.

    Attributes:
        text: The PRISM model, or the generator in Matrix Market's coordinate format.
        states: For Matrix Market, CSV with the state of each row in order; else None.
        cutoffs: The greatest value of each variable that was cut off.
        warnings: What to know before relying on it.
    """

    text: str
    states: str | None
    cutoffs: dict[str, int]
    warnings: list[str]

    def save(self, path: PathLike) -> list[Path]:
        """Write `text` to `path`, and any states beside it as NAME.states.csv. Gives the files written."""
        with replacing(path) as scratch:
            scratch.write_bytes(self.text.encode())
            if self.states is None:
                return [Path(path)]
            beside = Path(path).with_suffix(".states.csv")
            write_file(beside, for_excel(self.states))
        return [Path(path), beside]

    def __repr__(self) -> str:
        return f"Export({len(self.text):,} characters, cutoffs={self.cutoffs})"


def export(model: Station | Chain | PathLike, *, to: str = "prism", tolerance: float = 1e-9) -> Export:
    """The model's Markov chain, for another tool.

    Args:
        model: A model, its file, or the name of a bundled example.
        to: "prism" for the PRISM language, or "mtx" for the generator in Matrix Market format.
        tolerance: Unbounded variables are cut off where the long-run measures meet this relative error.

    Returns:
        The text of the file, and the cut-offs.

    Examples:
        >>> exported = orbitq.export("call_center")
        >>> "ctmc" in exported.text, list(exported.cutoffs)
        (True, ['orbit'])
    """
    if to not in _FORMATS:
        raise InputError(f"there is no export format '{to}'. {did_you_mean(str(to), _FORMATS)}")
    check_tolerance(tolerance)
    process = compile_model(as_model(model))
    warnings = list(process.scope.warnings)
    with located(process.source):
        space = survey(process).space
        if space.cut_axes:
            closed = steady_state(process, tolerance, with_space=True).space
            assert closed is not None
            space = explore(process, closed.cutoffs)
            if space.generator.closed(*space.generator.classes()).sum() > 1:
                warnings.append(
                    "The cut-off leaves dead ends, which another tool will take for absorbing states. "
                    "Give the variable a `max`, and say what happens there."
                )
    cutoffs = {axis: space.cutoffs[axis] for axis in space.cut_axes}
    named = {process.axes[axis].name: top for axis, top in cutoffs.items()}
    if to == "prism":
        return Export(to_prism(process, space.states.max(axis=0).tolist(), cutoffs), None, named, warnings)
    return Export(_matrix_market(space, named), _state_list(process, space), named, warnings)


def _matrix_market(space: Space, cutoffs: dict[str, int]) -> str:
    from scipy.io import mmwrite

    notes = [" The generator: entry (i, j) is the rate from state i to state j. State 1 is the start."]
    notes += [f" Cut-off: {name} <= {top}; a jump past it is left out." for name, top in cutoffs.items()]
    buffer = io.BytesIO()
    mmwrite(buffer, space.generator.matrix(), comment="\n".join(notes), field="real", symmetry="general")
    return buffer.getvalue().decode()


def _state_list(process: Process, space: Space) -> str:
    import polars as pl

    return pl.DataFrame(space.states, [axis.name for axis in process.axes], orient="row").write_csv()
