"""Local covariances of needlet coefficients."""

from collections.abc import Iterable, Mapping

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling
from .footprints import Sets, means_by_set
from .mask import Mask
from .splitting import SplitSky, batches


def cell_products(
    tilings: dict[int, Tiling],
    grids: dict[int, np.ndarray],
    masks: dict[int, np.ndarray],
    workers: Workers,
) -> dict[int, np.ndarray]:
    """Return each band's products, summed as (field, row, column, map, map)."""
    sums = {}
    for band, grid in grids.items():
        n_fields, n_maps = grid.shape[:2]
        tiling = tilings[band]
        sums[band] = np.empty(
            (n_fields, tiling.n_rows, tiling.n_columns, n_maps, n_maps)
        )

    def add_row(task: tuple[int, int]) -> None:
        band, row = task
        for field, grid in enumerate(grids[band]):
            sums[band][field, row] = tilings[band].sum_products(
                grid, row, masks.get(band)
            )

    tasks = [(band, row) for band in grids for row in range(tilings[band].n_rows)]
    workers.map(add_row, tasks, "Multiplying channels")
    return sums


def _smooth(
    tiling: Tiling, sums: np.ndarray, areas: np.ndarray, sets: Sets | None
) -> np.ndarray:
    upper = np.triu_indices(sums.shape[-1])
    covariance = np.empty((len(sums), *tiling.node_shape, *sums.shape[-2:]))
    for field_sums, field_covariance in zip(sums, covariance, strict=True):
        if sets is None:
            means = local_means(tiling, field_sums[..., *upper], areas)
        else:
            means = means_by_set(tiling, sets, field_sums[..., *upper], areas)
        field_covariance[..., *upper] = field_covariance.mT[..., *upper] = means
    return covariance


class Pool:
    """Adds up the products of channels, sky after sky."""

    def __init__(
        self,
        mask: Mask,
        tilings: dict[int, Tiling],
        workers: Workers,
        sets: Mapping[int, Sets],
    ) -> None:
        self.tilings, self.sets, self._workers = tilings, sets, workers
        self._masks = mask.on_grids(tilings)
        self._sums: dict[int, np.ndarray] = {}
        self.n_skies = 0

    def add(self, sky: SplitSky, keep_grids: bool = False) -> None:
        """With `keep_grids`, the sky is left holding those of its largest bands."""
        tilings, masks, workers = self.tilings, self._masks, self._workers
        on_grid = {b: t for b, t in tilings.items() if masks or not t.is_global}
        found = {
            band: harmonics.mean_products(
                sky.splitter.alms(sky.alms, band), tilings[band].lmax
            )[:, None, None]
            for band in tilings.keys() - on_grid.keys()
        }
        for number, batch in enumerate(batches(on_grid)):
            split = sky.lend if keep_grids and number == 0 else sky.take
            found |= cell_products(batch, split(batch, workers), masks, workers)
        self._sums = {band: self._sums.get(band, 0) + found[band] for band in tilings}
        self.n_skies += 1

    def _areas(self, band: int) -> np.ndarray:
        return self.n_skies * self.tilings[band].cell_areas(self._masks.get(band))

    def means(self) -> dict[int, np.ndarray]:
        """Return each band's covariance over all the observed sky, as (field, n, n)."""
        return {
            b: s.sum(axis=(1, 2)) / self._areas(b).sum() for b, s in self._sums.items()
        }

    def means_by_set(self) -> dict[int, np.ndarray]:
        """Return the same over the sky that each set shares, as (set, field, n, n)."""
        return {
            band: np.einsum(
                "src,frcij->sfij", 1.0 * sets.cells, self._sums[band], optimize=True
            )
            / np.maximum((sets.cells * self._areas(band)).sum(axis=(1, 2)), 1e-30)[
                :, None, None, None
            ]
            for band, sets in self.sets.items()
        }

    def quiet(self) -> dict[int, np.ndarray]:
        """Return the same over the half of that sky which has the least foregrounds."""
        found = {}
        for band, sums in self._sums.items():
            seen = self._areas(band) > 0
            if sets := self.sets.get(band):
                seen &= sets.cells[sets.members.sum(axis=1).argmax()]
            cells, areas = sums[:, seen], self._areas(band)[seen]
            # The channel that varies most between cells traces them, and not the CMB.
            powers = np.diagonal(cells[0], axis1=1, axis2=2) / areas[:, None]
            tracer = np.argmax(np.log(np.maximum(powers, 1e-300)).std(axis=0))
            order = np.argsort(powers[:, tracer])
            kept = order[: np.searchsorted(areas[order].cumsum(), areas.sum() / 2) + 1]
            found[band] = cells[:, kept].sum(axis=1) / areas[kept].sum()
        return found

    def local(self) -> dict[int, np.ndarray]:
        """Return each band's covariances, as (field, node row, node column, n, n)."""
        return self._workers.map_bands(
            lambda b: _smooth(
                self.tilings[b], self._sums[b], self._areas(b), self.sets.get(b)
            ),
            {band: sums.size for band, sums in self._sums.items()},
            "Smoothing",
        )


def local_covariances(
    skies: Iterable[SplitSky],
    mask: Mask,
    tilings: dict[int, Tiling],
    workers: Workers,
    sets: Mapping[int, Sets],
) -> dict[int, np.ndarray]:
    pool = Pool(mask, tilings, workers, sets)
    for sky in skies:
        pool.add(sky)
        del sky  # before the next one is made
    return pool.local()
