"""Comparing an output with the truth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._needlets.analysis import analyse_sky, check_pixels, each_alms
from .._needlets.frame import Frame
from .._parallel import Workers
from .._pixels import Harmonic, Pixelisation, describe
from .._skies import SPLIT_HINT, Skies, SkiesLike, shape_of
from .._skies.labels import check_coordinates
from .._sphere import harmonics
from .._weights.weights import Weights
from .coefficients import Coefficients


def _size(pixels: Pixelisation) -> int:
    is_harmonic = isinstance(pixels.unrotated, Harmonic)
    return harmonics.n_coefficients(pixels.safe_lmax) if is_harmonic else pixels.n_given


def input_shape(coefficients: Coefficients, y: SkiesLike) -> tuple[int, ...]:
    frame = coefficients.frame
    skies = () if coefficients.single else (coefficients.n_skies,)
    stokes = () if frame.fields == "T" else (len(frame.fields),)
    size = max(map(_size, frame.layout.pixels))
    if frame.layout.sources:  # y may be in those pixels or the wedge's
        size = shape_of(y)[-1]
    return (*skies, frame.n_channels, *stokes, size)


def required(y: SkiesLike | None) -> SkiesLike:
    if y is None:
        raise ValueError("Scoring needs y, the true signal in the form of X.")
    return y


def check_truth(
    y: SkiesLike | None, shape: tuple[int, ...], channel_axis: int | None = None
) -> bool:
    """Check that `y` has the shape of X. Return True if it lacks `channel_axis`."""
    found = shape_of(required(y))
    if found == shape:
        return False
    if (
        channel_axis is not None
        and found[:-1] == tuple(np.delete(shape, channel_axis))[:-1]
    ):
        return True
    raise ValueError(
        f"y has the shape {found}, but must be the true signal in the form of X, "
        f"{shape}, with each channel at its own beam. {SPLIT_HINT}"
    )


def at_output_beam(frame: Frame, alms: np.ndarray) -> np.ndarray:
    """Bring a sky to the output's beam, wherever a channel can be deconvolved."""
    return harmonics.filtered(alms, frame.lmax, frame.beams.own_to_output())


def as_output(weights: Weights, alms: np.ndarray) -> np.ndarray:
    """Return what perfect weights would make of the wanted signal."""
    frame = weights.frame
    if weights.preserved is None:
        # What lies outside a stated range is not asked for, and so is no error.
        return harmonics.filtered(
            alms, frame.lmax, frame.beams.own_to_output() * frame.in_range()
        )
    # Each channel holds the same signal, so read it off the one that reaches furthest.
    reach = np.where(weights.preserved != 0, frame.beams.own.sum(axis=1), 0)
    best = int(np.argmax(reach))
    response = frame.beams.to_working()[:, best : best + 1] / weights.preserved[best]
    return harmonics.filtered(alms[:, best : best + 1], frame.lmax, response)


def each_truth(
    weights: Weights, coefficients: Coefficients, y: SkiesLike | None, workers: Workers
) -> Iterator[np.ndarray]:
    """Yield the true output of each sky, as a_ℓm."""
    frame = weights.frame
    axis = int(not coefficients.single) if weights.one_map else None
    y = required(y)
    if not check_truth(y, input_shape(coefficients, y), axis):
        for alms in each_alms(frame, frame.view(y, "y"), workers):
            yield as_output(weights, alms)
        return
    for truth in [np.asanyarray(y)] if coefficients.single else y:
        skies = Skies([truth], frame.fields, "y", frame.layout.nest)
        if skies.pixels[0].as_given != frame.pixels.as_given:
            raise ValueError(
                f"y has {describe(skies.pixels)}, but the output has {frame.pixels}."
            )
        check_coordinates("y", skies.labels.coordinates, frame.labels.coordinates)
        values = skies[0]
        check_pixels(frame, values, "y")
        yield analyse_sky(frame, values, workers)


def mean_squares(
    frame: Frame,
    alms: np.ndarray,
    workers: Workers,
    region: np.ndarray | None = None,
    needed: int = 1,
) -> np.ndarray:
    """Return each output's mean square over the observed pixels of a region.

    With polarisation it is the mean over the Stokes maps too.
    """
    parts = [frame.pixels.extent(), region]
    if not (frame.mask.is_cut or frame.mask.footprints) and all(
        p is None for p in parts
    ):
        power = harmonics.power_spectrum(alms, frame.lmax)
        return harmonics.variance_of(power).mean(axis=0)
    shown = replace(frame.mask, holes=None).shown(alms.shape[1], needed)

    def measure(output: int, threads: int) -> float:
        alm = np.ascontiguousarray(alms[:, output], complex)
        maps = frame.pixels.synthesise(alm, frame.lmax, threads)
        chosen = np.all([p for p in (*parts, shown[output]) if p is not None], axis=0)
        return frame.pixels.mean(maps**2, chosen)

    return np.array(workers.map_transforms(measure, range(alms.shape[1]), "Scoring"))


def noise_variances(frame: Frame, noise_spectra: np.ndarray | None) -> np.ndarray:
    """Return each channel's noise variance at the output beam."""
    if noise_spectra is None:
        raise ValueError(
            "The score weighs each channel by its noise, and there is no noise model. "
            "Give the Instrument depths, or SignalSubspaceRank a noise=."
        )
    response = frame.beams.own_to_output()
    return harmonics.variance_of(noise_spectra * response**2).mean(axis=0)


def each_error(
    weights: Weights, coefficients: Coefficients, y: SkiesLike | None, workers: Workers
) -> Iterator[np.ndarray]:
    """Yield the a_ℓm of each sky's output less its truth."""
    truths = each_truth(weights, coefficients, y, workers)
    for truth, sky in zip(truths, coefficients.each(workers), strict=True):
        yield weights.apply(sky, workers) - truth


def negative_mean_error(
    weights: Weights,
    coefficients: Coefficients,
    y: SkiesLike | None,
    sample_weight: ArrayLike | None,
    workers: Workers,
) -> float:
    frame = weights.frame
    if sample_weight is not None and np.shape(sample_weight) != (coefficients.n_skies,):
        raise ValueError(
            f"sample_weight must hold one number for each of the "
            f"{coefficients.n_skies} skies, not the shape {np.shape(sample_weight)}."
        )
    scale = 1 if weights.one_map else noise_variances(frame, weights.noise_spectra)
    errors = [
        np.mean(mean_squares(frame, error, workers, None, weights.needed) / scale)
        for error in each_error(weights, coefficients, y, workers)
    ]
    shares = None if sample_weight is None else np.asarray(sample_weight)
    return -float(np.average(errors, weights=shares))
