"""What stations and chains have in common: a title, parameters, measures and a file."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr

from orbitq.errors import InputError, did_you_mean, located
from orbitq.files import PathLike, write_file
from orbitq.model.expressions.scope import Scope
from orbitq.model.sections import Constant, Number, Section, Text, Vector
from orbitq.model.writing import to_toml


class Merging(Section):
    """The classes for space merging.

    Examples:
        >>> orbitq.load("feedback").merging == orbitq.Merging(by=["phase", "slow"])
        True
    """

    by: tuple[Text, ...] = Field(description="The variables that define the classes, outermost first.")


class _Heading(Section):
    title: Text = Field("", description="A line that results show.")
    parameters: dict[str, Constant] = Field({}, description="Named numbers, lists or matrices.")


class Model(_Heading):
    """The base of `Station` and `Chain`."""

    format: Literal[1] = Field(1, description="The version of the file format.")
    decisions: dict[str, Vector] = Field({}, description="What a policy may choose, each with its values.")
    measures: dict[str, Number] = Field({}, description="Named expressions to report.")
    merging: Merging | None = None

    _source: str | None = PrivateAttr(None)
    _warnings: tuple[str, ...] = PrivateAttr(())
    _read_before: tuple[str, ...] = PrivateAttr(())  # what a policy reads that no expression can name

    def set(self, /, **parameters: Any) -> Self:
        """A copy with these parameters replaced by numbers, lists or expressions. Dependent ones follow."""
        with located(self._source):
            values = _Heading._from_keys({"parameters": replaced(self.parameters, parameters)}).parameters
        return self.model_copy(update={"parameters": values})

    def to_toml(self) -> str:
        """The text of a model file that states this model."""
        keys = self._keys()
        last: dict[str, Any] = {key: keys.pop(key) for key in ("merging", "measures") if key in keys}
        return to_toml({"format": 1, **keys, **last})

    def save(self, path: PathLike) -> None:
        """Write the model file."""
        write_file(path, self.to_toml())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def _scope(self) -> Scope:
        scope = Scope(self.parameters)
        scope.warnings.extend(self._warnings)
        return scope


def replaced(parameters: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """`parameters` with `values` in their places."""
    for name in values:
        if name not in parameters:
            advice = did_you_mean(name, parameters) if parameters else "Declare it under [parameters] first."
            raise InputError(f"there is no parameter '{name}' to set. {advice}")
    return {**parameters, **values}
