"""Masks and hit maps from HEALPix FITS files."""

import numpy as np

from .._checks import check_choice, check_flag, check_integer
from .._pixels import Harmonic
from .._typing import Key, StrPath
from .find_maps import find_columns, map_in
from .fits_file import open_fits


def read_mask(
    path: StrPath,
    *,
    column: Key | None = None,
    bit: int | None = None,
    value: int | None = None,
    invert: bool = False,
    ordering: str | None = None,
    hdu: Key | None = None,
    coordinates: str | None = None,
    blank: float | None = None,
) -> np.ndarray:
    """Read a mask or a hit map as a RING or CAR map, with 0 for bad and missing pixels.

    The array remembers that it is RING, and the file's coordinates, so it goes with
    NESTED or rotated maps too. Its mean is the share of the sky that a mask keeps.

    Parameters
    ----------
    path : path
    column, ordering, hdu, coordinates, blank
        As in `read_sky`.
    bit : int, optional
        For a column of flags: keep the pixels in which this bit is set.
    value : int, optional
        For a column of labels: keep the pixels that have this one.
    invert : bool, default=False
        Keep the other pixels instead: for flags and masks in which 1 means bad.
    """
    if bit is not None and value is not None:
        raise ValueError("Give either bit or value, not both.")
    with open_fits(path) as hdus:
        table = map_in(path, hdus, hdu)
        if isinstance(table.pixels, Harmonic):
            raise ValueError(f"{path} holds a_ℓm, and a mask must be a map.")
        (index,) = find_columns(table, column, "I")
        stored = table.read(index, ordering, np.dtype(float), blank)
        system = (
            check_choice("coordinates", coordinates, "GCEB")
            if coordinates
            else table.coordinates
        )
    values = np.nan_to_num(stored, nan=0)
    if bit is not None:
        if (values % 1).any() or check_integer("bit", bit, 0) > 52:
            raise ValueError(
                f"{path} has no bit {bit}: it needs a column of whole numbers that "
                "wide. Choose one with column=."
            )
        values = values.astype(np.int64) >> check_integer("bit", bit, 0) & 1
    if value is not None:
        values = 1.0 * (values == value)
    if check_flag("invert", invert):
        if values.min() < 0 or values.max() > 1:
            raise ValueError(
                f"To be inverted, {path} must lie from 0 to 1. Give bit or value."
            )
        values = 1 - values
    return table.pixels.shaped(
        np.where(np.isnan(stored), 0, values).astype(np.float32), system
    )
