"""How noise looks after the beams, the needlet windows and the mask."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np

from .. import _tuning as tuning
from .._covariance.channel_sets import Sets
from .._covariance.pooling import local_covariances
from .._masks.inpainting import Filler
from .._memo import digest, remembered
from .._needlets.analysis import analyse_channel
from .._needlets.bands import Bands
from .._needlets.frame import Frame
from .._needlets.memory import LARGEST_SIDE_BY_SIDE
from .._needlets.splitting import SplitSky, Splitter
from .._parallel import Workers
from .._pixels import Pixelisation
from .._sphere.harmonics import power_spectrum, variance_of
from .._sphere.smoothing import local_means
from .._sphere.tiling import Tiling


@dataclass(frozen=True, eq=False)
class Request:
    """How the data's covariances were measured, for a model's to be measured alike."""

    frame: Frame
    emphasis: np.ndarray | None
    tilings: dict[int, Tiling]
    workers: Workers
    narrow: bool
    sets: Mapping[int, Sets]
    shared: bool  # E and B have one covariance

    @cached_property
    def splitter(self) -> Splitter:
        return self.frame.splitter(self.emphasis)

    @cached_property
    def edge_factors(self) -> dict[int, np.ndarray]:
        """Return how filling the mask changes the local variance of white noise.

        The same realisations are measured with and without the filling, so that
        most of their scatter cancels.
        """
        frame = self.frame
        if (observed := frame.mask.observed()) is None:
            return dict.fromkeys(self.tilings, np.ones((1, 1, 1, 1, 1)))
        filters = frame.beams.working / np.maximum(frame.beams.own.max(axis=0), 1e-2)
        filters = filters * (1 if self.emphasis is None else self.emphasis[:, None])
        arrays = digest(filters, frame.bands.windows, frame.dipole_region)
        windows = self.narrow, self.shared, *self.tilings.items()
        key = "edges", frame.mask.key, frame.layout, arrays, windows
        n_nodes = sum(math.prod(t.node_shape) for t in self.tilings.values())
        measure = partial(self._measured_edges, observed, filters)
        return remembered(key, measure, 8 * len(frame.fields) * n_nodes)

    def _measured_edges(
        self, observed: np.ndarray, filters: np.ndarray
    ) -> dict[int, np.ndarray]:
        frame, pixels = self.frame, self.frame.pixels
        splitter = Splitter(
            Bands(frame.bands.windows, np.ones((len(frame.bands), 2), bool)),
            np.broadcast_to(filters, (len(frame.fields), 2, frame.lmax + 1)),
            frame.mask.colatitudes,
        )
        filler = Filler.of(pixels, observed)

        def draw(seed: int, threads: int) -> SplitSky:
            shape = (len(frame.fields), pixels.n_pix)
            white = np.random.default_rng(seed).standard_normal(shape)
            # Single precision will do for a ratio of variances, and halves the memory.
            alms = np.empty((len(white), 2, frame.n_coefficients), np.complex64)
            alms[:, 0] = analyse_channel(
                frame, white, pixels, observed, filler, 0, threads
            )
            alms[:, 1] = pixels.analyse(white, frame.lmax, 0, threads, filler.depths)
            return SplitSky(splitter, alms, np.dtype(np.float32))

        # At higher lmax, four draws give the error of one to a part in a thousand.
        seeds = range(min(max(512 // frame.lmax, 1), 4))
        groups = (
            [[s] for s in seeds] if frame.lmax > LARGEST_SIDE_BY_SIDE else [[*seeds]]
        )
        pairs = chain.from_iterable(
            self.workers.map_transforms(draw, group, "Masking the noise")
            for group in groups
        )
        found = local_covariances(
            pairs, frame.mask, self.tilings, self.workers, {}, self.shared
        )
        return {band: m[..., :1, :1] / m[..., 1:, 1:] for band, m in found.items()}


@dataclass(frozen=True, eq=False)
class Seen:
    matrices: dict[int, np.ndarray]  # broadcast against the data's covariances
    spectra: np.ndarray  # (field, channel, ℓ), in the input maps

    def __add__(self, other: "Seen") -> "Seen":
        total = {band: m + other.matrices[band] for band, m in self.matrices.items()}
        return Seen(total, self.spectra + other.spectra)

    def only(self, fields: np.ndarray) -> "Seen":
        """Return zeros in the fields that are not marked."""
        kept = {b: m * fields.reshape(-1, 1, 1, 1, 1) for b, m in self.matrices.items()}
        return Seen(kept, self.spectra * fields[:, None, None])


def band_matrix(
    frame: Frame, splitter: Splitter, spectra: np.ndarray, band: int
) -> np.ndarray:
    """Return (field, n, n) from auto spectra, or from auto and cross spectra."""
    channels, filters = frame.bands.channels(band), splitter.filters(band)
    part = spectra[:, channels, ..., : filters.shape[-1]].copy()
    part[[field != "T" for field in frame.fields], ..., :2] = 0
    if part.ndim == 3:
        return variance_of(part * filters**2)[..., None] * np.eye(len(channels))
    return variance_of(part[:, :, channels] * filters[:, None] * filters[:, :, None])


def from_spectra(request: Request, spectra: np.ndarray) -> Seen:
    matrices = {
        band: band_matrix(request.frame, request.splitter, spectra, band)[:, None, None]
        * edges
        for band, edges in request.edge_factors.items()
    }
    return Seen(
        matrices, np.einsum("fccl->fcl", spectra) if spectra.ndim == 4 else spectra
    )


def _across_cells(frame: Frame, tiling: Tiling) -> Pixelisation:
    """Return pixels, several of which fit across one of a tiling's cells."""
    return frame.pixels.scratch(4 * tiling.detail)


def _extended(levels: np.ndarray, pixels: Pixelisation) -> np.ndarray:
    """Continue a channel's levels beyond its footprint, where windows reach."""
    seen = levels[0] > 0
    return levels if seen.all() else Filler.of(pixels, seen).diffuse(levels)


def from_variances(
    request: Request, levels: list[np.ndarray], spectra: np.ndarray | None = None
) -> Seen:
    """Take each channel's local white C_ℓ, as maps with zeros where masked.

    With `spectra`, the maps are what multiplies those at each place.
    """
    frame, output = request.frame, request.frame.pixels
    if (
        frame.mask.footprints
        or len({type(p) for p in (*frame.layout.pixels, output)}) > 1
    ):
        levels = list(map(_extended, levels, frame.layout.pixels))
    grid = _across_cells(frame, max(request.tilings.values(), key=lambda t: t.detail))
    mask = np.ones(output.n_pix) if frame.mask.weights is None else frame.mask.weights
    weighted = [
        output.resample(mask * pixels.resample(level, output), grid)
        for stokes, pixels in zip(levels, frame.layout.pixels, strict=True)
        for level in stokes
    ]
    maps = np.array([*weighted, output.resample(mask, grid)])
    flat = np.ones((len(frame.fields), frame.n_channels, frame.lmax + 1))
    uniform = from_spectra(request, flat if spectra is None else spectra)
    matrices = uniform.matrices
    for band, tiling in request.tilings.items():
        points = _across_cells(frame, tiling)
        sums = tiling.sum_points(
            *points.angles(), (grid.resample(values, points) for values in maps)
        )
        means = local_means(tiling, sums[..., :-1], sums[..., -1])
        means = means.reshape(*tiling.node_shape, frame.n_channels, -1)
        by_field = np.moveaxis(means[:, :, frame.bands.channels(band)], -1, 0)
        rms = np.sqrt(by_field.clip(0))[..., None]
        matrices[band] = matrices[band] * rms * rms.mT
    average = (maps[:-1].sum(axis=1) / maps[-1].sum()).reshape(frame.n_channels, -1)
    return Seen(matrices, uniform.spectra * average.T[..., None])


def from_realisations(request: Request, realisations: Iterator[np.ndarray]) -> Seen:
    frame, spectra = request.frame, []

    def watched() -> Iterator[SplitSky]:
        for alms in realisations:
            spectra.append(power_spectrum(alms, frame.lmax))
            yield SplitSky(request.splitter, alms, np.dtype(float))

    tilings = request.tilings
    if request.narrow and not request.sets:
        widths = {
            band: min(tuning.STEADYING * t.sigma, 3) for band, t in tilings.items()
        }
        tilings = {b: t.with_window(widths[b]) for b, t in tilings.items()}
    found = local_covariances(
        watched(), frame.mask, tilings, request.workers, request.sets, request.shared
    )
    matrices = {
        band: np.stack([tilings[band].at_nodes_of(target, m) for m in found[band]])
        for band, target in request.tilings.items()
    }
    return Seen(matrices, np.mean(spectra, axis=0) / frame.mask.power_share)
