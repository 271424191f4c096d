"""From maps to harmonic coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import joblib
import numpy as np

from .._checks import warn
from .._instrument.mixing import mixing_vector
from .._masks.completion import complete
from .._masks.dipoles import add_dipole, fit_dipole, plus_dipole
from .._masks.filtering import cmb_clarity
from .._masks.inpainting import Filler
from .._masks.mask import bad_in_rings
from .._masks.prediction import Channel, Completion
from .._parallel import Workers
from .._pixels import Pixelisation
from .._skies import Skies, SkyLike
from .._skies.maps import Map
from .._sphere import harmonics
from .frame import Frame


def check_pixels(frame: Frame, channels: list[np.ndarray], name: str) -> None:
    """Refuse bad pixels that the fitted mask does not cover."""
    for channel, pixels in enumerate(pixels_of(frame, channels)):
        label, values = frame.names[channel], channels[channel]
        if (bad := bad_in_rings(values, pixels)) is None:
            continue
        observed = frame.mask.observed(pixels)
        if len(channels) > 1:
            observed = frame.mask.seen_by(channel, pixels)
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
    return None if observed is None else Filler.of(pixels, observed)


def _dipole_region(
    frame: Frame, pixels: Pixelisation, observed: np.ndarray | None
) -> np.ndarray | None:
    if frame.dipole_region is None:
        return observed
    region = frame.pixels.resample_mask(frame.dipole_region, pixels) > 0
    return region if observed is None else region & observed


def analyse_channel(
    frame: Frame,
    maps: np.ndarray,
    pixels: Pixelisation,
    observed: np.ndarray | None,
    filler: Filler | None,
    n_iter: int,
    threads: int,
) -> np.ndarray:
    """Take one channel's maps, ring by ring, to a_ℓm as far as its pixels reach."""
    layout, lmax, dipole = frame.layout, _reach(frame, pixels), None
    if frame.fields != "EB" and (layout.remove_dipole or layout.cmb_dipole):
        with np.errstate(invalid="ignore", over="ignore"):  # anything may be masked
            dipole = fit_dipole(
                maps[0], pixels, _dipole_region(frame, pixels, observed)
            )
            maps = plus_dipole(maps, pixels, -dipole)
    if filler is None:
        alm = pixels.analyse(np.ascontiguousarray(maps, float), lmax, n_iter, threads)
    else:
        maps = filler.fill(maps, layout.refill_lmax(pixels, lmax), threads)
        alm = pixels.analyse(maps, lmax, n_iter, threads, filler.depths)
    if dipole is not None and not layout.remove_dipole:
        add_dipole(alm[0], lmax, dipole)
    return alm


def _reach(frame: Frame, pixels: Pixelisation) -> int:
    """A coarser channel cannot be analysed as far as the finest."""
    return (
        frame.lmax
        if pixels.unrotated == frame.pixels
        else min(frame.lmax, pixels.safe_lmax)
    )


def completed(
    frame: Frame, channels: list[np.ndarray], workers: Workers
) -> tuple[list[np.ndarray], Completion]:
    responses, parts = mixing_vector("cmb", frame.instrument, frame.n_channels), []
    beams = frame.beams.unfiltered()
    clarity = cmb_clarity(frame.instrument, frame.beams.own)
    for index, (values, pixels) in enumerate(
        zip(channels, frame.layout.pixels, strict=True)
    ):
        maps, seen = Map(values, pixels).rings(0), frame.mask.seen_by(index, pixels)
        seen = None if seen is None or seen.all() else seen
        maps = maps if seen is None else np.where(seen, maps, 0)
        region = _dipole_region(frame, pixels, seen)
        cmb = responses[index], beams[:, index], clarity[index]
        parts.append(Channel(maps, pixels, seen, region, *cmb))
    (result,) = workers.map_transforms(
        lambda _, threads: complete(
            parts,
            frame.completion,
            frame.beams.filtering,
            frame.layout,
            frame.lmax,
            threads,
        ),
        [0],
        "Completing channels",
    )
    return result


def analyse_sky(
    frame: Frame,
    channels: list[np.ndarray],
    workers: Workers,
    whole: list[np.ndarray] | None = None,
) -> np.ndarray:
    """Return a sky's a_ℓm, each channel at its own beam, as (field, channel, ·).

    `whole` is the same sky completed, if that is at hand.
    """
    pixelisations = pixels_of(frame, channels)
    alms = np.zeros((len(frame.fields), len(channels), frame.n_coefficients), complex)
    fillers = {}
    if frame.completion is not None and len(channels) > 1:
        whole = whole or completed(frame, channels, workers)[0]
        if not frame.layout.old_inpainting:  # which has removed any dipoles
            frame = replace(frame, layout=replace(frame.layout, remove_dipole=False))
    else:
        fillers = {pixels: filler_for(frame, pixels) for pixels in set(pixelisations)}

    def analyse(channel: int, threads: int) -> None:
        pixels, filler = pixelisations[channel], fillers.get(pixelisations[channel])
        if whole is None:
            maps = pixels.to_rings(np.ma.getdata(channels[channel]))
            observed = filler.observed if filler else None
        else:
            maps, observed = whole[channel], frame.mask.seen_by(channel, pixels)
        alms[
            :, channel, harmonics.lower_part(alms, frame.lmax, _reach(frame, pixels))
        ] = analyse_channel(
            frame, maps, pixels, observed, filler, frame.layout.n_iter, threads
        )

    workers.map_transforms(analyse, range(len(channels)), "Analysing maps")
    alms.flags.writeable = False
    return alms


def _analysis_digest(frame: Frame) -> str:
    """Beams and bands come after the analysis. All else may bear on it."""
    rest = {k: v for k, v in vars(frame).items() if k not in ("beams", "bands")}
    rest["mask"] = frame.mask.key, frame.mask.footprints
    return joblib.hash((rest, frame.lmax))


def analysis_of(
    frame: Frame,
    skies: Skies,
    index: int,
    whole: list[np.ndarray] | None = None,
    checked: bool = False,
) -> Callable[[Workers], np.ndarray]:
    """Read one of the skies now, and return what analyses it on any thread.

    Neither is done if its set still holds that analysis.
    """
    shelf, key = skies.shelf(index), ""
    if shelf is not None:
        key = _analysis_digest(frame)
        if (held := shelf.get(key)) is not None:
            held.flags.writeable = False  # as a new analysis is
            return lambda _: held
    channels = skies[index]
    if not checked:
        check_pixels(frame, channels, skies.name_of(index))

    def analyse(workers: Workers) -> np.ndarray:
        alms = analyse_sky(frame, channels, workers, whole)
        if shelf is not None:
            shelf.put(alms, key)
        return alms

    return analyse


def alms_of(frame: Frame, skies: Skies, index: int, workers: Workers) -> np.ndarray:
    return analysis_of(frame, skies, index)(workers)


def each_alms(frame: Frame, skies: Skies, workers: Workers) -> Iterator[np.ndarray]:
    """Analyse one sky at a time."""
    return (alms_of(frame, skies, index, workers) for index in range(len(skies)))


def half_difference(
    frame: Frame, sky: np.ndarray, splits: tuple[SkyLike, SkyLike], workers: Workers
) -> np.ndarray:
    """Return the a_ℓm of half the difference of two skies, whose mean is `sky`."""
    a, b = (alms_of(frame, frame.view(half, "A split"), 0, workers) for half in splits)
    noise, misfit = (
        harmonics.power_spectrum(alms, frame.lmax)[..., 2:].sum(axis=(0, 2))
        for alms in ((a - b) / 2, (a + b) / 2 - sky)
    )
    if not noise.all():
        raise ValueError(
            f"The two splits are the same in channel {frame.names[noise.argmin()]}. "
            "Give halves with independent noise."
        )
    # Unequal halves miss X by less than its noise, and other noise by √2 of it.
    if (ratios := np.sqrt(misfit / noise)).max() > 1:
        warn(
            f"The splits do not belong to X: in channel {frame.names[ratios.argmax()]} "
            f"their mean differs from it by {ratios.max():.2g} times their noise. Give "
            "the halves of these very maps, or pass others as noise=HalfDifference."
        )
    return (a - b) / 2
