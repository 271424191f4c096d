"""What `NeedletTransform.fit` checks in the maps and works out from them."""

from typing import Any

import numpy as np

from .._checks import check_integer, warn
from .._instrument.instrument import BEAM_FLOOR, Instrument
from .._limits import check_memory
from .._needlets.analysis import bad_ring_pixels, grid_dtype
from .._needlets.frame import Frame
from .._skies import Skies
from .._sphere import pixels
from .._sphere.masks import resample_mask
from .._sphere.pixel_window import pixel_window


def checked_lmax(lmax: Any, nside: int) -> int:
    lmax = check_integer("lmax", lmax, 2)
    if lmax >= 3 * nside:
        raise ValueError(
            f"lmax={lmax} is more than maps of nside {nside} can hold. "
            f"Use at most {5 * nside // 2}, or maps of a higher nside."
        )
    if lmax > 2.5 * nside:
        warn(
            f"lmax={lmax} is above 2.5·nside, where the HEALPix analysis is off by up "
            f"to 10%. Use at most {5 * nside // 2}."
        )
    return lmax


def usable_beams(
    instrument: Instrument | None, nsides: tuple[int, ...], lmax: int
) -> np.ndarray:
    """Return each channel's b_ℓ, set to zero from where it cannot be deconvolved."""
    beams = np.ones((len(nsides), lmax + 1))
    if instrument is not None:
        beams = instrument._beam_windows(lmax)
    for beam, nside in zip(beams, nsides, strict=True):
        # The finest pixels' window is common to input and output, and stays in both.
        if nside < max(nsides):
            top = min(5 * nside // 2, lmax)
            ratio = pixel_window(nside, top) / pixel_window(max(nsides), top)
            beam[: top + 1] *= ratio
            beam[top + 1 :] = 0
    return np.where(np.minimum.accumulate(beams, axis=1) >= BEAM_FLOOR, beams, 0)


def nested_mask(mask: Any, nest: bool, name: str = "mask") -> np.ndarray:
    """Return weights from 0 to 1; a bad or masked pixel counts as 0."""
    values = np.ma.asanyarray(mask)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be one HEALPix map of numbers or booleans, not "
            f"{values.dtype} of shape {values.shape}. Use read_mask for a file."
        )
    pixels.nside_of(values.size, name)
    weights, bad = np.array(values.data, dtype=np.float32), pixels.bad_pixels(values)
    if bad is not None:
        weights[bad] = 0
    if weights.min() < -1e-3 or weights.max() > 1 + 1e-3:
        raise ValueError(
            f"{name} runs from {weights.min():g} to {weights.max():g}, but must lie "
            f"between 0 (masked) and 1 (kept). For a hit map, pass {name} > 0."
        )
    weights = np.clip(weights, 0, 1)
    return weights if nest else pixels.to_nested(weights)


def fitted_mask(mask: Any, skies: Skies, nest: bool) -> np.ndarray | None:
    """Join the user's mask with every bad pixel, as NESTED weights."""
    nside = max(skies.nsides)
    weights = None if mask is None else resample_mask(nested_mask(mask, nest), nside)
    # A lazy set is too dear to read twice, so its first sky speaks for all.
    for index in range(1 if skies.lazy else len(skies)):
        for values in skies[index]:
            if (bad := bad_ring_pixels(values, nest)) is not None:
                good = resample_mask(pixels.to_nested(~bad), nside)
                weights = good if weights is None else weights * good
    if weights is None or (weights == 1).all():
        return None
    if min(skies.nsides) < nside:
        weights *= resample_mask(resample_mask(weights, min(skies.nsides)), nside) > 0
    if not weights.any():
        raise ValueError(
            "The mask and the bad pixels leave no sky. In a mask, 1 means kept; "
            "check too that no channel is bad everywhere."
        )
    return weights


def check_channels(frame: Frame, channels: list[np.ndarray]) -> None:
    """Refuse constant and duplicated channels, whose covariance is singular."""
    n_pix = max(values.shape[-1] for values in channels)
    # A sample clears nearly every channel; only suspects are compared in full.
    for stride in (max(n_pix // 4096, 1) | 1, 1):
        problem = _find_redundant(frame, channels, stride)
        if problem is None:
            return
    raise ValueError(problem)


def _find_redundant(
    frame: Frame, channels: list[np.ndarray], stride: int
) -> str | None:
    seen: dict[Any, str] = {}
    for name, values, nside in zip(frame.names, channels, frame.nsides, strict=True):
        sample, observed = np.ma.getdata(values)[:, ::stride], frame.observed(nside)
        if observed is not None:
            observed = pixels.to_nested(observed) if frame.nest else observed
            sample = sample[:, observed[::stride]]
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


def check_reach(frame: Frame) -> None:
    """Say when a channel leaves the bands while the output beam still has power."""
    if frame.used.sum(axis=1).max() < 2:
        raise ValueError(
            "No needlet band is resolved by two channels: the beams fall below "
            f"{BEAM_FLOOR:g} inside each. Lower lmax, use narrower bands, or check "
            "that the beams are in arcminutes."
        )
    asked = frame.output_fwhm is not None
    missing = (1 - frame.coverage()) * (frame.working_beam if asked else frame.beams)
    short = [
        f"{name} (from ℓ = {np.argmax(lost > 1e-3)})"
        for name, lost in zip(frame.names, missing, strict=True)
        if lost.max() > (0.01 if asked else 0.1)
    ]
    if short:
        beam = f"output beam of {frame.output_fwhm:g}′" if asked else "input resolution"
        warn(
            f"These channels cannot reach the {beam}, and their output loses small "
            f"scales: {', '.join(short)}. A channel leaves each band in which its beam "
            f"falls below {BEAM_FLOOR:g} or its nside runs out. To avoid this, raise "
            "output_fwhm, lower lmax or use narrower bands."
        )


def job_memory(
    n_maps: int, nside: int, lmax: int, itemsize: int, threads: int, masked: bool
) -> float:
    """Estimate the bytes that a run takes beyond its input. See docs/speed.md."""
    n_pix, n_modes, threads = 12 * nside**2, lmax**2, min(threads, n_maps)
    held = 8 * n_maps * n_modes + 64 * threads * nside * lmax + 24 * masked * n_pix
    # The analysis, the bands' grids and the output take their memory in turn.
    return held + max(
        threads * (8 + 24 * masked) * n_pix,
        n_maps * grid_dtype(lmax, np.dtype(f"f{itemsize}")).itemsize * 7.5 * n_modes,
        n_maps * itemsize * (n_modes + n_pix),
    )


def check_fits(
    skies: Skies, n_fields: int, lmax: int, threads: int, masked: bool
) -> None:
    n_channels, nside = len(skies.nsides), max(skies.nsides)
    check_memory(
        job_memory(
            n_channels * n_fields, nside, lmax, skies.dtype.itemsize, threads, masked
        ),
        f"A run on {n_channels} channels at nside {nside} and lmax {lmax}",
        "Use float32 maps, a lower lmax or nside, or fewer n_jobs.",
    )
