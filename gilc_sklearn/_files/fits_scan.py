"""Walking through a FITS file in bounded memory, to find damage before it is read."""

import gzip
import math
import os
import re
from functools import lru_cache
from typing import BinaryIO, cast

from .._typing import StrPath

_BLOCK, _CARD = 2880, 80
_LONGEST_HEADER = 10_000  # blocks
_MOST_PADDING = 2**22  # bytes that may follow the last table of a compressed file
_MOST_AXES = 999  # and columns, by the FITS standard
_MOST_HDUS = 10_000
_SIZE_CARD = re.compile(rb"(BITPIX|NAXIS\d*|TFIELDS|PCOUNT|GCOUNT) *= *([-+]?\d+)")


def _data_size(file: BinaryIO) -> int | None:
    """Read one header, and return the bytes of its data, or None if there is none."""
    keys: dict[bytes, int] = {}
    for number in range(_LONGEST_HEADER):
        block = file.read(_BLOCK)
        if len(block) < _BLOCK or not (
            number or block.startswith((b"SIMPLE", b"XTENSION"))
        ):
            return None
        for start in range(0, _BLOCK, _CARD):
            if card := _SIZE_CARD.match(block, start, start + _CARD):
                keys.setdefault(card[1], int(card[2]))
            elif block[start : start + 8] == b"END     ":
                if max(keys.get(b"NAXIS", 0), keys.get(b"TFIELDS", 0)) > _MOST_AXES:
                    raise OSError(f"a header gives over {_MOST_AXES} axes or columns")
                axes = [v for k, v in keys.items() if k.startswith(b"NAXIS") and k[5:]]
                count = (math.prod(axes) if axes else 0) + keys.get(b"PCOUNT", 0)
                size = abs(keys.get(b"BITPIX", 8)) // 8 * keys.get(b"GCOUNT", 1) * count
                if size < 0:
                    raise OSError("a header gives a negative size")
                return -(-size // _BLOCK) * _BLOCK
    raise OSError("a header has no end")


@lru_cache(maxsize=256)
def _count(path: str, compressed: bool, stamp: tuple[int, ...]) -> tuple[int, int]:
    count = 0
    with cast(BinaryIO, (gzip.open if compressed else open)(path, "rb")) as file:
        while (size := _data_size(file)) is not None:
            if (count := count + 1) > _MOST_HDUS:
                raise OSError(f"it has over {_MOST_HDUS} extensions")
            file.seek(min(size, 2**50), os.SEEK_CUR)
        # Only at its end does gzip check its CRC, whose failure astropy would ignore.
        if compressed and len(file.read(_MOST_PADDING + 1)) > _MOST_PADDING:
            raise OSError("megabytes of padding follow its last table")
        length = file.tell() if compressed else stamp[0]
    if not count:
        raise OSError("its first header is cut short")
    return count, length


def stamp_of(path: StrPath) -> tuple[int, ...]:
    """Return what changes when a file does."""
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def extent_of(path: StrPath, compressed: bool) -> tuple[int, int]:
    """Return the number of HDUs, and the bytes that the file holds once unpacked."""
    return _count(os.path.abspath(path), compressed, stamp_of(path))
