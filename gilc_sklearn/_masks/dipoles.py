"""Monopoles and dipoles: fitting them, and telling when they are the CMB's."""

from collections.abc import Sequence

import numpy as np

from .._algebra.filters import constrained_filter
from .._pixels import Pixelisation
from .._sphere import harmonics
from .mask import Mask

_CHUNK = 2**20  # pixels
_SAMPLE = 3000
_BRIGHTEST_QUIET_SKY = 2000  # µK_CMB; above it the CMB is not what the maps are about
_ILC_LMAX = 64


def _design(pixels: Pixelisation, chunk: slice) -> np.ndarray:
    theta, phi = pixels.angles(chunk)
    across = np.sin(theta)
    axes = across * np.cos(phi), across * np.sin(phi), np.cos(theta)
    return np.column_stack([np.ones(theta.size), *axes])


def _chunks(pixels: Pixelisation) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, pixels.n_pix, _CHUNK)]


def plus_dipole(maps: np.ndarray, pixels: Pixelisation, fit: np.ndarray) -> np.ndarray:
    """Return Stokes maps with a monopole and a dipole added to the first."""
    maps = np.array(maps, float)
    for chunk in _chunks(pixels):
        maps[0, chunk] += _design(pixels, chunk) @ fit
    return maps


def fit_dipole(
    values: np.ndarray, pixels: Pixelisation, region: np.ndarray | None
) -> np.ndarray:
    """Return the monopole and the dipole's x, y and z that best fit a region."""
    areas = np.broadcast_to(pixels.areas(), values.shape)
    normal, projection = np.zeros((4, 4)), np.zeros(4)
    for chunk in _chunks(pixels):
        seen = slice(None) if region is None else region[chunk]
        columns = _design(pixels, chunk)[seen]
        weighted = columns.T * areas[chunk][seen]
        normal += weighted @ columns
        projection += weighted @ values[chunk][seen]
    return np.linalg.lstsq(normal, projection)[0]


def _lowest(lmax: int) -> list[int]:
    return [0, 1, lmax + 1]


def add_dipole(alm: np.ndarray, lmax: int, fit: np.ndarray) -> None:
    mean, x, y, z = fit
    terms = [mean, z / np.sqrt(3), (1j * y - x) / np.sqrt(6)]
    alm[_lowest(lmax)] += np.sqrt(4 * np.pi) * np.array(terms)


def holds_cmb_dipole(
    channels: Sequence[np.ndarray],
    pixelisations: Sequence[Pixelisation],
    mask: Mask,
    response: np.ndarray | None,
) -> bool:
    """Say whether the two quietest channels share a huge dipole or monopole.

    `response` is the CMB's, if the units are known.
    """
    fits, scatters = [], []
    for index, (maps, pixels) in enumerate(zip(channels, pixelisations, strict=True)):
        if not index or mask.footprints or pixels != pixelisations[index - 1]:
            observed = mask.seen_by(index, pixels)
            count = pixels.n_pix if observed is None else np.count_nonzero(observed)
            stride = max(int(count) // _SAMPLE, 1) | 1
            seen = slice(None) if observed is None else observed[::stride]
            design = _design(pixels, np.s_[::stride])[seen]
        if response is not None and not response[index]:
            continue
        values = pixels.to_rings(np.ma.getdata(maps)[0])[::stride][seen].astype(float)
        values /= 1 if response is None else response[index]
        if values.size < 50:
            return False
        quiet = np.ones(values.size, bool)
        for _ in range(3):  # which leaves out the Galactic plane
            fit = np.linalg.lstsq(design[quiet], values[quiet])[0]
            distance = np.abs(values - design @ fit)
            quiet = distance <= np.quantile(distance, 0.7)
        fits.append(fit)
        scatters.append(1.5 * np.median(distance))
    if len(fits) < 2:
        return False
    first, second = (design @ fits[channel] for channel in np.argsort(scatters)[:2])
    size = np.sqrt(np.mean(first**2))
    return bool(
        size > 3 * min(scatters)
        and np.sqrt(np.mean((second - first) ** 2)) < 0.25 * size
        and (response is None or min(scatters) < _BRIGHTEST_QUIET_SKY)
    )


def _ilc_weights(alms: np.ndarray, lmax: int, responses: np.ndarray) -> np.ndarray:
    top = min(_ILC_LMAX, int(np.count_nonzero(responses, axis=1).min()) - 1)
    ell = np.arange(top + 1)
    parts = harmonics.filtered(alms, lmax, ell * (ell > 1) / responses[:, : top + 1])
    ones = np.ones((len(responses), 1))
    return constrained_filter(harmonics.mean_products(parts, top), ones)[0]


def without_cmb_dipole(
    alms: np.ndarray,
    lmax: int,
    responses: np.ndarray,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Return a sky's a_ℓm less an estimate of the CMB at ℓ < 2.

    `responses` is the CMB's, as (channel, ℓ), and zero where a channel ends. `weights`
    add up to 1 over the channels, and are by default the ILC's for this sky.
    """
    lit, cleaned = np.flatnonzero(responses[:, 0]), alms.copy()
    row = (
        _ilc_weights(alms[0, lit], lmax, responses[lit])
        if weights is None
        else weights[lit]
    )
    lowest, gains = (lit[:, None], _lowest(lmax)), responses[lit][:, [0, 1, 1]]
    cleaned[0][lowest] -= gains * (row @ (alms[0][lowest] / gains))
    return cleaned
