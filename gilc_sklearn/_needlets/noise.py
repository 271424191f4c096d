"""How noise looks after the beams, the needlet windows and the mask."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import float_array
from .._parallel import Workers
from .._sphere import pixels
from .._sphere.harmonics import analyse, variance_of
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling
from .._sphere.windows import ARCMIN
from .analysis import analyse_channel
from .frame import Frame
from .moments import local_covariances

_EDGE_REALISATIONS = 4


@dataclass(frozen=True)
class Request:
    frame: Frame
    tilings: dict[int, Tiling]
    workers: Workers
    on_sky: bool = False

    @cached_property
    def edge_factors(self) -> dict[int, np.ndarray]:
        """Return how filling the mask changes the local variance of white noise.

        The same realisations are measured with and without the filling, so that
        most of their scatter cancels.
        """
        frame = self.frame
        if frame.mask is None:
            return dict.fromkeys(self.tilings, np.ones((1, 1, 1, 1, 1)))
        count = _EDGE_REALISATIONS
        probe = replace(
            frame,
            instrument=None,
            nsides=(frame.nside,) * 2 * count,
            nest=False,
            n_iter=0,
            beams=np.repeat(
                np.maximum(frame.beams.max(axis=0), 1e-2)[None], 2 * count, 0
            ),
        )
        fillers = probe.fillers()

        def draw(seed: int, threads: int) -> np.ndarray:
            shape = (len(frame.fields), 12 * frame.nside**2)
            white = np.random.default_rng(seed).standard_normal(shape)
            filled = analyse_channel(probe, white, fillers, threads)
            return np.stack([filled, analyse(white, frame.lmax, 0, threads)], axis=1)

        pairs = self.workers.map_transforms(draw, range(count), "Masking the noise")
        pair = replace(probe, nsides=probe.nsides[:2], beams=probe.beams[:2])
        found = local_covariances(
            pair, pairs, self.tilings, np.dtype(np.float32), self.workers
        )
        return {band: m[..., :1, :1] / m[..., 1:, 1:] for band, m in found.items()}


@dataclass(frozen=True, eq=False)
class Seen:
    matrices: dict[int, np.ndarray]  # broadcast against the data's covariances
    spectra: np.ndarray  # (field, channel, ℓ), in the input maps

    def __add__(self, other: "Seen") -> "Seen":
        total = {band: m + other.matrices[band] for band, m in self.matrices.items()}
        return Seen(total, self.spectra + other.spectra)


class NoiseModel:
    def _see(self, request: Request) -> Seen:
        raise NotImplementedError


def depth_spectra(frame: Frame, depths: Any = None) -> np.ndarray | None:
    """Return the flat spectra of white noise; by default the instrument's, if any."""
    if depths is not None:
        depths = float_array("The noise depths", depths)
        if depths.shape not in ((), (frame.n_channels,)) or (depths <= 0).any():
            raise ValueError(
                f"The noise depths must be {frame.n_channels} positive numbers, not "
                f"an array of shape {depths.shape} with a minimum of {depths.min():g}. "
                "For maps or spectra, use a model from gilc_sklearn.noise."
            )
        found = [depths * (1 if field == "T" else np.sqrt(2)) for field in frame.fields]
    elif frame.instrument is not None:
        found = [frame.instrument._depths_of(field) for field in frame.fields]
    else:
        return None
    if any(depth is None for depth in found):
        return None
    level = (np.reshape(found, (len(found), -1, 1)) * ARCMIN) ** 2
    return level * np.ones((frame.n_channels, frame.lmax + 1))


def _band_matrix(frame: Frame, spectra: np.ndarray, band: int) -> np.ndarray:
    """Return (field, n, n) from auto spectra, or from auto and cross spectra."""
    channels, filters = frame.channels(band), frame.analysis_filters(band)
    part = spectra[:, channels, ..., : filters.shape[-1]].copy()
    part[[field != "T" for field in frame.fields], ..., :2] = 0
    if part.ndim == 3:
        return variance_of(part * filters**2)[..., None] * np.eye(len(channels))
    return variance_of(part[:, :, channels] * filters[:, None] * filters[:, :, None])


def from_spectra(request: Request, spectra: np.ndarray) -> Seen:
    matrices = {
        band: _band_matrix(request.frame, spectra, band)[:, None, None] * edges
        for band, edges in request.edge_factors.items()
    }
    return Seen(
        matrices, np.einsum("fccl->fcl", spectra) if spectra.ndim == 4 else spectra
    )


def from_variances(request: Request, levels: list[np.ndarray]) -> Seen:
    """Take each channel's local white C_ℓ, as RING maps with zeros where masked."""
    frame = request.frame
    nside = min(
        frame.nside, 2 << max(t.n_rows for t in request.tilings.values()).bit_length()
    )
    mask = np.ones(12 * frame.nside**2) if frame.mask is None else frame.mask
    weighted = [
        pixels.resample_nested(
            mask * pixels.resample_nested(pixels.to_nested(level), frame.nside), nside
        )
        for stokes in levels
        for level in stokes
    ]
    maps = np.array([*weighted, pixels.resample_nested(mask, nside)])
    flat = np.ones((len(frame.fields), frame.n_channels, frame.lmax + 1))
    matrices = from_spectra(request, flat).matrices
    for band, tiling in request.tilings.items():
        sums = tiling.sum_pixels(maps)
        means = local_means(tiling, sums[..., :-1], sums[..., -1])
        means = means.reshape(*tiling.node_shape, frame.n_channels, -1)
        by_field = np.moveaxis(means[:, :, frame.channels(band)], -1, 0)
        matrices[band] = matrices[band] * by_field[..., None]
    average = (maps[:-1].sum(axis=1) / maps[-1].sum()).reshape(frame.n_channels, -1)
    return Seen(matrices, flat * average.T[..., None])
