"""From needlet coefficients, through the weights, back to maps."""

from functools import partial

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.tiling import Tiling
from .frame import Frame
from .memory import LARGEST_SIDE_BY_SIDE
from .splitting import SplitSky


class _Merger:
    """Adds weighted bands up into the a_ℓm of each output."""

    def __init__(self, frame: Frame, one_map: bool, dtype: np.dtype) -> None:
        self.frame, self.one_map = frame, one_map
        self.beams = frame.beams.to_output()
        if one_map:
            self.beams = np.ones_like(self.beams[:, :1])
        size = frame.n_coefficients
        shape = (*self.beams.shape[:2], size)
        self.total = np.zeros(shape, np.result_type(dtype, 1j))

    def outputs(self, band: int) -> list[int]:
        return [0] if self.one_map else self.frame.bands.channels(band).tolist()

    def add(self, band: int, field: int, output: int, alm: np.ndarray) -> None:
        window = self.frame.bands.window(band)
        response = window * self.beams[field, output, : window.size]
        harmonics.add_filtered(
            self.total[field, output], self.frame.lmax, alm, response
        )

    def add_uniform(
        self, sky: SplitSky, weights: dict[int, np.ndarray], workers: Workers
    ) -> None:
        """Weights that are the same everywhere act on a_ℓm as they do on a map."""
        bands, lmax = self.frame.bands, self.frame.lmax
        filters = {band: sky.splitter.filters(band) for band in weights}
        top = max((each.shape[-1] for each in filters.values()), default=0)
        for field, (alms, total) in enumerate(zip(sky.alms, self.total, strict=True)):
            matrices = np.zeros((top, len(total), len(alms)))
            for band, matrix in weights.items():
                window = bands.window(band)
                through = (filters[band][field] * window).T[:, None] * matrix[field]
                rows = np.array(self.outputs(band))[:, None]
                matrices[: window.size, rows, bands.channels(band)] += through
            matrices *= self.beams[field].T[:top, :, None]
            mix = partial(harmonics.add_mixed, total, alms, lmax, matrices)
            blocks = [range(top)[ell : ell + 32] for ell in range(0, top, 32)]
            workers.map(mix, blocks, "Applying weights")

    def add_grids(
        self, tilings: dict[int, Tiling], grids: dict[int, np.ndarray], workers: Workers
    ) -> None:
        rings = {b: tilings[b].rings_near(self.frame.mask.colatitudes) for b in grids}

        def add_band(band: int, output: int, threads: int) -> None:
            grid = grids[band][:, self.outputs(band).index(output)]
            lmax = self.frame.bands.window(band).size - 1
            for part in harmonics.grid_parts(len(grid), tilings[band].stokes):
                alms = tilings[band].grid.analyse(
                    grid[part], lmax, threads, rings[band]
                )
                for field, alm in zip(range(len(grid))[part], alms, strict=True):
                    self.add(band, field, output, alm)

        # One task for each output keeps the order of its sum the same for any n_jobs.
        def merge(output: int, threads: int) -> None:
            for band in sorted(grids):
                if output in self.outputs(band):
                    add_band(band, output, threads)

        workers.map_transforms(merge, range(self.beams.shape[1]), "Merging bands")


def _weigh_grids(
    tilings: dict[int, Tiling],
    weights: dict[int, np.ndarray],
    uniform: dict[int, np.ndarray],
    colatitudes: np.ndarray | None,
    grids: dict[int, np.ndarray],
    outputs: dict[int, np.ndarray],
    workers: Workers,
) -> None:
    def weigh_row(task: tuple[int, int]) -> None:
        band, row = task
        for field, grid in enumerate(grids[band]):
            less, out = uniform[band][field], outputs[band][field]
            tilings[band].apply_weights(weights[band][field], less, grid, out, row)

    tasks = [
        (band, row)
        for band, t in tilings.items()
        for row in t.rows_with(t.rings_near(colatitudes))
    ]
    workers.map(weigh_row, tasks, "Applying weights")


def weighted_alms(
    frame: Frame,
    sky: SplitSky,
    tilings: dict[int, Tiling],
    weights: dict[int, np.ndarray],
    workers: Workers,
    *,
    one_map: bool,
    keep_grids: bool = False,
) -> np.ndarray:
    """Apply each band's weights and merge the bands, as (field, output, ·).

    The sky gives up its grids, which are weighed in place, unless `keep_grids`.
    """
    merger = _Merger(frame, one_map, sky.dtype)
    colatitudes, uniform = frame.mask.colatitudes, {}
    for band, matrices in weights.items():
        tiling, uniform[band] = tilings[band], np.zeros_like(matrices[:, 0, 0])
        # Far from the observed sky any weights will do, so their mean is used. The
        # grids then carry only the departure from it, on the rings near that sky.
        if tiling.is_global or tiling.is_partial(colatitudes):
            uniform[band] = np.einsum("rc,frcij->fij", tiling.node_areas(), matrices)
    merger.add_uniform(
        sky, {b: mean for b, mean in uniform.items() if mean.any()}, workers
    )
    local = {b: tilings[b] for b in weights if not tilings[b].is_global}
    for batch in sky.batches(local):
        grids = (sky.lend if keep_grids else sky.take)(batch, workers)
        outputs = {b: grid[:, : weights[b].shape[-2]] for b, grid in grids.items()}
        if keep_grids:
            outputs = {band: np.zeros_like(grid) for band, grid in outputs.items()}
        _weigh_grids(batch, weights, uniform, colatitudes, grids, outputs, workers)
        merger.add_grids(batch, outputs, workers)
        del grids, outputs
    if not keep_grids:
        sky.release()
    return merger.total


def write_maps(
    frame: Frame,
    alms: np.ndarray,
    out: np.ndarray,
    shown: list[np.ndarray | None],
    workers: Workers,
) -> None:
    """Fill (output, Stokes, pixel) in the input's ordering, with NaN where masked."""
    pixels = frame.pixels

    def synthesise(output: int, threads: int) -> None:
        alm = np.ascontiguousarray(alms[:, output], np.result_type(out, 1j))
        target = out[output] if pixels.n_given == pixels.n_pix else None
        maps = pixels.synthesise(alm, frame.lmax, threads, target, shown[output])
        if (valid := shown[output]) is not None:
            np.copyto(maps, np.nan, where=~valid)
        if (arranged := pixels.from_rings(maps)) is not maps:
            out[output] = arranged

    # This is the peak of a run's memory, and each transform has a large workspace.
    in_turn = frame.lmax > LARGEST_SIDE_BY_SIDE
    workers.map_transforms(synthesise, range(len(out)), "Making maps", in_turn)
