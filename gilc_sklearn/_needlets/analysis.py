"""From maps to harmonic coefficients."""

from collections.abc import Iterator

import numpy as np

from .._parallel import Workers
from .._pixels import Pixelisation
from .._skies import Skies
from .._sphere import harmonics
from .filling import Filler, without_dipole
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


def prepared(
    frame: Frame,
    maps: np.ndarray,
    pixels: Pixelisation,
    filler: Filler | None,
    threads: int,
) -> np.ndarray:
    """Return one channel's maps, ring by ring, as they are to be analysed."""
    if frame.layout.remove_dipole and frame.fields != "EB":
        observed = None if filler is None else filler.observed
        maps = np.vstack([without_dipole(maps[0], pixels, observed), maps[1:]])
    return maps if filler is None else filler.fill(maps, _reach(frame, pixels), threads)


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
        maps = prepared(frame, maps, pixels, fillers[pixels], threads)
        alms[:, channel, harmonics.lower_part(frame.lmax, lmax)] = pixels.analyse(
            maps, lmax, frame.layout.n_iter, threads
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
