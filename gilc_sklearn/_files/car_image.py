"""One FITS image in the CAR projection, with a plane for each map."""

import math

import numpy as np

from .._checks import warn
from .._limits import MAX_CHANNELS, check_memory
from .._pixels import Car, laid_out
from .._pixels.wcs import Wcs, in_degrees, system_of
from .._typing import Key, StrPath
from .fits_file import Hdus, Table, check_stated_size, table_data
from .map_file import MapFile

_STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}


def projected_image(hdus: Hdus, hdu: Key | None) -> "Table | None":
    for number, found in enumerate(hdus):
        is_image = found.header.get("XTENSION", "IMAGE") == "IMAGE"
        is_chosen = hdu in (None, number) or str(hdu).upper() == found.name.upper()
        if (
            is_image
            and is_chosen
            and found.header["NAXIS"] > 1
            and "CTYPE1" in found.header
        ):
            return found
    return None


def _wcs_of(path: StrPath, image: Table) -> Wcs:
    from astropy.wcs import WCS  # slow to import, and most runs are in HEALPix

    header = image.header.copy()
    header["WCSAXES"] = max(header["NAXIS"], header.get("WCSAXES", 0))
    for key in header["CUNIT?"]:
        header[key] = {"degree": "deg", "degrees": "deg", "deg": "deg"}.get(
            str(header[key]).lower(), header[key]
        )
    try:
        return in_degrees(WCS(header, fix=False), str(path))
    except (ValueError, MemoryError) as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"astropy cannot read the WCS of {path}: {reason}") from None


class CarImage(MapFile):
    """Planes are counted along all the axes before the pixels, the last one fastest."""

    def __init__(self, path: StrPath, hdus: Hdus, image: Table) -> None:
        super().__init__(path, hdus, image)
        check_stated_size(path, image)
        self._scaling = image.header.get("BSCALE", 1), image.header.get("BZERO", 0)
        if (count := math.prod(planes := image.shape[:-2])) > 3 * MAX_CHANNELS:
            raise ValueError(
                f"{path} has {count} planes, and at most {3 * MAX_CHANNELS} are read. "
                "Cut out those that you need."
            )
        whole = _wcs_of(path, image)
        self._wcs = whole.sub([1, 2])
        self.pixels = laid_out(Car.of(image.shape, self._wcs, str(path)))
        self.names = [self.keyword(f"NAME{n + 1}") or f"PLANE{n}" for n in range(count)]
        self._ghz: list[float] | None = None
        self._has_stokes_axis = False
        self._part: tuple[range, range] | None = None
        if planes:
            self._read_axes(whole, np.indices(planes).reshape(len(planes), -1)[::-1])
        # Known to be I, Q and U, three planes must not pass for three channels.
        if (
            self.stokes is None
            and count == 3
            and self.pol_convention
            and not self.keyword("NAME1")
        ):
            self.stokes = list("IQU")
        if self.stokes and len(set(self.stokes)) == count:
            self.names = self.stokes

    def _read_axes(self, whole: Wcs, indices: np.ndarray) -> None:
        """Ask astropy for each plane's Stokes parameter and frequency."""
        from astropy import units

        pixels = np.tile(whole.wcs.crpix - 1, (indices.shape[1], 1))
        pixels[:, 2 : 2 + len(indices)] = indices.T
        world = whole.wcs_pix2world(pixels, 0).T
        for kind, unit, values in zip(
            whole.wcs.ctype, whole.wcs.cunit, world, strict=True
        ):
            if kind == "STOKES":
                self.stokes = [
                    _STOKES_CODES.get(round(v), f"STOKES{v:g}") for v in values
                ]
                self._has_stokes_axis = True
            elif kind[:4] in ("FREQ", "WAVE", "WAVN", "ENER"):
                self._ghz = (values * unit).to_value("GHz", units.spectral()).tolist()

    @property
    def coordinates(self) -> str | None:
        return system_of(self._wcs)

    def frequency(self, column: int) -> float | None:
        return super().frequency(column) if self._ghz is None else self._ghz[column]

    def assumed_convention(self) -> str:
        if not self._has_stokes_axis:
            return super().assumed_convention()
        warn(
            f"{self.path} has a STOKES axis and no POLCCONV, so its U is read as IAU, "
            "as pixell does. Settle it with pol_convention='IAU' or 'COSMO'."
        )
        return "IAU"

    def _number(self, column: int) -> int:
        return column + 1

    def _stated_unit(self, column: int) -> str:
        return self.keyword(f"UNIT{column + 1}")

    def is_compact(self, column: int) -> bool:
        return self.keyword("BITPIX") == "-32"

    def crop(self, rows: range, columns: range) -> None:
        self._part = rows, columns

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        if self._part:
            (rows, columns), shape = self._part, self._table.shape
            wraps = columns.start < 0 or columns.stop > shape[-1]
            part = self._table.section[
                *map(int, np.unravel_index(column, shape[:-2]) if shape[:-2] else ()),
                rows.start : rows.stop,
                slice(None) if wraps else slice(columns.start, columns.stop),
            ]
            part = part.take(columns, axis=1, mode="wrap") if wraps else part
            return self._marked(part.ravel(), dtype, blank, *self._scaling)
        size = self.pixels.n_given * (8 * len(self.names) + 2 * dtype.itemsize)
        check_memory(
            size, f"Reading {self.path}, a {self.pixels},", "Downgrade it first."
        )
        stored = table_data(self.path, self._table).reshape(len(self.names), -1)[column]
        return self._marked(stored, dtype, blank, *self._scaling)
