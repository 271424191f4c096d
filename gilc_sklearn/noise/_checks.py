"""Whether a noise model can be used, and whether it fits the data."""

import numpy as np

from .._algebra.filters import unexplained_variance
from .._algebra.subspace import Problem, Projected
from .._needlets.frame import Frame
from ._expected import Seen

# Limits on the variance that is found, over the model's.
_TOO_LITTLE = 0.1
_TOO_MUCH = 300
_SLIPPED_PREFIX = 7e5  # just under the 1e6 between mK and µK
_FAINT_FROM = 128  # below this ℓ, foregrounds alone can pass even that


def check_definite(frame: Frame, noise: Seen) -> None:
    for band, matrices in noise.matrices.items():
        variances = np.diagonal(matrices, axis1=-2, axis2=-1)
        if variances.min() > 0:
            sigma = np.sqrt(variances)[..., None]
            if np.linalg.eigvalsh(matrices / (sigma * sigma.mT)).min() > 1e-13:
                continue
        raise ValueError(
            f"The noise model is singular in {frame.bands.describe(band)}: some mix "
            "of the channels has no noise. Give every channel noise of its own, or "
            "use more simulations or a wider band."
        )


def _has_floor(data: np.ndarray, model: np.ndarray) -> bool:
    """Say whether the weakest modes are alike, as noise is and foregrounds are not."""
    weakest = Projected(
        Problem(data, model, np.empty((data.shape[-1], 0)))
    ).eigenvalues[..., -2:]
    return bool(np.mean(weakest[..., 0] < 2 * weakest[..., -1]) > 0.5)


def _misfits(
    frame: Frame, data: np.ndarray, noise: Seen, total: Seen, band: int
) -> np.ndarray:
    """Return the ratio of variances where it is implausible, and NaN elsewhere."""
    sample = np.s_[:, :: max(data.shape[1] // 6, 1), :: max(data.shape[2] // 8, 1)]
    data, least, most = (
        np.broadcast_to(matrices, data.shape)[sample]
        for matrices in (data, noise.matrices[band], total.matrices[band])
    )
    low, high = (
        np.median(unexplained_variance(data) / unexplained_variance(m), axis=(0, 1, 2))
        for m in (least, most)
    )
    if high.min() > (_TOO_MUCH if _has_floor(data, most) else _SLIPPED_PREFIX):
        return low
    faint = frame.bands.windows[band].argmax() >= _FAINT_FROM
    return np.where(
        (low < _TOO_LITTLE) | (faint & (high > _SLIPPED_PREFIX)), low, np.nan
    )


def noise_doubt(
    frame: Frame, measured: dict[int, np.ndarray], noise: Seen, total: Seen
) -> str | None:
    """Compare the model with the variance that no other channel accounts for.

    That variance is at least the noise. In each channel's last band, where signals
    are faintest, it is also not vastly more than the noise and nuisance together.
    """
    last_bands = len(frame.bands) - 1 - np.argmax(frame.bands.used[::-1], axis=0)
    listed = []
    for band in np.unique(last_bands[frame.bands.used.any(axis=0)]):
        channels = frame.bands.channels(band)
        if frame.modes(band) * frame.mask.sky_fraction < 10 * len(channels):
            continue  # too few modes to judge
        ratios = _misfits(frame, measured[band], noise, total, band)
        listed += [
            f"{frame.names[channel]}: {np.sqrt(ratio):.3g}"
            for channel, ratio in zip(channels, ratios, strict=True)
            if last_bands[channel] == band and np.isfinite(ratio)
        ]
    if not listed:
        return None
    return (
        "The noise model does not fit the data. The rms that the other channels "
        "leave unexplained, over the model's rms, should be near 1 but is "
        f"{', '.join(listed)}. Check the units of the maps and of the noise, and "
        "whether the noise was smoothed with the maps (noise.White has "
        "smoothed=True)."
    )
