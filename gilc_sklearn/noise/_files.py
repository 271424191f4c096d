"""Noise that is described by files."""

from collections.abc import Sequence

import numpy as np

from .._checks import check_choice, per_channel, warn
from .._files.car_image import CarImage
from .._files.find_maps import Columns, find_columns, open_maps
from .._files.map_file import MapFile
from .._files.read_maps import Paths, channel_places, file_unit
from .._files.text import by_multipole, read_table
from .._instrument.instrument import Instrument, conversion
from .._instrument.units import TRACER, unit_and_power
from .._skies import STOKES, Sky
from .._skies.labels import common_coordinates
from .._typing import Key, PerChannel, StrPath

POWERS = {"variance": 2, "rms": 1, "inverse_variance": -2}
_NAMES = {"variance": "{0}{0}_COV", "rms": "{0}_RMS", "inverse_variance": "{0}_IVAR"}


def _noise_columns(
    table: MapFile, given: Columns | None, stokes: str, slot: int, n_slots: int
) -> list[int]:
    if given is None and n_slots == 1 and table.stokes is None:
        upper = [name.upper() for name in table.names]
        for pattern in _NAMES.values():
            if all(pattern.format(name) in upper for name in stokes):
                return [upper.index(pattern.format(name)) for name in stokes]
        if isinstance(table, CarImage) and len(upper) == 3:  # as ACT's, unmarked
            return ["IQU".index(name) for name in stokes]
        if len(upper) > len(stokes):
            raise ValueError(
                f"{table.path} has the columns {', '.join(table.names)}. Name those of "
                "the noise with columns= (variance_column in a run file)."
            )
    return find_columns(table, given, stokes, slot, n_slots, of_noise=True)


def _power(table: MapFile, column: int, kind: str | None) -> int:
    stated = table.unit(column)
    found = None if stated is None else unit_and_power(stated)[1]
    if kind is None:
        if found not in POWERS.values():
            raise ValueError(
                f"The unit of {table.path} does not say what kind of noise map it is. "
                "Pass kind='variance', 'rms' or 'inverse_variance', and units=."
            )
        return found or 0
    power = POWERS[check_choice("kind", kind, POWERS)]
    if found not in (None, power):
        problem = f"{table.path} is given as {kind!r}, but its unit is {stated!r}."
        if found != 1:
            raise ValueError(f"{problem} Give the kind that the unit shows.")
        # Files often keep their map's plain unit.
        warn(f"{problem} It is read as given. If it holds an rms, say 'rms' instead.")
    return power


def read_variance(
    paths: Paths,
    instrument: Instrument,
    *,
    kind: PerChannel[str | None] = None,
    fields: str = "T",
    units: PerChannel[str | None] = None,
    columns: PerChannel[Columns | None] = None,
    ordering: PerChannel[str | None] = None,
    hdu: PerChannel[Key | None] = None,
    coordinates: str | None = None,
    blank: PerChannel[float | None] = None,
) -> Sky:
    """Read maps of the variance, the rms or the inverse variance, for `noise.Variance`.

    Parameters
    ----------
    paths, instrument, fields, columns, ordering, hdu, coordinates, blank
        As in `read_sky`. Planck's II_COV, QQ_COV and UU_COV are found by name. A file
        with one map is that of I, and Q and U then get twice its variance.
    kind : {"variance", "rms", "inverse_variance"}, optional
        The default is what the file's unit shows, such as K_CMB^2, K_CMB or 1/K_CMB^2.
    units : str, optional
        The unit of the map that the noise belongs to, in place of the header's.

    Returns
    -------
    Sky
        Variances, in the square of the instrument's units. A pixel whose value is not
        positive is NaN, and must be masked.
    """
    stokes = STOKES[check_choice("fields", fields, STOKES)]
    options = {"kind": kind, "units": units, "ordering": ordering, "blank": blank}
    each = {name: per_channel(name, v, len(instrument)) for name, v in options.items()}
    maps, labels = [], []
    for channel, place in enumerate(
        channel_places(paths, instrument, hdu, columns, stokes)
    ):
        given = {name: values[channel] for name, values in each.items()}
        with open_maps(place.path, place.hdu, stokes) as table:
            variances = []
            is_one = len(table.names) == 1 and table.stokes in (None, ["I"])
            wanted = "I" if is_one and place.columns is None else stokes
            for column in _noise_columns(table, place.columns, wanted, *place.slot):
                power = _power(table, column, given["kind"])
                stated = (
                    TRACER if instrument.units[channel] == TRACER else given["units"]
                )
                unit = file_unit(table, column, stated, of_noise=True)
                values = table.read(
                    column, given["ordering"], np.dtype(float), given["blank"]
                )
                values[~(values > 0)] = np.nan
                variances.append(
                    values ** (2 / power) * conversion(instrument, channel, unit) ** 2
                )
            labels.append(table.label(column, instrument.units[channel]))
        if wanted != stokes:  # each detector splits its time between Q and U
            variances = [variances[0] * (1 if s == "I" else 2) for s in stokes]
        values = variances[0] if len(stokes) == 1 else np.array(variances)
        maps.append(
            table.pixels.shaped(
                values,
                coordinates if coordinates in tuple("GCEB") else table.coordinates,
            )
        )
    return Sky(tuple(maps), common_coordinates(labels, coordinates), tuple(labels))


def read_spectra(paths: Sequence[StrPath], fields: str) -> np.ndarray:
    tables = [read_table(path) for path in paths]
    for path, table in zip(paths, tables, strict=True):
        if len(table) != len(fields) + 1:
            raise ValueError(
                f"{path} must hold the multipoles in its first column, then one noise "
                f"spectrum for each of {', '.join(fields)}."
            )
    spectra = [by_multipole(p, t[0], t[1:]) for p, t in zip(paths, tables, strict=True)]
    size = min(each.shape[1] for each in spectra)
    return np.squeeze(np.stack([each[:, :size] for each in spectra], axis=1))
