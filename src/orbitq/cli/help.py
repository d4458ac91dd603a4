"""The layout of `--help`: commands and flags under headings, and an example of each command.

Typer can print headings too, but only by loading Rich, which is slow.
"""

from typing import Any

from typer.core import TyperCommand, TyperGroup


class CommandList(TyperGroup):
    """Lists each command under its `rich_help_panel`."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        sections: dict[str, list[tuple[str, str]]] = {}
        for name, command in self.commands.items():
            row = name.ljust(width), (command.help or "").partition("\n")[0]
            sections.setdefault(vars(command)["rich_help_panel"], []).append(row)
        _write(formatter, sections)


class Command(TyperCommand):
    """A flag's `rich_help_panel` is the heading over it and the flags after it. The epilog is an example."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        return [
            *(f"{each.metavar}" if each.required else f"[{each.metavar}]" for each in arguments),
            "[OPTIONS]",
        ]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        heading = "Options"
        sections: dict[str, list[tuple[str, str]]] = {}
        for each in self.get_params(ctx):
            if each.param_type_name == "argument":
                sections["Argument"] = [(f"{each.metavar}", vars(each)["help"])]
            elif row := each.get_help_record(ctx):
                opened = vars(each).get("rich_help_panel")
                heading = opened if isinstance(opened, str) else heading
                sections.setdefault(heading, []).append(row)
        _write(formatter, sections)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        formatter.write(f"\nExample:\n  {self.epilog}\n")  # in one line, so that it can be copied


def _write(formatter: Any, sections: dict[str, list[tuple[str, str]]]) -> None:
    for heading, rows in sections.items():
        with formatter.section(heading):
            formatter.write_dl(rows)
