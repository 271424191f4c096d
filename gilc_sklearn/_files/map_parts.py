"""Maps whose Stokes parameters or weights lie in several extensions or files."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._typing import StrPath
from .map_file import MapFile

Part = tuple[MapFile, int]  # a column
WEIGHTS = ("TT", "TQ", "TU", "QQ", "QU", "UU")
_SINGULAR = (
    1e-9  # a determinant, over the diagonal's product, that leaves Q or U unknown
)


@dataclass(frozen=True)
class StokesFiles:
    """One channel's files, one for each Stokes map. The first stands for them all."""

    paths: tuple[StrPath, ...]

    def __fspath__(self) -> str:
        return os.fspath(self.paths[0])

    def __iter__(self) -> Iterator[StrPath]:
        return iter(self.paths)

    @property
    def name(self) -> str:
        return ", ".join(Path(path).name for path in self.paths)


class Gathered(MapFile):
    """Columns from several tables or images, with the header of the first."""

    def __init__(self, parts: Sequence[Part], names: Sequence[str]) -> None:
        self._parts, first = parts, parts[0][0]
        vars(self).update(
            {key: vars(first)[key] for key in ("path", "_primary", "_table")}
        )
        self.names, self.pixels = list(names), first.pixels
        self.stokes = self.names
        for table, index in parts:
            if (
                table.frequency(index)
                not in (None, ghz := first.frequency(parts[0][1]))
                and ghz
            ):
                raise ValueError(
                    f"{first.path} and {table.path} are given for one channel, but "
                    f"state {ghz:g} and {table.frequency(index):g} GHz. Sort the files."
                )
            if (table.pixels, table.coordinates) != (first.pixels, first.coordinates):
                raise ValueError(
                    f"{first.path} and {table.path} hold Stokes maps of one channel, "
                    "but differ in their pixels, their place on the sky or their "
                    "coordinates. Bring them to one geometry."
                )

    @property
    def coordinates(self) -> str | None:
        return self._parts[0][0].coordinates

    @property
    def pol_convention(self) -> str | None:
        return next(
            filter(None, (t.pol_convention for t, _ in self._parts[::-1])), None
        )

    def assumed_convention(self) -> str:
        return self._parts[-1][0].assumed_convention()

    def _number(self, column: int) -> int:
        return column + 1

    def _stated_unit(self, column: int) -> str:
        table, index = self._parts[column]
        return table.unit(index) or ""

    def frequency(self, column: int) -> float | None:
        table, index = self._parts[column]
        return table.frequency(index)

    def is_nested(self, ordering: str | None) -> bool:
        return max(table.is_nested(ordering) for table, _ in self._parts)

    def crop(self, rows: range, columns: range) -> None:
        for table, _ in self._parts:
            table.crop(rows, columns)

    def is_compact(self, column: int) -> bool:
        table, index = self._parts[column]
        return table.is_compact(index)

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        table, index = self._parts[column]
        return table.read(index, ordering, dtype, blank)


class Unweighted(Gathered):
    """Maps that are stored times their weights, W·m, as SPT's are."""

    def __init__(self, maps: dict[str, Part], weights: dict[str, Part]) -> None:
        super().__init__(list(maps.values()), list(maps))
        needed = {"I": WEIGHTS[:1], "IQU": WEIGHTS}.get("".join(maps), ())
        if not needed or not weights.keys() >= set(needed):
            raise ValueError(
                f"{self.path} is stored times its weights, and lacks some of them: "
                "I needs TT, and I, Q and U need TT to UU. Divide them out first."
            )
        self._weights = Gathered(
            [*maps.values(), *(weights[k] for k in needed)], [*maps, *needed]
        )

    def crop(self, rows: range, columns: range) -> None:
        self._weights.crop(rows, columns)

    def read(
        self,
        column: int,
        ordering: str | None,
        dtype: np.dtype,
        blank: float | None = None,
    ) -> np.ndarray:
        every, n = self._weights, len(self.names)
        values = np.array(
            [
                every.read(c, ordering, np.dtype(float), blank)
                for c in range(len(every.names))
            ]
        )
        matrices, upper = np.empty((values.shape[1], n, n)), np.triu_indices(n)
        matrices[:, *upper] = matrices.mT[:, *upper] = np.nan_to_num(values[n:].T)
        scale = np.diagonal(matrices, axis1=1, axis2=2).prod(axis=1)
        known = (scale > 0) & (np.linalg.det(matrices) > _SINGULAR * scale)
        found = np.full(values.shape[1], np.nan, dtype)
        found[known] = np.linalg.solve(matrices[known], values[:n, known].T[..., None])[
            :, column, 0
        ]
        return found
