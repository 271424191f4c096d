"""Maps of labels: making them from a tracer, and laying them on the bands' grids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._checks import check_integer, per_band
from .._needlets.frame import Frame
from .._pixels import Healpix, Pixelisation
from .._pixels.labelled import label_of
from .._skies.maps import Placement, is_several
from .._sphere.grids import Grid
from .._sphere.regions import Regions
from .._sphere.tiling import Tiling

RegionMaps: TypeAlias = ArrayLike | Sequence[ArrayLike | None] | None


def equal_area_regions(tracer: ArrayLike, n_regions: int) -> np.ndarray:
    """Cut the sky into regions of equal area, in the order of a tracer's values.

    Parameters
    ----------
    tracer : array-like
        One map, such as the ratio of two channels of GNILC foregrounds. NaN marks the
        pixels to leave out.
    n_regions : int

    Returns
    -------
    ndarray of int
        In the form of `tracer`: labels from 0, and −1 where it is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from gilc_sklearn import equal_area_regions
    >>> equal_area_regions(-np.arange(12.0), 3)
    array([2, 2, 2, 2, 1, 1, 1, 1, 0, 0, 0, 0])
    """
    given = Placement().place(tracer, "tracer")
    pixels, values = given.pixels, given.rings()
    known = np.flatnonzero(np.isfinite(values))
    if check_integer("n_regions", n_regions, 1) > np.unique(values[known]).size:
        raise ValueError(
            f"The tracer has too few distinct values for {n_regions} regions. Ask for "
            "fewer."
        )
    order = known[np.argsort(values[known], kind="stable")]
    areas = np.broadcast_to(pixels.areas(), values.shape)[order]
    labels = np.full(values.size, -1)
    labels[order] = n_regions * (areas.cumsum() - areas / 2) / areas.sum()
    labels = pixels.from_rings(labels)
    # A plain tracer may be NESTED, and its regions must not claim to be RING.
    if isinstance(pixels, Healpix) and not label_of(tracer):
        return labels
    return pixels.shaped(labels, given.coordinates)


def _nearest_known(labels: np.ndarray, grid: Grid) -> np.ndarray:
    """Give each point of a grid that has no region that of the nearest which has."""
    known = labels >= 0
    if known.all() or not known.any():
        return np.maximum(labels, 0)

    def directions(chosen: np.ndarray) -> np.ndarray:
        ring, step = np.nonzero(chosen)
        theta, phi = grid.theta[ring], grid.phi[step]
        across = np.sin(theta)
        return np.column_stack(
            [across * np.cos(phi), across * np.sin(phi), np.cos(theta)]
        )

    neighbours = (np.roll(~known, step, axis) for step in (1, -1) for axis in (0, 1))
    rim = known & np.logical_or.reduce(list(neighbours))
    _, nearest = KDTree(directions(rim)).query(directions(~known), eps=0.1)
    labels[~known] = labels[rim][nearest]
    return labels


@dataclass(frozen=True, eq=False)
class Labelling:
    pixels: Pixelisation
    columns: np.ndarray  # of each pixel: its place in `names`, or −1
    names: np.ndarray  # the labels on the observed sky, in rising order

    def on_grid(self, frame: Frame, band: int) -> Regions:
        # Twice the band's own grid keeps the steps in the weights from aliasing.
        lmax = min(2 * (frame.bands.window(band).size - 1), 3 * frame.lmax // 2)
        whole = Tiling.for_window(lmax, 0, frame.pixels.sector)
        labels = whole.sample(
            lambda theta, phi: self.columns[self.pixels.pixels_at(theta, phi)]
        )
        labels = _nearest_known(labels, whole.grid).astype(
            np.min_scalar_type(self.names.size)
        )
        return Regions(**vars(replace(whole, n_columns=self.names.size)), labels=labels)


def _labelling(given: ArrayLike, frame: Frame) -> Labelling:
    found = frame.placement.place(given, "regions")
    pixels, values = found.pixels, found.rings()
    labelled = values >= 0
    if (values[labelled] % 1).any():
        raise ValueError(
            "regions must hold whole numbers. equal_area_regions makes them from a "
            "tracer, and a map of them must not be averaged to another nside."
        )
    observed = frame.mask.observed(pixels)
    observed = np.ones(values.size, bool) if observed is None else observed
    if count := np.count_nonzero(observed & ~labelled):
        raise ValueError(
            f"regions is negative or NaN in {count} unmasked pixels. Label them, or "
            "cover them with the mask= of NeedletTransform."
        )
    if not observed.any():
        raise ValueError("regions has no wholly unmasked pixel. Give it finer pixels.")
    names = np.unique(values[observed])
    columns = np.where(np.isin(values, names), np.searchsorted(names, values), -1)
    return Labelling(pixels, columns, names.astype(int))


def labellings(given: RegionMaps, frame: Frame) -> list[Labelling | None]:
    """Return each band's regions, or None where it has a moving window."""
    if given is None:
        return [None] * len(frame.bands)
    if frame.mask.footprints:
        raise ValueError(
            "A region has one set of channels, so regions needs footprints='common'."
        )
    if not is_several(given):
        return [_labelling(given, frame)] * len(frame.bands)  # type: ignore[arg-type]
    maps = per_band("regions", given, len(frame.bands))
    return [None if each is None else _labelling(each, frame) for each in maps]
