"""From maps to harmonic coefficients."""

from collections.abc import Iterator

import numpy as np

from .._parallel import Workers
from .._pixels import Pixelisation
from .._skies import Skies
from .._sphere import harmonics
from .dipoles import add_dipole, without_dipole
from .filling import Filler
from .frame import Frame
from .mask import bad_in_rings


def check_pixels(frame: Frame, channels: list[np.ndarray], name: str) -> None:
    """Refuse bad pixels that the fitted mask does not cover."""
    for label, values, pixels in zip(
        frame.names, channels, pixels_of(frame, channels), strict=False
    ):
        if (bad := bad_in_rings(values, pixels)) is None:
            continue
        observed = frame.mask.observed(pixels)
        if count := np.count_nonzero(bad if observed is None else bad & observed):
            raise ValueError(
                f"Channel {label} of {name} has {count} bad pixels (NaN, infinite, "
                "UNSEEN or masked) outside the mask that the needlets were fitted "
                "with. Fit again with a mask= that covers them."
            )


def pixels_of(frame: Frame, channels: list[np.ndarray]) -> tuple[Pixelisation, ...]:
    """Return the pixels of a sky's channels, or of one map in the output's form."""
    return frame.layout.pixels if len(channels) > 1 else (frame.pixels,)


def filler_for(frame: Frame, pixels: Pixelisation) -> Filler | None:
    """Return what fills the masked sky. It is large, so no fitted state keeps it."""
    observed = frame.mask.observed(pixels)
    return None if observed is None else Filler(pixels, observed)


def analyse_channel(
    frame: Frame,
    maps: np.ndarray,
    pixels: Pixelisation,
    filler: Filler | None,
    n_iter: int,
    threads: int,
) -> np.ndarray:
    """Take one channel's maps, ring by ring, to a_ℓm as far as its pixels reach."""
    layout, lmax, dipole = frame.layout, _reach(frame, pixels), None
    if frame.fields != "EB" and (layout.remove_dipole or layout.cmb_dipole):
        region = None if filler is None else filler.observed
        if frame.dipole_region is not None:
            region = frame.pixels.resample_mask(frame.dipole_region, pixels) > 0
        rest, dipole = without_dipole(maps[0], pixels, region)
        maps = np.vstack([rest, maps[1:]])
    if filler is not None:
        maps = filler.fill(maps, lmax, threads)
    alm = pixels.analyse(maps, lmax, n_iter, threads)
    if dipole is not None and not layout.remove_dipole:
        add_dipole(alm[0], lmax, dipole)
    return alm


def _reach(frame: Frame, pixels: Pixelisation) -> int:
    """A coarser channel cannot be analysed as far as the finest."""
    return frame.lmax if pixels == frame.pixels else min(frame.lmax, pixels.safe_lmax)


def analyse_sky(
    frame: Frame, channels: list[np.ndarray], workers: Workers
) -> np.ndarray:
    """Return a sky's a_ℓm, each channel at its own beam, as (field, channel, ·)."""
    size, pixelisations = (
        harmonics.n_coefficients(frame.lmax),
        pixels_of(frame, channels),
    )
    alms = np.zeros((len(frame.fields), len(channels), size), complex)
    fillers = {pixels: filler_for(frame, pixels) for pixels in set(pixelisations)}

    def analyse(channel: int, threads: int) -> None:
        pixels = pixelisations[channel]
        maps, lmax = np.ma.getdata(channels[channel]), _reach(frame, pixels)
        with np.errstate(invalid="ignore", over="ignore"):  # anything may be masked
            maps = np.ascontiguousarray(pixels.to_rings(maps), float)
        alms[:, channel, harmonics.lower_part(frame.lmax, lmax)] = analyse_channel(
            frame, maps, pixels, fillers[pixels], frame.layout.n_iter, threads
        )

    workers.map_transforms(analyse, range(len(channels)), "Analysing maps")
    alms.flags.writeable = False
    return alms


def each_alms(frame: Frame, skies: Skies, workers: Workers) -> Iterator[np.ndarray]:
    """Analyse one sky at a time."""
    for index in range(len(skies)):
        channels = skies[index]
        check_pixels(frame, channels, skies.name)
        yield analyse_sky(frame, channels, workers)
