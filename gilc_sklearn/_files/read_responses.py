"""Beams and bandpasses, from FITS or text."""

import numpy as np
from scipy import constants

from .._typing import Key, StrPath
from .fits_file import (
    Hdus,
    Table,
    chosen_table,
    column_index,
    is_fits,
    open_fits,
    table_data,
    tables_of,
)
from .text import read_table

_BEAM_COLUMNS = {"TEMPERATURE", "BL", "B_L", "BEAM", "INT_BEAM", "T"}
_FREQUENCY_COLUMNS = ("FREQUENCY", "FREQ", "WAVENUMBER", "NU")
_GHZ_PER_UNIT = {"": 1, "ghz": 1, "mhz": 1e-3, "hz": 1e-9}
_GHZ_PER_UNIT |= dict.fromkeys(("cm-1", "1/cm", "cm^-1"), constants.c * 1e-7)


def _only_table(
    path: StrPath, hdus: Hdus, hdu: Key | None, kind: str, marks: set[str]
) -> Table:
    if hdu is not None:
        return chosen_table(path, hdus, hdu)
    found = [
        table
        for table in tables_of(hdus)
        if marks & {name.upper() for name in table.columns.names}
        and "ORDERING" not in table.header
    ]
    if len(found) == 1:
        return found[0]
    if not found:
        raise ValueError(
            f"{path} holds no {kind}: no table has a column "
            f"{' or '.join(sorted(marks))}."
        )
    raise ValueError(
        f"{path} holds {len(found)} {kind}s. Choose one with hdu= ({kind}_hdu in a run "
        f"file): {', '.join(table.name for table in found)}."
    )


def _text_beam(path: StrPath, column: Key | None) -> np.ndarray:
    table = read_table(path)
    if len(table) == 1:
        return table[0]
    first = int(table[0, 0])
    if first not in (0, 1, 2) or not np.array_equal(
        table[0], first + np.arange(table.shape[1])
    ):
        raise ValueError(
            f"The first column of {path} must count the multipoles one by one from 0, "
            "1 or 2, with b_ℓ in the second. Check the columns and the decimal mark."
        )
    index = column_index(
        path, [str(n) for n in range(len(table))], 1 if column is None else column
    )
    return np.pad(table[index], (first, 0), mode="edge")


def read_beam(
    path: StrPath, *, hdu: Key | None = None, column: Key | None = None
) -> np.ndarray:
    """Read a measured b_ℓ, from ℓ = 0, for the `beams` of an `Instrument`.

    The values are kept as they are, also where b_0 is not quite 1.

    Parameters
    ----------
    path : path
        A FITS table, or text with the columns ℓ and b_ℓ, or with b_ℓ alone.
    hdu : int or str, optional
        Which table, if the file holds several beams.
    column : int or str, optional
        The default is the temperature beam.
    """
    if is_fits(path):
        with open_fits(path) as hdus:
            marks = _BEAM_COLUMNS | {str(column).upper()}
            table = _only_table(path, hdus, hdu, "beam", marks - {"NONE"})
            names = table.columns.names
            if column is None:
                column = next((n for n in names if n.upper() in _BEAM_COLUMNS), 0)
            stored = table_data(path, table).field(column_index(path, names, column))
            beam = np.ravel(stored).astype(float)
    else:
        beam = _text_beam(path, column)
    if (
        beam.size < 3
        or not np.isfinite(beam).all()
        or not 0.5 < beam[:3].max() < 1.5
        or beam.max() > 1.5
    ):
        raise ValueError(
            f"{path} does not hold a beam: b_ℓ must be finite, start near 1 and stay "
            "below 1.5. Choose the right column with column=."
        )
    return beam


def _fits_bandpass(path: StrPath, hdu: Key | None) -> tuple[np.ndarray, bool]:
    with open_fits(path) as hdus:
        table = _only_table(path, hdus, hdu, "bandpass", {"TRANSMISSION"})
        names = table.columns.names
        axis = next(
            (i for i, name in enumerate(names) if name.upper() in _FREQUENCY_COLUMNS), 0
        )
        transmission = column_index(path, names, "TRANSMISSION")
        unit = str(table.columns[axis].unit or "").strip().lower()
        if unit not in _GHZ_PER_UNIT:
            raise ValueError(
                f"{path} gives frequencies in {unit!r}. Convert them to GHz."
            )
        data = table_data(path, table)
        pair = np.array(
            [np.ravel(data.field(axis)), np.ravel(data.field(transmission))], float
        )
        pair[0] *= _GHZ_PER_UNIT[unit]
        # Planck's LFI, and no other, labels a column of GHz as a wavenumber.
        return pair, names[axis].upper() == "WAVENUMBER" and unit == "ghz"


def read_bandpass(
    path: StrPath, *, hdu: Key | None = None, radiometer: bool | None = None
) -> np.ndarray:
    """Read a bandpass, for the `bandpasses` of an `Instrument`.

    Parameters
    ----------
    path : path
        A FITS table, or text with the columns GHz and transmission.
    hdu : int or str, optional
        Which table, if the file holds several bandpasses.
    radiometer : bool, optional
        True if the file gives the response to Rayleigh-Jeans temperature, not to
        intensity; it is then divided by ν². The default is True for the Planck LFI
        instrument model, and False for any other file.

    Returns
    -------
    ndarray of shape (2, n)
        GHz, and transmission per unit of intensity.
    """
    pair, is_lfi = (
        _fits_bandpass(path, hdu) if is_fits(path) else (read_table(path)[:2], False)
    )
    steps = np.diff(pair[0])
    ordered = (steps >= 0).all() or (steps <= 0).all()
    if len(pair) < 2 or not (
        np.isfinite(pair).all() and ordered and pair[0].min() >= 0 < pair[1].max()
    ):
        raise ValueError(
            f"{path} does not hold a bandpass: its first column must be frequencies in "
            "order, in GHz, and its second the transmission."
        )
    pair = pair[:, pair[0] > 0]
    if is_lfi if radiometer is None else radiometer:
        pair[1] *= (pair[0, pair[1].argmax()] / pair[0]) ** 2
    return pair
