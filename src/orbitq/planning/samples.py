"""The bundled tables, which `fit` and `staff` know by name."""

import os

from orbitq.model.reading import BUNDLED
from orbitq.sheets.reading import Source, read_table
from orbitq.sheets.sheet import Sheet

SAMPLES = {
    "sample_log": "A simulated call log, for fit",
    "sample_forecast": "A day's forecast by half-hour, for staff",
}


def read_or_sample(source: Source, expected: set[str]) -> Sheet:
    """The table in `source`, or the bundled one of that name if there is no such file."""
    if isinstance(source, str | os.PathLike) and str(source) in SAMPLES and not os.path.isfile(source):
        source = (str(source), (BUNDLED / f"{source}.csv").read_bytes())
    return read_table(source, expected)
