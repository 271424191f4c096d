"""What `NeedletTransform.fit` checks in the maps before any long work."""

from collections.abc import Iterator

import numpy as np

from .._checks import warn
from .._instrument.instrument import Instrument
from .._needlets.beams import BEAM_FLOOR
from .._needlets.frame import Frame


def check_channels(frame: Frame, channels: list[np.ndarray]) -> None:
    """Refuse constant and duplicated channels, whose covariance is singular."""
    n_pix = max(values.shape[-1] for values in channels)
    # A sample clears nearly every channel; only suspects are compared in full.
    for stride in (max(n_pix // 4096, 1) | 1, 1):
        problem = _find_redundant(frame, channels, stride)
        if problem is None:
            _warn_of_blanks(frame, channels)
            return
    raise ValueError(problem)


def _samples(
    frame: Frame, channels: list[np.ndarray], stride: int
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each channel's name, and every so many of its observed pixels."""
    for channel, pixels in enumerate(frame.layout.pixels):
        if (
            not channel
            or frame.mask.footprints
            or pixels != frame.layout.pixels[channel - 1]
        ):
            observed = frame.mask.seen_by(channel, pixels)
        name = frame.names[channel]
        sample = np.ma.getdata(channels[channel])[:, ::stride]
        if getattr(pixels.unrotated, "has_poles", False):
            # A row at a pole repeats one value.
            away = np.sin(pixels.unrotated.angles()[0]) > 1e-9
            observed = away if observed is None else observed & away
        if observed is not None:
            sample = sample[:, pixels.from_rings(observed)[::stride]]
        yield name, sample


def _warn_of_blanks(frame: Frame, channels: list[np.ndarray]) -> None:
    """Find pixels that were never observed, but hold a number such as 0."""
    stride = max(min(values.shape[-1] for values in channels) // 8192, 1) | 1
    for name, sample in _samples(frame, channels, stride):
        for stokes in sample:
            values, counts = np.unique(stokes, return_counts=True)
            # Rounded maps repeat many values, and a blank stands alone.
            if counts.size > 100 and counts.max() > 8 * np.partition(counts, -3)[-3]:
                warn(
                    f"{counts.max() / stokes.size:.1%} of the pixels of channel {name} "
                    f"are exactly {values[counts.argmax()]:g}, and are taken for sky. "
                    "If they were not observed, mask them, set them to NaN, or read "
                    "the file with blank=."
                )
                break


def _find_redundant(
    frame: Frame, channels: list[np.ndarray], stride: int
) -> str | None:
    seen: dict[int, str] = {}
    for name, sample in _samples(frame, channels, stride):
        if not sample.size or (sample == sample[:, :1]).all(axis=1).any():
            return f"Channel {name} is constant. Remove it, or check how it was read."
        centred = sample.astype(float) - sample[:, :1]
        shape = centred / centred.flat[np.argmax(np.abs(centred))]
        key = hash(np.rint(shape * 2**33).astype(np.int64).tobytes())
        if key in seen:
            return (
                f"Channels {seen[key]} and {name} are duplicates: the same map up to "
                "a factor. Remove one, or check that each has a file of its own."
            )
        seen[key] = name
    return None


def check_beam_units(instrument: Instrument | None, output_fwhm: float | None) -> None:
    beams = () if instrument is None else instrument.beams
    widths = [beam for beam in beams if isinstance(beam, float) and beam]
    if widths and max(widths) < 0.1:
        warn(
            f"The widest beam has a FWHM of {max(widths):.2g} arcmin. If the beams are "
            "in radians, as healpy takes them, give them in arcminutes."
        )
    elif widths and output_fwhm and output_fwhm < min(0.5, min(widths) / 10):
        warn(
            f"output_fwhm is {output_fwhm:.2g} arcmin, far sharper than any channel. "
            "If it is in radians or degrees, give it in arcminutes."
        )


def check_reach(frame: Frame) -> None:
    """Say when a channel leaves the bands while the output beam still has power."""
    if frame.bands.used.sum(axis=1).max() < 2:
        raise ValueError(
            "No needlet band is resolved by two channels: the beams fall below "
            f"{BEAM_FLOOR:g} inside each. Lower lmax, use narrower bands, or check "
            "that the beams are in arcminutes."
        )
    beams = frame.beams
    asked = beams.output_fwhm is not None
    missing = (1 - frame.bands.coverage()) * (beams.working if asked else beams.own)
    if filtering := beams.filtering:
        idle = [
            n
            for n, used in zip(frame.names, frame.bands.used.T, strict=True)
            if not used.any()
        ]
        if idle:
            raise ValueError(
                f"No needlet band lies within the range of ℓ of {', '.join(idle)}. "
                "Raise lmax, leave ell_peaks and windows at their defaults, widen "
                "ell_ranges, or leave such channels out."
            )
        # Within a band or two of a stated end, the loss is meant.
        outside = ~filtering.allowed() | (
            filtering.edges()[:, :1] > np.arange(frame.lmax + 1)
        )
        stopped = outside @ (frame.bands.windows != 0).T
        missing = missing * ~(stopped @ (frame.bands.windows != 0))
    # A band that every channel has left takes its scales from them all.
    limit = (
        0.002 if len(frame.bands.active) < len(frame.bands) else 0.01 if asked else 0.1
    )
    short = [
        f"{name} (from ℓ = {np.argmax(lost > 1e-3)})"
        for name, lost in zip(frame.names, missing, strict=True)
        if lost.max() > limit
    ]
    if short:
        beam = f"output beam of {beams.output_fwhm:g}′" if asked else "input resolution"
        warn(
            f"These channels cannot reach the {beam}, and their output loses small "
            f"scales: {', '.join(short)}. A channel leaves each band in which its beam "
            f"falls below {BEAM_FLOOR:g} or its nside runs out. To avoid this, raise "
            "output_fwhm, lower lmax or use narrower bands."
        )


def check_keepers(frame: Frame) -> None:
    """Say where no channel can give back what the filtered ones lost."""
    if (filtering := frame.beams.filtering) is None:
        return
    if cut := filtering.cuts[filtering.keepers.argmax()]:
        warn(
            f"Every channel has lost the modes of {cut}, so the output lacks them too, "
            "and its spectra are low by their share. Add a channel that kept them."
        )
    if frame.mask.footprints and frame.beams.restores:
        seen = np.array(
            [frame.mask.seen_by(c, frame.pixels) for c in range(frame.n_channels)]
        )
        alone = seen.any(axis=0) & ~seen[filtering.keepers].any(axis=0)
        if (share := frame.pixels.mean(alone)) > 0.01:
            warn(
                f"{share:.0%} of the sky was seen only by filtered channels. Their "
                "lost modes cannot be restored there, and the CMB may not cancel. Mask "
                "that sky, or give those channels ell_ranges above their filters."
            )
