"""Local covariances of needlet coefficients."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from .._masks.mask import Mask
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky, Splitter
from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling
from .channel_sets import Sets, means_by_set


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
        sums[band] = np.zeros(
            (n_fields, tiling.n_rows, tiling.n_columns, n_maps, n_maps)
        )

    def add_row(task: tuple[int, int]) -> None:
        band, row = task
        for field, grid in enumerate(grids[band]):
            sums[band][field, row] = tilings[band].sum_products(
                grid, row, masks.get(band)
            )

    seen = {b: mask.max(axis=1) > 0 for b, mask in masks.items() if b in grids}
    tasks = [(b, row) for b in grids for row in tilings[b].rows_with(seen.get(b))]
    workers.map(add_row, tasks, "Multiplying channels")
    return sums


def _cell_totals(
    tiling: Tiling, grids: np.ndarray, mask: np.ndarray | None
) -> np.ndarray:
    """Integrate each map over the cells, as (field, row, column, map)."""
    weights = 1 if mask is None else mask
    return np.array(
        [
            np.stack([tiling.cell_areas(m * weights) for m in maps], axis=-1)
            for maps in grids
        ]
    )


def as_shared(values: np.ndarray) -> np.ndarray:
    """Give the last two fields their mean."""
    shared = values.copy()
    shared[-2:] = values[-2:].mean(axis=0)
    return shared


def _smooth(
    tiling: Tiling, sums: np.ndarray, areas: np.ndarray, sets: Sets | None
) -> np.ndarray:
    if sets is None:
        return local_means(tiling, sums, areas)
    return means_by_set(tiling, sets, sums, areas)


class Pool:
    """Adds up the products of channels, sky after sky."""

    def __init__(
        self,
        mask: Mask,
        tilings: dict[int, Tiling],
        workers: Workers,
        sets: Mapping[int, Sets],
        shared: bool,
        centre: bool = False,
    ) -> None:
        self._shared, self._centre = shared, centre
        self._totals: dict[int, np.ndarray] = {}  # of each channel, to centre by
        self.tilings, self.sets, self._workers = tilings, sets, workers
        self._masks = mask.on_grids(tilings, workers)
        self._sums: dict[int, np.ndarray] = {}
        self.n_skies = 0

    def add(
        self, sky: SplitSky, keep_grids: bool = False, splitter: Splitter | None = None
    ) -> None:
        """Add a sky, as split by another `splitter` if one is given.

        With `keep_grids`, the sky is left holding those of its own largest bands.
        """
        own, found = self.tilings, {}
        if splitter is not None:
            other = {
                b: t for b, t in own.items() if not splitter.agrees(sky.splitter, b)
            }
            found = self._products(
                SplitSky(splitter, sky.alms, sky.dtype), other, False
            )
            own = {band: tiling for band, tiling in own.items() if band not in other}
        found |= self._products(sky, own, keep_grids)
        if self._shared:
            found = {band: as_shared(sums) for band, sums in found.items()}
        self._sums = {b: self._sums.get(b, 0) + found[b] for b in self.tilings}
        self.n_skies += 1

    def _products(
        self, sky: SplitSky, tilings: dict[int, Tiling], keep_grids: bool
    ) -> dict[int, np.ndarray]:
        masks, workers = self._masks, self._workers
        on_grid = {
            b: t for b, t in tilings.items() if masks or self._centre or not t.is_global
        }
        found = {
            band: harmonics.mean_products(
                sky.splitter.alms(sky.alms, band), tilings[band].lmax
            )[:, None, None]
            for band in tilings.keys() - on_grid.keys()
        }
        # The batch that may be kept comes last, so that no other is held beside it.
        for number, batch in reversed(list(enumerate(sky.batches(on_grid)))):
            split = sky.lend if keep_grids and number == 0 else sky.take
            grids = split(batch, workers)
            found |= cell_products(batch, grids, masks, workers)
            for band in batch if self._centre else ():
                totals = _cell_totals(batch[band], grids[band], masks.get(band))
                self._totals[band] = self._totals.get(band, 0) + totals
            del grids
        return found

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

    def quiet(self, frame: Frame) -> dict[int, np.ndarray]:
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
            if sets:  # whose cells are so small that the CMB varies as much
                cmb = frame.mixing(["cmb"], band)[:, 0] ** 2
                widest = sets.members.sum(axis=0) == sets.members.sum(axis=0).max()
                tracer = np.argmin(np.where(widest, cmb / powers.mean(axis=0), np.inf))
            order = np.argsort(powers[:, tracer])
            kept = order[: np.searchsorted(areas[order].cumsum(), areas.sum() / 2) + 1]
            found[band] = cells[:, kept].sum(axis=1) / areas[kept].sum()
        return found

    def _local(self, band: int) -> np.ndarray:
        tiling, sums = self.tilings[band], self._sums[band]
        smooth = partial(
            _smooth, tiling, areas=self._areas(band), sets=self.sets.get(band)
        )
        upper = np.triu_indices(sums.shape[-1])
        covariance = np.empty((len(sums), *tiling.node_shape, *sums.shape[-2:]))
        for terms, matrices in zip(sums, covariance, strict=True):
            matrices[..., *upper] = matrices.mT[..., *upper] = smooth(
                terms[..., *upper]
            )
        if self._centre:
            means = np.array(list(map(smooth, self._totals[band])))[..., None]
            products = means * means.mT
            covariance -= as_shared(products) if self._shared else products
        return covariance

    def local(self) -> dict[int, np.ndarray]:
        """Return each band's covariances, as (field, node row, node column, n, n)."""
        sizes = {band: sums.size for band, sums in self._sums.items()}
        return self._workers.map_bands(self._local, sizes, "Smoothing")


def local_covariances(
    skies: Iterable[SplitSky],
    mask: Mask,
    tilings: dict[int, Tiling],
    workers: Workers,
    sets: Mapping[int, Sets],
    shared: bool,
) -> dict[int, np.ndarray]:
    pool = Pool(mask, tilings, workers, sets, shared)
    for sky in skies:
        pool.add(sky)
        del sky  # before the next one is made
    return pool.local()
