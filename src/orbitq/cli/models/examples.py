"""`orbitq examples`."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

import orbitq
from orbitq.cli import flags
from orbitq.cli.flags import option
from orbitq.errors import InputError

EXAMPLE = "orbitq examples call_center --out mine.toml"


def examples(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The example to print or copy.")] = None,
    out: Annotated[Path | None, option("FILE", "Copy the example to a new file.")] = None,
    as_json: flags.Json = False,
) -> None:
    """List the bundled examples, or print or copy one."""
    from orbitq.files import write_file
    from orbitq.loading import SAMPLES, example_path
    from orbitq.present.tables import Table

    if name is None:
        if out is not None:
            raise InputError(
                "--out needs the name of an example, as in: orbitq examples call_center --out my.toml"
            )
        titles = orbitq.examples()
        advice = ["Solve a model with `orbitq solve NAME`; copy any with `orbitq examples NAME --out FILE`."]
        table = Table("", ("example", "what it is"), list((titles | SAMPLES).items()), below=advice, labels=2)
        print(json.dumps({"format": 1, "examples": titles, "samples": SAMPLES}) if as_json else table.text())
        return
    source = example_path(name)
    text = source.read_text("utf-8")
    if out is None:
        print(json.dumps({"name": name, "text": text}) if as_json else text.rstrip("\n"))
        return
    target = out / source.name if os.path.isdir(out) else out
    if os.path.exists(target):
        raise InputError(f"{target} exists already. Choose another name, or remove it first.")
    write_file(target, text)
    print(json.dumps({"name": name, "file": str(target)}) if as_json else f"Wrote {target}")
