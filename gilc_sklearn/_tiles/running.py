"""Sending out the tiles, keeping what comes back, and putting it together."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.pipeline import Pipeline

from .. import _tuning as tuning
from .._checks import check_number, in_unit, warn
from .._estimators.fitted import quietly
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._estimators.union import ComponentUnion
from .._masks.user_masks import NoSkyError
from .._parallel import Progress, progress
from .._pixels import Car
from .._skies import Sky
from .._skies.maps import coordinates_of
from .._typing import StrPath
from .keeping import is_whole, keep, path_for
from .layout import Box, Tile, coarser, inside, largest_factor, tiles_of
from .settings import Settings, averaging, car_of, cropping
from .survey import Survey
from .work import HEADROOM, Split, Task, separate_large_scales, separate_tile, wedge_for

_MOST_LOSSES = 3  # of a worker, with no tile finished in between


def _numbered(
    index: int, path: Path, task: Task
) -> tuple[int, Path, dict[str, np.ndarray]]:
    return index, path, separate_tile(task)


class TiledJob:
    def __init__(self, union: ComponentUnion, X: Any, degrees: float | None) -> None:  # noqa: ANN401
        pipeline, self._components = union.pipeline.set_params(), union.components
        self._needlets = needlets = find_step(pipeline, NeedletTransform)
        if getattr(needlets.instrument, "calibration_errors", None) is not None or (
            find_step(pipeline, LocalCovarianceEstimator).splits is not None
        ):
            raise ValueError(
                "Tiles take neither calibration_errors nor splits. Leave them out."
            )
        self._survey = survey = Survey.of(X, needlets)
        self.pixels, self.coordinates = self._geometry()
        every = range(len(survey.channels))
        self._cut = [
            c
            for c in every
            if survey.pixels(c) and survey.coordinates(c) == self.coordinates
        ]
        self._settings = Settings(pipeline, len(every), self.coordinates)
        degrees = degrees or min(
            tuning.TILE_DEGREES, tuning.TILE_PIXELS * 180 / self.pixels.n_rings
        )
        if degrees < tuning.OVERLAP:
            raise ValueError(
                f"Tiles overlap by {tuning.OVERLAP}°, so make them wider than that."
            )
        self.tiles = tiles_of(self.pixels, degrees)
        for tile in self.tiles:
            wedge_for(self.pixels.part(*tile.read))
        self.n_resumed = 0
        self._bands: dict[str, object] = {}
        self.split = self._split()
        frame = self.split.frame
        self._bands = {
            "windows": frame.bands.windows,
            "ell_peaks": None,
            "lmax": frame.lmax,
        }
        self._factor = largest_factor(self.pixels, HEADROOM * self.split.lmax)
        self._coarse = coarser(self.pixels, self._factor, self.coordinates)

    def _geometry(self) -> tuple[Car, str | None]:
        survey, given = self._survey, self._needlets.output_pixels
        if (pixels := car_of(given, coordinates_of(given))) is not None:
            return pixels, coordinates_of(given)
        cars = {c: p for c in range(len(survey.channels)) if (p := survey.pixels(c))}
        if given is not None or not cars:
            raise ValueError(
                "Tiles are cut from a CAR map. Give a channel in CAR, and leave out "
                "output_pixels or make it a CAR map too."
            )
        best = max(cars, key=lambda c: (cars[c].usual_lmax, cars[c].n_given))
        return cars[best], survey.coordinates(best)

    def _blank(self, pixels: Car) -> np.ndarray:
        return pixels.shaped(np.zeros(pixels.n_given, bool), self.coordinates)

    def _union(self, change: Any, pixels: Car) -> ComponentUnion:  # noqa: ANN401
        pipeline = self._settings.pipeline(
            change, output_pixels=self._blank(pixels), **self._bands
        )
        return ComponentUnion(pipeline, self._components)

    def _inputs(self, tile: Tile) -> tuple[ComponentUnion, Sky]:
        pixels = self.pixels.part(*tile.read)
        sky = self._survey.sky({c: self._survey.part(c, pixels) for c in self._cut})
        return self._union(cropping(pixels, self.coordinates), pixels), sky

    def _split(self) -> Split:
        """Plan on the tile nearest the middle that was observed."""
        fraction = self.pixels.row_areas().sum() * self.pixels.columns[2] / (4 * np.pi)
        for index in np.argsort(
            np.abs(np.arange(len(self.tiles)) - len(self.tiles) / 2)
        ):
            try:
                with quietly():
                    return Split.of(*self._inputs(self.tiles[index]), fraction)
            except NoSkyError as error:
                failure = error
        raise failure

    def _on_coarse(self, box: Box) -> Box:
        rows, columns = (
            range(*(-(-end // self._factor) for end in (r.start, r.stop))) for r in box
        )
        return rows, columns

    def _task(self, tile: Tile) -> Task:
        lmax = min(int(HEADROOM * self.split.lmax), self.pixels.safe_lmax)
        fading = (np.arange(lmax + 1) - self.split.lmax) / max(
            lmax - self.split.lmax, 1
        )
        passed, filters = np.cos(np.pi / 2 * fading.clip(0, 1)) ** 2, {}
        for channel in self._cut:
            own = self._survey.pixels(channel)
            assert own is not None
            # They must look as if they were averaged over the coarse pixels.
            change = self._coarse.window(lmax) / own.window(lmax)
            filters[channel] = passed * (change if self._needlets.pixel_windows else 1)
        coarse = self._coarse.part(*self._on_coarse(tile.core))
        return Task(tile, *self._inputs(tile), self.split.first, coarse, filters)

    def _finished(self, folder: Path, n_jobs: int | None, verbose: bool) -> list[Path]:
        """Run every tile that the folder lacks, and return the files of them all."""
        done: dict[int, Path] = {}

        def calls(shown: Progress) -> Iterator[object]:
            for index in [i for i in range(len(self.tiles)) if i not in done]:
                task = self._task(self.tiles[index])
                if is_whole(path := path_for(folder, index, task)):
                    done[index] = path
                    self.n_resumed += 1
                    shown.advance()
                else:
                    yield joblib.delayed(_numbered)(index, path, task)

        losses = 0
        with closing(Progress("Tiles", len(self.tiles), verbose)) as shown:
            while len(done) < len(self.tiles):
                pool = joblib.Parallel(
                    n_jobs,
                    return_as="generator_unordered",
                    batch_size=1,
                    pre_dispatch="n_jobs+1",
                )
                try:
                    for index, path, found in pool(calls(shown)):
                        keep(path, found)
                        done[index], losses = path, 0
                        shown.advance()
                except BrokenExecutor:
                    if (losses := losses + 1) == _MOST_LOSSES:
                        raise MemoryError(
                            "Workers keep dying, most likely for lack of memory. Use "
                            "smaller tiles, or fewer at a time."
                        ) from None
        return [done[index] for index in range(len(self.tiles))]

    def _large_scales(self, files: list[Path]) -> dict[str, np.ndarray]:
        coarse, n_stokes = self._coarse, len(self._needlets.fields)
        maps = np.full(
            (len(self._cut), n_stokes, coarse.rows[2], coarse.columns[2]), np.nan
        )
        for tile, path in zip(self.tiles, files, strict=True):
            with np.load(path) as found:
                for target, channel in (
                    zip(maps, self._cut, strict=True) if found else ()
                ):
                    target[inside(target, self._on_coarse(tile.core))] = found[
                        f"channel {channel}"
                    ]
                for text in found.get("warnings", ()):
                    warn(f"In a tile: {text}")
        shaped = (
            coarse.shaped(np.squeeze(m.reshape(n_stokes, -1)), self.coordinates)
            for m in maps
        )
        sky = self._survey.sky(dict(zip(self._cut, shaped, strict=True)))
        self.large = self._union(
            averaging(self.pixels, self._factor, self.coordinates), coarse
        )
        return separate_large_scales(self.large, sky, self.split)

    def run(
        self, folder: Path, n_jobs: int | None, verbose: bool
    ) -> dict[str, np.ndarray]:
        files = self._finished(folder, n_jobs, verbose)
        large, outputs = self._large_scales(files), {}
        shape = self.pixels.rows[2], self.pixels.columns[2]
        for name, alms in large.items():
            total = np.zeros((*alms.shape[1::-1], *shape), np.float32)
            for tile, path in progress(
                list(zip(self.tiles, files, strict=True)), f"Joining {name}", verbose
            ):
                with np.load(path) as found:
                    sizes = [*total.shape[:2], *map(len, tile.written)]
                    high = found[f"output {name}"].reshape(sizes) if found else np.nan
                    total[inside(total, tile.written)] += high
                    wedge = wedge_for(self.pixels.part(*tile.core))
                    for maps, alm in (
                        zip(total, alms.swapaxes(0, 1), strict=True) if found else ()
                    ):
                        low = wedge.from_rings(
                            wedge.sample(np.array(alm, complex), self.split.lmax)
                        )
                        maps[inside(maps, tile.core)] += low.reshape(
                            len(low), len(tile.core[0]), -1
                        )
            outputs[name] = total
        return {name: self._shaped(total) for name, total in outputs.items()}

    def _shaped(self, total: np.ndarray) -> np.ndarray:
        index = (
            0 if len(total) == 1 else slice(None),
            0 if self._needlets.fields == "T" else slice(None),
        )
        return self.pixels.shaped(
            total.reshape(*total.shape[:2], -1)[index], self.coordinates
        )


def separate_in_tiles(
    estimator: Pipeline | ComponentUnion,
    X: Any,  # noqa: ANN401
    *,
    degrees: float | None = None,
    folder: StrPath | None = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> np.ndarray | dict[str, np.ndarray]:
    """Return what ``fit_transform`` would, for a CAR survey too large for memory.

    The fine bands are fitted and applied in overlapping tiles. The others are done once
    for the whole survey, in coarse pixels. The estimator itself stays unfitted.

    Parameters
    ----------
    estimator : Pipeline or ComponentUnion
    X : one sky, or a FITS file for each channel
        A CAR file is read one tile at a time. Other channels may be in HEALPix. The
        output is float32, in the pixels of the finest CAR channel or `output_pixels`.
    degrees : float, optional
        A tile's side. The default is 20°, or 1800 pixels if that is less.
    folder : path, optional
        Where finished tiles are kept, so that the same call resumes after a kill. You
        may delete it afterwards. The default is a temporary one.
    n_jobs : int, optional
        Tiles at a time, on joblib's backend, which may be Dask's.
    verbose : bool, default=False
    """
    if degrees is not None:
        degrees = check_number(
            "degrees", in_unit("degrees", degrees, "deg"), positive=True
        )
    is_union = isinstance(estimator, ComponentUnion)
    job = TiledJob(estimator if is_union else ComponentUnion(estimator, {}), X, degrees)
    with tempfile.TemporaryDirectory() as temporary:
        found = job.run(Path(folder or temporary), n_jobs, verbose)
    return found if is_union else next(iter(found.values()))
