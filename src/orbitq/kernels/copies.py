"""Copies of a call's arrays, so that a call which is stopped halfway leaves no trace."""

from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_BYTES = 2**25


class UnfitError(Exception):
    """This call cannot be made without compiling."""


class TooMuchError(UnfitError):
    """The call is too large or too long for plain Python."""


class Copies:
    """`arguments` has a copy in place of each array. Views of one array become views of one copy.

    Short integers are copied as 64 bits, because Numba computes with 64 bits and NumPy would not.
    """

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        owners = {id(owner): owner for owner in map(owner_of, _arrays_in(arguments))}
        if sum(owner.nbytes for owner in owners.values()) > _MOST_BYTES:
            raise TooMuchError("its arrays are too large to copy")
        for owner in owners.values():
            lent = owner.base is not None  # its memory is another library's, and may be lent twice
            twice = lent and sum(np.may_share_memory(owner, other) for other in owners.values()) > 1
            if twice or not owner.flags.forc or owner.dtype.kind not in "biuf":
                raise UnfitError("an array is not a plain block of numbers")
        self._originals = {key: owner.ravel("K") for key, owner in owners.items()}
        self._before = {key: flat.astype(_widened(flat.dtype)) for key, flat in self._originals.items()}
        self._copies = {key: flat.copy() for key, flat in self._before.items()}
        self.arguments: tuple[Any, ...] = self._copied(arguments)

    def commit(self, result: Any) -> Any:
        """Write the changes to the real arrays, and give `result` as the compiled kernel would.

        Only the entries that changed are written, as other threads may be at work on the rest.
        """
        result = self._real(result)
        for key, copy in self._copies.items():
            bits = f"u{copy.itemsize}"
            changed = copy.view(bits) != self._before[key].view(bits)
            if changed.any():
                np.copyto(self._originals[key], copy, casting="unsafe", where=changed)
        return result

    def _copied(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return _like(value, [self._copied(item) for item in value])
        if isinstance(value, np.ndarray):
            key = id(owner_of(value))
            return _same_view(value, self._originals[key], self._copies[key])
        if isinstance(value, np.integer):
            return value.astype(_widened(value.dtype))
        return _number(value)

    def _real(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return _like(value, [self._real(item) for item in value])
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else _number(value)
        for key, copy in self._copies.items():
            if owner_of(value) is copy:
                return _same_view(value, copy, self._originals[key])
        if value.dtype.kind == "i" and any(_widened(a.dtype) != a.dtype for a in self._originals.values()):
            raise UnfitError("the width of the integers that it returns is not known")
        return value


def owner_of(array: np.ndarray) -> np.ndarray:
    """The array that `array` is a view of, or itself."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _same_view(view: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The view of `new` that has the entries which `view` has of `old`."""
    if view.dtype != old.dtype != new.dtype:
        raise UnfitError("an array of short integers is also seen as another type")
    offset = view.ctypes.data - old.ctypes.data if view.size and view.base is not None else 0
    offset, *strides = (each * new.itemsize // old.itemsize for each in (offset, *view.strides))
    return np.ndarray(view.shape, view.dtype if old.dtype == new.dtype else new.dtype, new, offset, strides)


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, tuple):
        for item in value:
            yield from _arrays_in(item)
    elif isinstance(value, np.ndarray):
        yield value


def _widened(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int64) if dtype.kind in "iu" and dtype.itemsize < 8 else dtype


def _like(old: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(old), items)


def _number(value: Any) -> Any:
    if value is not None and not isinstance(value, int | float | complex | np.number | np.bool_):
        raise UnfitError(f"it takes or returns a {type(value).__name__}")
    return value
