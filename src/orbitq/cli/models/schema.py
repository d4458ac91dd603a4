"""`orbitq schema`."""

import json

EXAMPLE = "orbitq schema > model.schema.json"


def schema() -> None:
    """Print the JSON Schema of a model file, for editors."""
    from orbitq.stations.schema import model_schema

    print(json.dumps(model_schema(), indent=2, allow_nan=False))
