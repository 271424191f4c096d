"""The work on one tile, and on the large scales of them all."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from .. import _tuning as tuning
from .._estimators.base import state_of
from .._estimators.coefficients import Coefficients
from .._estimators.fitted import Fitted, quietly
from .._estimators.local_covariance import plan
from .._estimators.needlet_transform import Planned, planned, windows_for
from .._estimators.union import ComponentUnion
from .._masks.inpainting import Filler
from .._masks.user_masks import NoSkyError
from .._needlets.bands import Bands
from .._needlets.frame import Frame
from .._pixels import Car, Wedge
from .._pixels.wedge import wedge_of
from .._skies import Sky
from .._sphere import harmonics
from .layout import Tile

HEADROOM = 1.4  # the channels are handed on to this many times the large scales' lmax


def wedge_for(pixels: Car) -> Wedge:
    if (wedge := wedge_of(pixels)) is None:
        raise ValueError(
            "Tiles need a CAR map that ends a few degrees short of both poles, and "
            "whose columns go round once at most. Cut it down."
        )
    return wedge


@dataclass(frozen=True, eq=False)
class Split:
    """Which bands the tiles take, as planned on one of them."""

    frame: Frame
    first: int

    @classmethod
    def of(cls, union: ComponentUnion, sky: Sky, fraction: float) -> "Split":
        """The bands are those that suit the whole survey's sky `fraction`."""
        frame, skies = planned(union.pipeline[0], sky)
        windows = windows_for(union.pipeline[0], frame.beams, fraction, fraction)
        frame = replace(frame, bands=Bands.resolved_by(frame.beams, windows))
        tilings = plan(union.pipeline[1], frame, 1, skies.dtype)[1][0]
        overlap = np.radians(tuning.OVERLAP)
        local = [
            band
            for band, tiling in tilings.items()
            if np.argmax(windows[band] > 0.01) * overlap >= tuning.TILED_REACH
            and tiling.sigma <= tuning.TILED_WINDOW * overlap
        ]
        return cls(frame, max(min(local, default=frame.bands.active[-1]), 1))

    @property
    def lmax(self) -> int:
        """That of the large scales."""
        return max(self.frame.bands.window(b).size for b in range(self.first)) - 1


@dataclass(frozen=True, eq=False)
class Task:
    tile: Tile
    union: ComponentUnion
    sky: Sky
    first_band: int
    coarse: Car  # the large scales' pixels on this tile
    filters: dict[int, np.ndarray]  # for each channel that is handed on to them


def _large_scales(given: Planned, task: Task) -> dict[str, np.ndarray]:
    (frame, skies), found = given, {}
    pixels, coarse, filler = frame.pixels, wedge_for(task.coarse), None
    places = pixels.pixels_at(*map(coarse.from_rings, coarse.angles()))
    for channel, response in task.filters.items():
        own, lmax = frame.layout.pixels[channel], response.size - 1
        seen = frame.mask.seen_by(channel, own)
        assert seen is not None
        if filler is None or not np.array_equal(seen, filler.observed):
            filler = Filler(own, seen)
        maps = filler.diffuse(own.to_rings(np.ma.getdata(skies[0][channel])))
        alm = harmonics.filtered(own.analyse(maps, lmax), lmax, response)
        maps = coarse.from_rings(coarse.sample(alm, lmax))
        maps[:, ~own.resample_mask(seen, pixels).astype(bool)[places]] = np.nan
        found[f"channel {channel}"] = maps.reshape(len(maps), task.coarse.rows[2], -1)
    return found


def separate_tile(task: Task) -> dict[str, np.ndarray]:
    """Return a tile's small scales of each output, and large scales of each channel."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame, skies = planned(task.union.pipeline[0], task.sky)
        except NoSkyError:
            return {}
        found = _large_scales(Planned(frame, skies), task)
        used = (
            frame.bands.used * (np.arange(len(frame.bands)) >= task.first_band)[:, None]
        )
        frame = replace(frame, bands=replace(frame.bands, used=used))
        rows, columns = task.tile.weights
        for name, maps in task.union.fit_transform(Planned(frame, skies)).items():  # type: ignore[arg-type]
            part = task.tile.written_part(np.asarray(maps))
            found[f"output {name}"] = (part * rows[:, None] * columns).astype(
                part.dtype
            )
    return found | {"warnings": np.array([str(each.message) for each in caught], str)}


def output_response(frame: Frame, one_map: bool, windowed: bool) -> np.ndarray:
    """Return what multiplies the sky in an output, as (field, output, ℓ)."""
    beams = frame.beams
    found = beams.working * beams.working_spin[:, None, None]
    found = found if one_map else found * beams.to_output()
    return found * (frame.pixels.window(frame.lmax) if windowed else 1)


def separate_large_scales(
    union: ComponentUnion, sky: Sky, split: Split
) -> dict[str, np.ndarray]:
    """Return each output's a_ℓm in the bands that the tiles leave out."""
    needlets, fine = union.pipeline[0], split.frame
    windows = fine.bands.windows[:, : split.lmax + 1]
    needlets.set_params(lmax=split.lmax, windows=windows[windows.any(axis=1)])
    with quietly():  # the tiles have said all that concerns the bands
        frame, skies = planned(needlets, sky)
    used = fine.bands.used * (np.arange(len(windows)) < split.first)[:, None]
    given = Planned(replace(frame, bands=Bands(windows, used)), skies)
    union.fit(given)  # type: ignore[arg-type]
    found, coefficients = {}, None
    for name, pipeline in union.pipelines_.items():
        fitted = Fitted(pipeline)
        coefficients = coefficients or Coefficients.of(
            fitted.frame, skies, fitted.workers
        )
        wanted, held = (
            output_response(f, state_of(pipeline[-1]).one_map, needlets.pixel_windows)[
                ..., : split.lmax + 1
            ]
            for f in (fine, frame)
        )
        ratio = np.divide(wanted, held, out=np.zeros_like(held), where=held > 0)
        found[name] = harmonics.filtered(fitted.output(coefficients), split.lmax, ratio)
    return found
