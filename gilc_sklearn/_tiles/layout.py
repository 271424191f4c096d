"""Cutting a CAR map into tiles whose weights add up to one."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .. import _tuning as tuning
from .._pixels import Car

Box = tuple[range, range]  # rows and columns; the columns may wrap around the sphere


def _widened(core: range, by: float, size: int, wraps: bool) -> range:
    start, stop = core.start - int(np.ceil(by)), core.stop + int(np.ceil(by))
    return range(start, stop) if wraps else range(max(start, 0), min(stop, size))


def _ramps(
    core: range, written: range, half: float, size: int, wraps: bool
) -> np.ndarray:
    """Return weights that pass a half at each side which has a neighbour."""
    places, weights = np.array(written) + 0.5, np.ones(len(written))
    for edge, sign in ((core.start, 1), (core.stop, -1)):
        if wraps or 0 < edge < size:
            weights *= 0.5 + 0.5 * np.sin(
                np.pi / 2 * (sign * (places - edge) / half).clip(-1, 1)
            )
    return weights


@dataclass(frozen=True, eq=False)
class Tile:
    core: Box  # the cores cover the survey once
    written: Box
    read: Box
    weights: tuple[np.ndarray, np.ndarray]  # on the rows and columns that are written

    def written_part(self, maps: np.ndarray) -> np.ndarray:
        """Take that out of maps of what was read."""
        (rows, columns), (top, left) = self.written, (r.start for r in self.read)
        return maps[
            ...,
            rows.start - top : rows.stop - top,
            columns.start - left : columns.stop - left,
        ]


def _parts(size: int, longest: float) -> list[range]:
    edges = np.linspace(0, size, int(np.ceil(size / longest)) + 1).round().astype(int)
    return [range(*pair) for pair in pairwise(edges.tolist())]


def tiles_of(survey: Car, degrees: float) -> list[Tile]:
    (n_rows, n_columns), found = (survey.rows[2], survey.columns[2]), []
    down = (survey.n_rings - survey.has_poles) / 180  # rows in a degree
    for rows in _parts(n_rows, degrees * down):
        widths = np.cos(np.radians(survey.declinations()[rows.start : rows.stop]))
        across = survey.n_phi / 360 / widths.min()
        parts = _parts(n_columns, degrees * survey.n_phi / 360 / widths.mean())
        wraps = n_columns == survey.n_phi and len(parts) > 1
        for columns in parts:
            axes = (rows, down, n_rows, False), (columns, across, n_columns, wraps)
            written, read = (
                [
                    _widened(core, by * scale, n, joined)
                    for core, scale, n, joined in axes
                ]
                for by in (tuning.BLEND, tuning.OVERLAP)
            )
            weights = [
                _ramps(core, part, tuning.BLEND * scale, size, joined)
                for part, (core, scale, size, joined) in zip(written, axes, strict=True)
            ]
            found.append(
                Tile(
                    (rows, columns),
                    (written[0], written[1]),
                    (read[0], read[1]),
                    (weights[0], weights[1]),
                )
            )
    return found


def covering(pixels: Car, wanted: Car) -> Box | None:
    """Return the rows and columns of a map that cover other pixels, if any do."""
    slack = (
        180 / min(pixels.n_rings, wanted.n_rings) * (pixels.n_phi != wanted.n_phi)
        + 1e-6
    )
    heights, longitudes = wanted.declinations(), wanted.longitudes()
    middle, half = (heights.max() + heights.min()) / 2, np.ptp(heights) / 2
    rows = np.flatnonzero(np.abs(pixels.declinations() - middle) <= half + slack)
    east = (pixels.longitudes() - longitudes.min() + slack) % 360
    columns = np.flatnonzero(east <= np.ptp(longitudes) + 2 * slack)
    if not (rows.size and columns.size):
        return None
    first, stop = int(columns[0]), int(columns[-1]) + 1
    if (gaps := np.flatnonzero(np.diff(columns) > 1)).size and pixels.columns[
        2
    ] == pixels.n_phi:
        first, stop = (
            int(columns[gaps[0] + 1]) - pixels.n_phi,
            int(columns[gaps[0]]) + 1,
        )
    return range(rows[0], rows[-1] + 1), range(first, stop)


def inside(maps: np.ndarray, box: Box) -> tuple[Any, ...]:
    """Return the index of a box in maps of rows and columns."""
    rows, columns = box
    return ..., slice(rows.start, rows.stop), np.array(columns) % maps.shape[-1]


def coarser(pixels: Car, factor: int, coordinates: str | None) -> Car:
    """Return pixels that each hold `factor` rows and columns."""
    wcs = pixels.wcs(coordinates)
    wcs.wcs.cdelt, wcs.wcs.crpix = (
        wcs.wcs.cdelt * factor,
        (wcs.wcs.crpix - 0.5) / factor + 0.5,
    )
    shape = tuple(-(-size // factor) for *_, size in (pixels.rows, pixels.columns))
    return Car.of(shape, wcs, "The survey")


def largest_factor(pixels: Car, lmax: float) -> int:
    """Return by how much pixels can grow, and still go round evenly and hold lmax."""
    n_steps = pixels.n_rings - pixels.has_poles
    most = max(int(pixels.usual_lmax / lmax), 1)
    return next(
        d for d in range(most, 0, -1) if not n_steps % d and not pixels.n_phi % d
    )
