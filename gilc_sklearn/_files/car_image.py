"""One FITS image in the CAR projection, with a plane for each map."""

import math

import numpy as np

from .._limits import check_memory
from .._pixels import Car
from .._pixels.car import system_of
from .._typing import Key, StrPath
from .fits_file import Hdus, Table, table_data
from .map_file import MapFile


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


class CarImage(MapFile):
    """Planes are counted along all the axes before the pixels, the last one fastest."""

    def __init__(self, path: StrPath, hdus: Hdus, image: Table) -> None:
        from astropy.wcs import WCS  # slow to import, and most runs are in HEALPix

        super().__init__(path, hdus, image)
        self._wcs = WCS(image.header, naxis=2, fix=False)
        self.pixels = Car.of(image.shape, self._wcs, str(path))
        count = math.prod(image.shape[:-2])
        self.names = [self.keyword(f"NAME{n + 1}") or f"PLANE{n}" for n in range(count)]
        # Known to be I, Q and U, three planes must not pass for three channels.
        stated = self.pol_convention or self.keyword("CTYPE3") == "STOKES"
        if count == 3 and stated and not self.keyword("NAME1"):
            self.names = list("IQU")

    @property
    def coordinates(self) -> str | None:
        return system_of(self._wcs)

    def _number(self, column: int) -> int:
        return column + 1

    def _stated_unit(self, column: int) -> str:
        return self.keyword(f"UNIT{column + 1}")

    def is_compact(self, column: int) -> bool:
        return self.keyword("BITPIX") == "-32"

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        size = self.pixels.n_given * (8 * len(self.names) + 2 * dtype.itemsize)
        check_memory(
            size, f"Reading {self.path}, a {self.pixels},", "Downgrade it first."
        )
        stored = table_data(self.path, self._table).reshape(len(self.names), -1)[column]
        return self._marked(stored, dtype, blank)
