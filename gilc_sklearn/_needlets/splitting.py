"""From a sky's a_ℓm to each band's, and on to the band's grid."""

import math
from dataclasses import dataclass

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.tiling import Tiling
from .bands import Bands
from .memory import grid_dtype, node_memory, room_for_grids


@dataclass(frozen=True, eq=False)
class Splitter:
    bands: Bands
    common: np.ndarray  # (field, channel, ℓ): what every band's filter holds beside h_ℓ
    colatitudes: np.ndarray | None  # of the observed sky; grids are zero far from it

    @property
    def lmax(self) -> int:
        return self.common.shape[-1] - 1

    def filters(self, band: int) -> np.ndarray:
        """Return the filters into a band, as (field, channel in band, ℓ)."""
        window = self.bands.window(band)
        return self.common[:, self.bands.channels(band), : window.size] * window

    def agrees(self, other: "Splitter", band: int) -> bool:
        return self.bands is other.bands and np.array_equal(
            self.filters(band), other.filters(band)
        )

    def alms(self, alms: np.ndarray, band: int) -> np.ndarray:
        """Return a band's a_ℓm as (field, channel in band, coefficient)."""
        filters = self.filters(band).swapaxes(0, 1)
        pairs = zip(self.bands.channels(band), filters, strict=True)
        return np.stack(
            [harmonics.filtered(alms[:, c], self.lmax, f) for c, f in pairs], axis=1
        )

    def grids(
        self,
        alms: np.ndarray,
        tilings: dict[int, Tiling],
        dtype: np.dtype,
        workers: Workers,
    ) -> dict[int, np.ndarray]:
        """Return each band's coefficients as (field, channel in band, ring, φ)."""
        filters = {band: self.filters(band) for band in tilings}
        rings = {band: t.rings_near(self.colatitudes) for band, t in tilings.items()}
        grids = {
            band: np.zeros(
                (*filters[band].shape[:2], *tiling.grid_shape),
                grid_dtype(filters[band].shape[-1] - 1, dtype),
            )
            for band, tiling in tilings.items()
        }

        def synthesise(task: tuple[int, int], threads: int) -> None:
            band, slot = task
            own, grid = alms[:, self.bands.channels(band)[slot]], grids[band][:, slot]
            for part in harmonics.grid_parts(len(own), tilings[band].stokes):
                response = filters[band][part, slot]
                kind = np.result_type(grid, 1j)
                in_band = harmonics.filtered(own[part], self.lmax, response, kind)
                tilings[band].grid.fill(
                    grid[part], in_band, response.shape[-1] - 1, threads, rings[band]
                )

        tasks = [(b, slot) for b in tilings for slot in range(grids[b].shape[1])]
        workers.map_transforms(synthesise, tasks, "Splitting into bands")
        return grids


def _key(band: int, tiling: Tiling) -> tuple[object, ...]:
    return band, tiling.grid_shape, tiling.stokes


class SplitSky:
    """One sky on its way through the bands, and the only owner of its grids.

    Grids cost a quarter of a run, so one stage can have them kept for a later one.
    `lend` gives read-only grids. `take` gives grids to overwrite, and forgets them.
    Whatever is not held is made anew, so no order of calls changes a result.
    """

    def __init__(self, splitter: Splitter, alms: np.ndarray, dtype: np.dtype) -> None:
        self.splitter, self.alms, self.dtype = splitter, alms, dtype
        self._held: dict[tuple[object, ...], np.ndarray] = {}

    def batches(self, tilings: dict[int, Tiling]) -> list[dict[int, Tiling]]:
        """Group bands, the largest first, to bound the grids that are held at once."""
        n_fields, n_channels = self.alms.shape[:2]
        nodes = [node_memory(t, n_fields, n_channels) for t in tilings.values()]
        per_point = n_fields * n_channels * self.dtype.itemsize
        sizes = {b: per_point * math.prod(t.grid_shape) for b, t in tilings.items()}
        groups: list[dict[int, Tiling]] = []
        room = 0.0
        for band in sorted(tilings, key=lambda band: -sizes[band]):
            if sizes[band] > room:
                groups.append({})
                room = room_for_grids(max(sizes.values()), nodes)
            groups[-1][band] = tilings[band]
            room -= sizes[band]
        return groups

    def take(
        self, tilings: dict[int, Tiling], workers: Workers
    ) -> dict[int, np.ndarray]:
        held = {b: self._held.pop(_key(b, t), None) for b, t in tilings.items()}
        grids = {band: grid for band, grid in held.items() if grid is not None}
        missing = {band: tilings[band] for band in tilings if band not in grids}
        return grids | self.splitter.grids(self.alms, missing, self.dtype, workers)

    def lend(
        self, tilings: dict[int, Tiling], workers: Workers
    ) -> dict[int, np.ndarray]:
        views = {}
        for band, grid in self.take(tilings, workers).items():
            self._held[_key(band, tilings[band])] = grid
            views[band] = grid.view()
            views[band].flags.writeable = False
        return views

    def release(self) -> None:
        self._held.clear()

    def __reduce__(self) -> tuple[object, ...]:
        return SplitSky, (self.splitter, self.alms, self.dtype)
