"""`sensitivity`: how each measure moves with each parameter."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from orbitq import methods
from orbitq.errors import InputError
from orbitq.files import PathLike
from orbitq.loading import as_model
from orbitq.markov.steady_state import measure_estimates
from orbitq.model.chain import Chain
from orbitq.stations.embedding import compile_steady
from orbitq.stations.station import Station
from orbitq.studies.parameters import entries, value_of
from orbitq.studies.points import chosen_measures
from orbitq.studies.sensitivity.derivatives import (
    Differentiator,
    ParameterEffect,
    steady_state_with_generator,
)
from orbitq.studies.sensitivity.result import Sensitivity


def sensitivity(
    model: Station | Chain | PathLike,
    *,
    parameters: Sequence[str] | None = None,
    measures: Sequence[str] | None = None,
    tolerance: float = 1e-9,
) -> Sensitivity:
    """The derivative and elasticity of each measure in each real parameter.

    Parameters that depend on the one that changes follow it, as they do with `set`.

    Args:
        model: A model, its file, or the name of a bundled example.
        parameters: The parameters, or entries such as "rates[0]" (all).
        measures: The measures (all).
        tolerance: The relative error allowed in the measures themselves.

    Returns:
        The derivatives with their errors, the elasticities, and why any were skipped.

    Examples:
        >>> found = orbitq.sensitivity("call_center", parameters=["speed"], measures=["mean_busy"])
        >>> round(found.elasticities["mean_busy"]["speed"], 6)
        -1.0
    """
    model = as_model(model)
    process = compile_steady(model)
    values, asked = _chosen(process.scope.parameters, parameters)
    kept, shown = chosen_measures(model, measures)
    steady = steady_state_with_generator(process, tolerance)
    whole = methods.finish(steady, tolerance)
    estimates = {name: each for name, each in measure_estimates(whole).items() if name in kept}
    skipped = {
        name: "it rests on a quantile, which moves in steps."
        for name in process.measures.needing(["quantile"])
        if name in kept
    }
    skipped |= {name: "it is infinite." for name in kept if not math.isfinite(estimates[name].value)}
    smooth = [name for name in kept if name not in skipped]
    real = [name for name, value in values.items() if math.isfinite(value)]
    columns = Differentiator(model, steady, smooth, tolerance).columns(real, asked)
    skipped |= {name: "it is infinite." for name in values if name not in real}
    skipped |= {name: column.reason for name, column in columns.items() if column.reason}
    derivatives: dict[str, dict[str, float]] = {measure: {} for measure in smooth}
    errors: dict[str, dict[str, float]] = {measure: {} for measure in smooth}
    for name, column in columns.items():
        for measure, value, error in zip(smooth, column.values.tolist(), column.errors.tolist(), strict=True):
            if column.reason:
                break
            if math.isfinite(value):
                derivatives[measure][name], errors[measure][name] = value + 0.0, error
            else:
                skipped[f"{measure} in {name}"] = "it jumps or turns a corner at this value."
    elasticities: dict[str, dict[str, float | None]] = {}
    for measure, row in derivatives.items():
        size, error = estimates[measure].value, estimates[measure].error or 0.0
        elasticities[measure] = {
            name: slope * values[name] / size + 0.0 if abs(size) > error else None
            for name, slope in row.items()
        }
    return Sensitivity(
        title=model.title,
        parameters=process.scope.parameters,
        measures=estimates,
        derivatives=derivatives,
        elasticities=elasticities,
        errors=errors,
        skipped=skipped,
        shown=[name for name in shown if name in smooth],
        warnings=[*process.scope.warnings, *whole.warnings, *_notes(columns)],
    )


def _chosen(parameters: dict[str, Any], wanted: Sequence[str] | None) -> tuple[dict[str, float], list[str]]:
    """The value of each number to change, and the names that were given."""
    if not parameters:
        raise InputError(
            "the model has no parameters. Declare the numbers of interest under [parameters], and use their "
            'names, as in rate = "arrival".'
        )
    asked = [wanted] if isinstance(wanted, str) else list(wanted or ())
    return dict(
        pair for name in asked or parameters for pair in entries(name, value_of(parameters, name))
    ), asked


def _notes(columns: dict[str, ParameterEffect]) -> Iterator[str]:
    kept = {name: column.notes for name, column in columns.items() if not column.reason}
    for note in dict.fromkeys(note for notes in kept.values() for note in notes):
        yield f"{', '.join(name for name, notes in kept.items() if note in notes)}: {note}."
