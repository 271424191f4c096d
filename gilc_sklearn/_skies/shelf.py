"""A place to put down an array that is dear to make again."""

import mmap
import shutil
import tempfile
from contextlib import suppress

import numpy as np

_LEFT_FREE = 2**30  # bytes of disk


class Shelf:
    """Holds one array, under a key, in a nameless file that ends with the process.

    In memory it would look like a leak to joblib, which restarts a worker that has
    grown by 300 MB. Without room for the file, the shelf stays empty.
    """

    def __init__(self) -> None:
        self._held: tuple[str, mmap.mmap, np.dtype, tuple[int, ...]] | None = None

    def put(self, values: np.ndarray, key: str = "") -> None:
        self._held = None
        with suppress(OSError, ValueError), tempfile.TemporaryFile() as file:
            if (
                shutil.disk_usage(tempfile.gettempdir()).free
                > _LEFT_FREE + values.nbytes
            ):
                values.tofile(file)  # a short write shows only as mmap's ValueError
                pages = mmap.mmap(file.fileno(), values.nbytes, access=mmap.ACCESS_READ)
                self._held = key, pages, values.dtype, values.shape

    def get(self, key: str = "") -> np.ndarray | None:
        """Return a copy of the array, if it was put there under this key."""
        if (held := self._held) is None or held[0] != key:
            return None
        _, pages, dtype, shape = held
        values = np.frombuffer(pages, dtype).reshape(shape).copy()
        pages.madvise(mmap.MADV_DONTNEED)  # or they would still count as our memory
        return values
