"""The JSON Schema of a model file, for editors."""

from typing import Any

from pydantic import TypeAdapter

from orbitq.model.chain import Chain
from orbitq.stations.station import Station


def model_schema() -> dict[str, Any]:
    schema = TypeAdapter(Station | Chain).json_schema()
    for part in schema["$defs"].values():
        part["description"] = part["description"].partition("\n\nExamples:")[0]  # those are in Python
        if "law" in part["properties"]:
            part["required"] = ["law", *part.get("required", [])]
        for key in part["properties"].values():
            key.pop("title", None)
            # TOML has no null, and JSON no infinity.
            if key.get("default", 0) in (None, float("inf")):
                del key["default"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "orbitq model", **schema}
