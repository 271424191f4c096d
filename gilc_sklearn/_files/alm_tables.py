"""a_ℓm as HEALPix writes them: a table of index, real and imaginary part for each."""

import math

import numpy as np

from .._limits import MAX_NSIDE, check_memory
from .._pixels import Harmonic
from .._sphere.harmonics import n_coefficients
from .._typing import StrPath
from .fits_file import Hdus, Table, table_data
from .map_file import MapFile


def holds_alms(table: Table) -> bool:
    return [name.upper()[:4] for name in table.columns.names[:3]] == [
        "INDE",
        "REAL",
        "IMAG",
    ]


class AlmTables(MapFile):
    """Each table counts as a column. Three for one channel are T, E and B."""

    def __init__(self, path: StrPath, hdus: Hdus, tables: list[Table]) -> None:
        super().__init__(path, hdus, tables[0])
        self._tables = tables
        self.names = [f"ALM{number}" for number in range(len(tables))]
        self.stokes = list("IQU") if len(tables) == 3 and not self.is_ours else None
        self.pixels = Harmonic.up_to(
            max(math.isqrt(self._index(t).max()) for t in tables)
        )

    def _index(self, table: Table) -> np.ndarray:
        """Return ℓ² + ℓ + m."""
        index = np.ravel(table_data(self.path, table).field(0))
        if (
            index.dtype.kind not in "iu"
            or not index.size
            or not 0 < index.min() <= index.max() <= (3 * MAX_NSIDE) ** 2
        ):
            raise ValueError(
                f"The index of the a_ℓm in {self.path} must hold ℓ² + ℓ + m + 1, for ℓ "
                f"below {3 * MAX_NSIDE}. The file may be damaged."
            )
        return index.astype(np.int64) - 1

    def _number(self, column: int) -> int:
        return column + 1

    def _stated_unit(self, column: int) -> str:
        return str(self._tables[column].columns[1].unit or "").strip()

    def is_compact(self, column: int) -> bool:
        return False

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        """Return them in healpy's order, with zeros for those that are not listed."""
        lmax, table = self.pixels.safe_lmax, self._tables[column]
        check_memory(
            16 * n_coefficients(lmax),
            f"Reading {self.path}, up to ℓ = {lmax},",
            "Cut it at a lower ℓ.",
        )
        index, data = self._index(table), table_data(self.path, table)
        ell = np.sqrt(index).astype(np.int64)
        if ((m := index - ell**2 - ell) < 0).any():
            raise ValueError(
                f"{self.path} lists a_ℓm with m < 0. Keep those of a real map, m ≥ 0."
            )
        alm = np.zeros(n_coefficients(lmax), complex)
        alm[m * (2 * lmax + 1 - m) // 2 + ell] = np.ravel(
            data.field(1) + 1j * data.field(2)
        )
        return alm
