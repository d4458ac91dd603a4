"""The flags with which `fit` and `staff` are told how to read a table."""

from collections.abc import Mapping
from typing import Annotated

from orbitq.cli.common import assignments
from orbitq.cli.flags import option

FormatOption = Annotated[
    str | None,
    option("NAME", "The product that wrote the file, or table for none.", default="found from the content"),
]
UnitOption = Annotated[
    list[str] | None,
    option(
        "UNIT",
        "Of times that are plain numbers: ms, s, min and so on; or COLUMN=UNIT, which may be repeated.",
    ),
]
ColumnOption = Annotated[
    list[str] | None,
    option(
        "ROLE=NAME",
        "The column for any role, such as hold or queue, or none; may be repeated.",
        flag="--column",
    ),
]


def named_columns(own_flags: Mapping[str, str | None], pairs: list[str] | None) -> dict[str, str]:
    """The columns that `--column` and the roles' own flags name."""
    named = {role.replace("-", "_"): name for role, name in assignments("--column", pairs).items()}
    return named | {role: name for role, name in own_flags.items() if name is not None}


def named_units(texts: list[str] | None) -> dict[str, str]:
    """The unit of each column that `--unit` names. That for all others is under the empty name."""
    return {column.strip(): unit for column, _, unit in (text.rpartition("=") for text in texts or ())}
