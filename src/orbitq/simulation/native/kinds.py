"""The kinds of value in a kernel, and the tables of addresses by which arrays are handed to it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

INT, UNSIGNED, FLOAT, FLAG = "int", "unsigned", "float", "flag"
WORDS = 3  # in a table for each array: its address, its length, and the length of its rows


class Array(NamedTuple):
    """It points to the array's words in a table.

    Arrays with different tags never overlap; None may overlap any.
    """

    tag: str | None
    dtype: np.dtype
    dimensions: int


class Record(NamedTuple):
    """It points to one row of an array of records."""

    tag: str | None
    dtype: np.dtype


class Bundle(NamedTuple):
    """It points to the words of a named tuple of arrays.

    Each member has its name, its kind and its first word.
    """

    members: tuple[tuple[str, "Array | Bundle", int], ...]


Kind = str | Array | Record | Bundle


class Value(NamedTuple):
    """`text` stands for it in LLVM's language. `constant` is its value, if that is known."""

    kind: Kind
    text: str
    constant: Any = None


def llvm_type(kind: Kind) -> str:
    return (
        {INT: "i64", UNSIGNED: "i64", FLOAT: "double", FLAG: "i1"}[kind] if isinstance(kind, str) else "ptr"
    )


def constant(value: Any) -> Value:
    if isinstance(value, bool | np.bool_):
        return Value(FLAG, str(bool(value)).lower(), bool(value))
    if isinstance(value, int | np.integer):
        signed = (int(value) + 2**63) % 2**64 - 2**63
        return Value(UNSIGNED if isinstance(value, np.unsignedinteger) else INT, str(signed), int(value))
    return Value(FLOAT, f"0x{int(np.float64(value).view(np.uint64)):016X}", float(value))


def _arrays(group: Sequence[Any]) -> Iterator[np.ndarray]:
    for member in group:
        yield from _arrays(member) if isinstance(member, tuple) else [member]


class Addresses:
    """The table of a named tuple of arrays, which it keeps alive. It is made anew in another process.

    A kernel takes the arrays named in `flat` as if they had one dimension.
    """

    def __init__(self, group: Any, flat: tuple[str, ...] = ()) -> None:
        arrays = list(_arrays(group))
        if not all(array.flags.c_contiguous for array in arrays):
            raise TypeError(f"a kernel takes only contiguous arrays, and {type(group).__name__} has another")
        self.group, self.flat, self.dtypes = group, flat, tuple(array.dtype for array in arrays)
        self._words = np.array([(a.ctypes.data, len(a), a.shape[-1]) for a in arrays], np.uint64)
        self.address, self.size = self._words.ctypes.data, self._words.size

    def __reduce__(self) -> tuple[Any, ...]:
        return Addresses, (self.group, self.flat)


def bundle_of(groups: Sequence[Any], flat: Collection[str], tags: Mapping[str, str | None]) -> Bundle:
    """The kind that has all the members of some named tuples.

    An array's tag is its name, unless `tags` has it.
    """
    members, words = list[tuple[str, Array | Bundle, int]](), 0
    for name, member in (pair for group in groups for pair in group._asdict().items()):
        if isinstance(member, tuple):
            members.append((name, bundle_of([member], flat, tags), words))
        else:
            members.append(
                (name, Array(tags.get(name, name), member.dtype, 1 if name in flat else member.ndim), words)
            )
        words += WORDS * len(list(_arrays([member])))
    return Bundle(tuple(members))
