"""Realisations, as a list of each channel's Stokes maps, ring by ring."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._instrument.instrument import Instrument
from .._masks.filtering import without_modes
from .._masks.mask import Mask
from .._needlets.bands import Bands
from .._needlets.beams import fitted_beams
from .._needlets.frame import Frame
from .._pixels import Pixelisation
from .._skies import Labels
from .._skies.layout import Layout
from .._skies.maps import Map
from .._sphere import harmonics

Maps = list[np.ndarray]
_SPECTRUM_BIN = 15  # multipoles over which a measured spectrum is averaged


def plain_frame(
    instrument: Instrument, pixels: Pixelisation, lmax: int, fields: str
) -> Frame:
    """Return the frame of a full sky, for drawing where nothing has been fitted."""
    each = (pixels,) * len(instrument)
    beams = fitted_beams(instrument, each, pixels, fields, lmax, False, None)
    bands = Bands(np.ones((1, lmax + 1)), np.ones((1, len(each)), bool))
    layout = Layout(each, pixels, fields, nest=False, n_iter=0, remove_dipole=False)
    return Frame(instrument, Labels(), layout, Mask(pixels, None), beams, bands)


def maps_of(frame: Frame, alms: np.ndarray) -> Maps:
    """Take (field, channel, ·) to maps, as far as each channel's pixels reach."""
    maps = []
    for alm, pixels in zip(alms.swapaxes(0, 1), frame.layout.pixels, strict=True):
        lmax = frame.lmax
        if pixels.unrotated != frame.pixels:
            lmax = min(lmax, pixels.safe_lmax)
        part = harmonics.truncated(alm, frame.lmax, lmax)
        maps.append(pixels.synthesise(np.ascontiguousarray(part, complex), lmax))
    return maps


def sky_maps(frame: Frame, alms: np.ndarray) -> Maps:
    """The same for a signal that is whole, less what each channel's filter removes."""
    if (filtering := frame.beams.filtering) is None:
        return maps_of(frame, alms)
    passed, restored = filtering.passed, filtering.restored
    shares = np.divide(passed, restored, out=np.zeros_like(passed), where=restored > 0)
    maps = maps_of(frame, harmonics.filtered(alms, frame.lmax, shares))
    return [
        without_modes(*channel)
        for channel in zip(maps, frame.layout.pixels, filtering.cuts, strict=True)
    ]


def white(frame: Frame, levels: Maps, rng: np.random.Generator) -> Maps:
    """Draw from each channel's local white C_ℓ."""
    return [
        np.sqrt(level / pixels.areas())
        * rng.standard_normal((len(frame.fields), pixels.n_pix))
        for level, pixels in zip(levels, frame.layout.pixels, strict=True)
    ]


def isotropic(frame: Frame, spectra: np.ndarray, rng: np.random.Generator) -> Maps:
    """Draw from auto spectra, or from auto and cross spectra."""
    lmax, n, fold = frame.lmax, frame.n_channels, frame.pixels.sector.fold
    alms = np.array(
        [
            [harmonics.white_coefficients(rng, lmax, fold) for _ in range(n)]
            for _ in frame.fields
        ]
    )
    if spectra.ndim == 3:
        return maps_of(frame, harmonics.filtered(alms, lmax, np.sqrt(spectra)))
    # Scaled to unit diagonals first, since the channels' units may be far apart.
    scales = np.sqrt(np.einsum("fccl->flc", spectra))[..., None]
    safe = np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh(np.moveaxis(spectra, 3, 1) / safe / safe.mT)
    roots = np.moveaxis(scales * vectors * np.sqrt(values.clip(0))[..., None, :], 1, 3)
    mixed = [harmonics.filtered(alms, lmax, roots[:, c]).sum(axis=1) for c in range(n)]
    return maps_of(frame, np.stack(mixed, axis=1))


def in_rings(frame: Frame, channels: Maps) -> Maps:
    """Return a user's maps with zeros in place of bad pixels."""
    return [
        Map(*pair).rings(0) for pair in zip(channels, frame.layout.pixels, strict=True)
    ]


def reshuffled(frame: Frame, maps: Maps, rng: np.random.Generator) -> Maps:
    """Return new noise with the local variance and the spectrum of one realisation.

    Random signs keep each pixel's variance and the channels' correlation, but whiten
    the noise. A filter then restores its spectrum.
    """
    pixelisations = dict.fromkeys(frame.layout.pixels)
    signs = {pixels: rng.choice([-1, 1], pixels.n_pix) for pixels in pixelisations}
    drawn = []
    for values, pixels in zip(maps, frame.layout.pixels, strict=True):
        lmax, flipped = min(frame.lmax, pixels.safe_lmax), values * signs[pixels]
        old, new = (pixels.analyse(m, lmax) for m in (values, flipped))
        wanted = harmonics.power_spectrum(old, lmax)
        wanted = uniform_filter1d(wanted, _SPECTRUM_BIN).clip(0)
        flat = harmonics.power_spectrum(new, lmax) @ np.arange(lmax + 1)
        flat = np.maximum(flat[:, None] / np.arange(lmax + 1).sum(), 1e-300)
        change = harmonics.filtered(new, lmax, np.sqrt(wanted / flat) - 1)
        drawn.append(flipped + pixels.synthesise(change, lmax))
    return drawn
