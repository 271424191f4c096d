"""Noise that is described by files."""

from collections.abc import Sequence

import numpy as np

from .._files.fits_file import open_fits
from .._files.healpix_table import HealpixTable
from .._files.read_maps import Columns, find_columns
from .._files.text import read_table
from .._skies import STOKES
from .._typing import StrPath


def read_variance_of(
    path: StrPath,
    column: Columns | None,
    ordering: str | None,
    factors: Sequence[float],
    fields: str,
) -> np.ndarray:
    """Read the variance of a map that `factors` take to its channel's unit."""
    with open_fits(path) as hdus:
        table = HealpixTable(path, hdus)
        columns = find_columns(table, column, STOKES[fields])
        maps = [table.read(c, ordering, np.dtype(float)) for c in columns]
    return np.squeeze(maps * np.square(factors)[:, None])


def read_spectra(paths: Sequence[StrPath], fields: str) -> np.ndarray:
    tables = [read_table(path) for path in paths]
    for path, table in zip(paths, tables, strict=True):
        if (
            len(table) != len(fields) + 1
            or (table[0] != np.arange(table.shape[1])).any()
        ):
            raise ValueError(
                f"{path} must hold the multipoles 0, 1, 2, ... in its first column, "
                f"then one noise spectrum for each of {', '.join(fields)}."
            )
    size = min(table.shape[1] for table in tables)
    return np.squeeze(np.stack([table[1:, :size] for table in tables], axis=1))
