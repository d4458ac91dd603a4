"""The bundled tables, which `fit` and `staff` know by name."""

import os

from orbitq.model.reading import SAMPLES, example_path
from orbitq.sheets.reading import Source, read_table
from orbitq.sheets.sheet import Sheet


def read_or_sample(source: Source, expected: set[str]) -> Sheet:
    """The table in `source`, or the bundled one of that name if there is no such file."""
    if isinstance(source, str | os.PathLike) and str(source) in SAMPLES and not os.path.isfile(source):
        source = (str(source), example_path(str(source)).read_bytes())
    return read_table(source, expected)
