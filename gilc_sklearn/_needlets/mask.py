"""Which part of the sky was observed, and with what weight."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._checks import warn
from .._pixels import Healpix, Pixelisation, bad_pixels, finest, recognise
from .._skies import Skies
from .._skies.labels import check_coordinates
from .._sphere.harmonics import power_spectrum
from .._sphere.tiling import Tiling

_SPECTRUM_LMAX = 128


@dataclass(frozen=True, eq=False)
class Mask:
    pixels: Pixelisation
    weights: np.ndarray | None  # from 0 to 1; None is the whole sky
    sky_fraction: float = field(init=False)

    def __post_init__(self) -> None:
        kept = 1.0 if self.weights is None else self.pixels.mean(self.weights)
        object.__setattr__(self, "sky_fraction", kept)

    @property
    def is_cut(self) -> bool:
        return self.weights is not None

    def observed(self, pixels: Pixelisation | None = None) -> np.ndarray | None:
        """Return which pixels are left: by default, the mask's own."""
        if self.weights is None:
            return None
        if pixels is None or pixels == self.pixels:
            return self.weights > 0
        return self.pixels.resample_mask(self.weights, pixels) > 0

    def on_grids(self, tilings: dict[int, Tiling]) -> dict[int, np.ndarray]:
        """Return the weights at each band's points, averaged to about their spacing."""
        if self.weights is None:
            return {}

        return {band: self._sample(self.weights, t) for band, t in tilings.items()}

    def _sample(self, weights: np.ndarray, tiling: Tiling) -> np.ndarray:
        coarse = Healpix.resolving(tiling.lmax)
        pixels = coarse if coarse.usual_lmax < self.pixels.usual_lmax else self.pixels
        values = self.pixels.resample(weights, pixels)
        return tiling.sample(lambda theta, phi: values[pixels.pixels_at(theta, phi)])

    def node_shares(self, tiling: Tiling) -> np.ndarray:
        """Return each node's share of the observed sky."""
        shares = tiling.node_areas()
        if self.weights is not None and not tiling.is_global:
            cells = tiling.cell_areas(self._sample(self.weights, tiling))
            shares = np.pad(cells, ((0, 1), (0, 0))) + np.pad(cells, ((1, 0), (0, 0)))
            shares = shares + np.roll(shares, 1, axis=1)
        return shares / shares.sum()

    def spectrum(self) -> np.ndarray | None:
        """Return the large-scale C_ℓ of the weights."""
        if self.weights is None:
            return None
        coarse = Healpix.resolving(_SPECTRUM_LMAX - 1)
        values = self.pixels.resample(self.weights, coarse)
        alm = coarse.quadrature(np.array([values], float), _SPECTRUM_LMAX)
        return power_spectrum(alm, _SPECTRUM_LMAX)[0]


def bad_in_rings(values: np.ndarray, pixels: Pixelisation) -> np.ndarray | None:
    bad = bad_pixels(values)
    return None if bad is None else pixels.to_rings(bad)


def user_weights(
    mask: ArrayLike, nest: bool, name: str, coordinates: str | None
) -> tuple[Pixelisation, np.ndarray]:
    """Return a user's map as weights from 0 to 1; a bad pixel counts as 0."""
    check_coordinates(f"The {name}", getattr(mask, "coordinates", None), coordinates)
    values: np.ma.MaskedArray = np.ma.asanyarray(mask)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one HEALPix map of numbers or booleans, not "
            f"{values.dtype} of shape {values.shape}. Use read_mask for a file."
        )
    pixels = recognise(values, nest, name)
    weights, bad = np.array(values.data, dtype=np.float32), bad_pixels(values)
    if bad is not None:
        weights[bad] = 0
    if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
        raise ValueError(
            f"{name} runs from {weights.min():g} to {weights.max():g}, but must lie "
            f"between 0 (masked) and 1 (kept). For a hit map, pass {name} > 0."
        )
    return pixels, pixels.to_rings(np.clip(weights, 0, 1))


def _warn_if_costly(
    pixels: Pixelisation, given: np.ndarray, coarsest: Pixelisation
) -> None:
    if coarsest.usual_lmax >= pixels.usual_lmax:
        return
    before, after = (
        pixels.mean(given),
        coarsest.mean(pixels.resample_mask(given, coarsest)),
    )
    if 0 < after < 0.8 * before:
        warn(
            f"The mask keeps {before:.0%} of the sky at its own {pixels}, but only "
            f"{after:.0%} at the maps' {coarsest}, where a pixel is masked if any part "
            "of it is. To keep more, pass healpy.ud_grade(mask, nside) > 0.5, or use "
            "finer maps."
        )


def dipole_region(
    given: ArrayLike, mask: Mask, nest: bool, coordinates: str | None
) -> np.ndarray:
    pixels, weights = user_weights(given, nest, "dipole_mask", coordinates)
    region, observed = pixels.resample(weights, mask.pixels) > 0.5, mask.observed()
    region = region if observed is None else region & observed
    if np.count_nonzero(region) < 12:
        raise ValueError(
            "dipole_mask leaves too little observed sky. In it, 1 means used."
        )
    return region


def fitted_mask(mask: ArrayLike | None, skies: Skies, nest: bool) -> Mask:
    """Join the user's mask with every bad pixel."""
    output, weights = finest(skies.pixels), None
    if mask is not None:
        pixels, given = user_weights(mask, nest, "mask", skies.labels.coordinates)
        weights = pixels.resample_mask(given, output)
        _warn_if_costly(pixels, given, min(skies.pixels, key=lambda p: p.usual_lmax))
    for channels in skies.at_hand():
        for values, pixels in zip(channels, skies.pixels, strict=True):
            if (bad := bad_in_rings(values, pixels)) is not None:
                good = pixels.resample_mask(~bad, output)
                weights = good if weights is None else weights * good
    if weights is None or (weights == 1).all():
        return Mask(output, None)
    for pixels in set(skies.pixels) - {output}:
        weights *= (
            pixels.resample_mask(output.resample_mask(weights, pixels), output) > 0
        )
    if not weights.any():
        raise ValueError(
            "The mask and the bad pixels leave no sky. In a mask, 1 means kept; "
            "check too that no channel is bad everywhere."
        )
    return Mask(output, weights)
