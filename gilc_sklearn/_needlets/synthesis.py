"""From needlet coefficients, through the weights, back to maps."""

import numpy as np

from .._parallel import Workers
from .._sphere import harmonics
from .._sphere.tiling import Tiling
from .frame import Frame
from .splitting import SplitSky, batches


class _Merger:
    """Adds weighted bands up into the a_ℓm of each output."""

    def __init__(self, frame: Frame, one_map: bool, dtype: np.dtype) -> None:
        self.frame, self.one_map = frame, one_map
        self.beams = frame.beams.to_output()
        if one_map:
            self.beams = np.ones_like(self.beams[:, :1])
        size = harmonics.n_coefficients(frame.lmax)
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

    def add_grids(
        self, tilings: dict[int, Tiling], grids: dict[int, np.ndarray], workers: Workers
    ) -> None:
        # One task for each output keeps the order of its sum the same for any n_jobs.
        def merge(output: int, threads: int) -> None:
            for band in sorted(grids):
                if output in (outputs := self.outputs(band)):
                    grid = grids[band][:, outputs.index(output)]
                    lmax = self.frame.bands.window(band).size - 1
                    for part in harmonics.grid_parts(len(grid), tilings[band].stokes):
                        alms = harmonics.analyse_grid(grid[part], lmax, threads)
                        for field, alm in zip(
                            range(len(grid))[part], alms, strict=True
                        ):
                            self.add(band, field, output, alm)

        workers.map_transforms(merge, range(self.beams.shape[1]), "Merging bands")


def _weigh_grids(
    tilings: dict[int, Tiling],
    weights: dict[int, np.ndarray],
    grids: dict[int, np.ndarray],
    outputs: dict[int, np.ndarray],
    workers: Workers,
) -> None:
    def weigh_row(task: tuple[int, int]) -> None:
        band, row = task
        for field, grid in enumerate(grids[band]):
            out = outputs[band][field]
            tilings[band].apply_weights(weights[band][field], grid, out, row)

    tasks = [(band, row) for band in grids for row in range(tilings[band].n_rows)]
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
    for band in (band for band in weights if tilings[band].is_global):
        # Weights that are the same everywhere act on a_ℓm as they do on a map.
        weighted = weights[band][:, 0, 0] @ sky.splitter.alms(sky.alms, band).view(
            float
        )
        for field, slot in np.ndindex(weighted.shape[:2]):
            output = merger.outputs(band)[slot]
            merger.add(band, field, output, weighted[field, slot].view(complex))
    for batch in batches({b: tilings[b] for b in weights if not tilings[b].is_global}):
        grids = (sky.lend if keep_grids else sky.take)(batch, workers)
        outputs = {b: grid[:, : weights[b].shape[-2]] for b, grid in grids.items()}
        if keep_grids:
            outputs = {band: np.empty_like(grid) for band, grid in outputs.items()}
        _weigh_grids(batch, weights, grids, outputs, workers)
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
        maps = pixels.synthesise(alm, frame.lmax, threads, target)
        if (valid := shown[output]) is not None:
            maps[:, ~valid] = np.nan
        if (arranged := pixels.from_rings(maps)) is not maps:
            out[output] = arranged

    workers.map_transforms(synthesise, range(len(out)), "Making maps")
