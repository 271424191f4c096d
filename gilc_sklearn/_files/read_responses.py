"""Beams and bandpasses, from FITS or text."""

import numpy as np
from scipy import constants

from .._sphere.windows import ARCMIN, FWHM_PER_SIGMA, fwhm_of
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
from .text import by_multipole, read_table

_BEAM_COLUMNS = {"TEMPERATURE", "BL", "B_L", "BEAM", "INT_BEAM", "T"}
_MULTIPOLE_COLUMNS = ("ELL", "L", "MULTIPOLE", "ELLS")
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
    return by_multipole(path, table[0], _text_column(path, table, column))


def _text_column(path: StrPath, table: np.ndarray, column: Key | None) -> np.ndarray:
    numbers = [str(number) for number in range(len(table))]
    return table[column_index(path, numbers, 1 if column is None else column)]


def _normalised(beam: np.ndarray) -> np.ndarray:
    """Divide by B_0 a beam in steradians, which shows by B_0 being about its area."""
    if (
        beam.size < 3
        or not 0 < beam[0] < 0.01
        or not np.abs(beam).max() < 1.5 * beam[0]
    ):
        return beam
    gaussian_area = 2 * np.pi * (fwhm_of(beam / beam[0]) * ARCMIN / FWHM_PER_SIGMA) ** 2
    # Some files hold the solid angle, and ACT's hold it over 2π.
    fits = any(
        gaussian_area / 2 < factor * beam[0] < 2 * gaussian_area
        for factor in (1, 2 * np.pi)
    )
    return beam / beam[0] if fits else beam


def read_beam(
    path: StrPath, *, hdu: Key | None = None, column: Key | None = None
) -> np.ndarray:
    """Read a b_ℓ or a T_ℓ, from ℓ = 0, for an `Instrument`'s `beams` or `transfers`.

    The values are kept as they are, also where b_0 is not quite 1. A beam in
    steradians, as ACT ships them, is divided by its first value.

    Parameters
    ----------
    path : path
        A FITS table, or text with the columns ℓ and b_ℓ, or with b_ℓ alone.
    hdu : int or str, optional
        Which table, if the file holds several beams.
    column : int or str, optional
        The default is the temperature beam. In text it is counted from 0.
    """
    if is_fits(path):
        with open_fits(path) as hdus:
            marks = _BEAM_COLUMNS | {str(column).upper()}
            table = _only_table(path, hdus, hdu, "beam", marks - {"NONE"})
            names = table.columns.names
            ell = next((n for n in names if n.upper() in _MULTIPOLE_COLUMNS), None)
            if column is None:
                others = [name for name in names if name != ell]
                column = next(
                    (n for n in others if n.upper() in _BEAM_COLUMNS), others[0]
                )
            data = table_data(path, table)
            beam = np.ravel(data.field(column_index(path, names, column))).astype(float)
            if ell is not None and beam.size:
                beam = by_multipole(path, np.ravel(data.field(ell)), beam)
    else:
        beam = _text_beam(path, column)
    beam = _normalised(beam)
    if beam.size < 3 or not np.isfinite(beam).all() or not 0.5 < beam.max() <= 1.5:
        raise ValueError(
            f"{path} does not hold a beam: b_ℓ or T_ℓ must be finite, come near 1 and "
            "stay below 1.5. Choose the right column with column=, or normalise it."
        )
    return beam


def _fits_bandpass(
    path: StrPath, hdu: Key | None, column: Key | None
) -> tuple[np.ndarray, bool]:
    with open_fits(path) as hdus:
        mark = column.upper() if isinstance(column, str) else "TRANSMISSION"
        table = _only_table(path, hdus, hdu, "bandpass", {mark})
        names = table.columns.names
        axis = next(
            (i for i, name in enumerate(names) if name.upper() in _FREQUENCY_COLUMNS), 0
        )
        transmission = column_index(path, names, mark if column is None else column)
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
    path: StrPath,
    *,
    hdu: Key | None = None,
    column: Key | None = None,
    radiometer: bool | None = None,
) -> np.ndarray:
    """Read a bandpass, for the `bandpasses` of an `Instrument`.

    Parameters
    ----------
    path : path
        A FITS table, or text with the columns GHz and transmission.
    hdu : int or str, optional
        Which table, if the file holds several bandpasses.
    column : int or str, optional
        That of the transmission. In text it is counted from 0, and the default is 1.
    radiometer : bool, optional
        True if the file gives the response to Rayleigh-Jeans temperature, not to
        intensity; it is then divided by ν². The default is True for the Planck LFI
        instrument model, and False for any other file.

    Returns
    -------
    ndarray of shape (2, n)
        GHz, and transmission per unit of intensity.
    """
    if is_fits(path):
        pair, is_lfi = _fits_bandpass(path, hdu, column)
    else:
        table, is_lfi = read_table(path), False
        pair = (
            np.array([table[0], _text_column(path, table, column)])
            if len(table) > 1
            else table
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
