"""Work that depends only on a mask and the bands, kept for the next sky or fit."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")

_MOST_BYTES = 2**27  # enough for nside 256; a larger job has no use for a second pass
_held: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
_lock = threading.Lock()


def digest(*arrays: np.ndarray | None) -> bytes:
    """Return a key for the content of arrays."""
    found = hashlib.sha256()
    for values in arrays:
        found.update(
            repr(None if values is None else (values.shape, values.dtype)).encode()
        )
        if values is not None:
            found.update(np.ascontiguousarray(values).data)
    return found.digest()


def recalled(key: Hashable) -> Any:  # noqa: ANN401
    with _lock:
        if key not in _held:
            return None
        _held.move_to_end(key)
        return _held[key][0]


def keep(key: Hashable, value: object, n_bytes: float) -> None:
    """Keep a value, which nothing may then change, in place of the least used."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    with _lock:
        if n_bytes < _MOST_BYTES / 2:
            _held[key] = value, n_bytes
        while sum(size for _, size in _held.values()) > _MOST_BYTES or len(_held) > 512:
            _held.popitem(last=False)


def remembered(
    key: Hashable, make: Callable[[], Value], n_bytes: float | None = None
) -> Value:
    """Return what `make` gives. `n_bytes` is its size, unless it is an array."""
    if (value := recalled(key)) is None:
        value = make()
        keep(key, value, np.asarray(value).nbytes if n_bytes is None else n_bytes)
    return value


def forget() -> None:
    with _lock:
        _held.clear()
