"""The flags that the commands which read a table share."""

from typing import Annotated, Any

import typer


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def column(text: str) -> Any:
    return typer.Option(metavar="NAME", help=text, rich_help_panel="Columns, where their names are unusual")


DatesOption = Annotated[str | None, option("ORDER", "dmy, mdy or ymd, where the table leaves it in doubt.")]
DateColumn = Annotated[str | None, column("The date, if it is apart from the time.")]
