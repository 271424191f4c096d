"""What the steps of a pipeline hand to each other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._algebra.subspace import Modes
from .._limits import check_memory
from .._parallel import Result, Workers
from .._skies import Skies
from .._sphere.tiling import Tiling
from .analysis import analyse_sky, check_pixels, each_alms
from .frame import Cached, Frame
from .synthesis import empty_maps, weighted_alms, write_maps


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    frame: Frame
    emphasis: np.ndarray | None  # (field, ℓ): the weighting of multipoles, if any
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, n, n)
    n_skies: int

    @property
    def measuring_frame(self) -> Frame:
        return self.frame.emphasised(self.emphasis)

    def scales(self, band: int) -> np.ndarray:
        """Return the typical rms of each channel in a band."""
        variances = np.diagonal(self.matrices[band], axis1=-2, axis2=-1)
        return np.sqrt(variances.mean(axis=(0, 1, 2)))

    def map_bands(
        self, function: Callable[[int], Result], workers: Workers, label: str
    ) -> dict[int, Result]:
        order = sorted(self.matrices, key=lambda band: -self.matrices[band].size)
        results = dict(zip(order, workers.map(function, order, label), strict=True))
        return {band: results[band] for band in self.matrices}


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    frame: Frame
    tilings: dict[int, Tiling]
    modes: dict[int, Modes]
    noise_spectra: np.ndarray | None  # (field, channel, ℓ), if there is a noise model


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    frame: Frame
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, outputs, n)
    noise_spectra: np.ndarray | None
    preserved: np.ndarray | None  # the mixing vector, when the output is one map


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(Cached):
    """The needlet coefficients of one or more skies, and what was fitted so far.

    One sky is held as a_ℓm. Several stay as they came and are analysed one at a time,
    so memory does not grow with their number.
    """

    frame: Frame
    source: np.ndarray | Skies
    single: bool  # the input had no axis of skies
    dtype: np.dtype
    covariance: Covariance | None = None
    subspace: Subspace | None = None

    @property
    def n_skies(self) -> int:
        return len(self.source) if isinstance(self.source, Skies) else 1

    def each(self, workers: Workers) -> Iterator[np.ndarray]:
        if isinstance(self.source, Skies):
            return each_alms(self.frame, self.source, workers)
        return iter([self.source])

    def alms(self, sky: int = 0) -> np.ndarray:
        """Return a sky's a_ℓm as (channel, field, coefficient), at its own beams."""
        if isinstance(self.source, Skies):
            channels = self.source[sky]
            check_pixels(self.frame, channels, "X")
            return analyse_sky(self.frame, channels, Workers()).swapaxes(0, 1)
        return [self.source][sky].swapaxes(0, 1)

    def extended(
        self, covariance: Covariance | None, subspace: Subspace | None = None
    ) -> "Coefficients":
        new = Coefficients(
            self.frame, self.source, self.single, self.dtype, covariance, subspace
        )
        vars(new)["_cache"] = self.cache
        return new

    def weighted(
        self, weights: Weights, alms: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """Apply weights to one of the skies from `each`."""
        return weighted_alms(
            self.frame,
            alms,
            weights.tilings,
            weights.matrices,
            self.dtype,
            workers,
            one_map=weights.preserved is not None,
            store=self.cache,
        )

    def to_maps(
        self,
        process: Callable[[np.ndarray], np.ndarray],
        one_map: bool,
        workers: Workers,
    ) -> np.ndarray:
        """Turn each sky's a_ℓm into output a_ℓm, and return those as maps."""
        frame = self.frame
        n_outputs = 1 if one_map else frame.n_channels
        n_values = self.n_skies * n_outputs * len(frame.fields) * 12 * frame.nside**2
        check_memory(
            n_values * self.dtype.itemsize,
            f"The output for {self.n_skies} skies",
            "Transform fewer skies at a time.",
        )
        # The pages are first touched after the grids have been freed.
        maps = empty_maps(frame, self.n_skies, n_outputs, self.dtype)
        for out, alms in zip(maps, self.each(workers), strict=True):
            write_maps(frame, process(alms), out, workers)
        unwanted = (self.single, one_map, frame.fields == "T")
        return maps.squeeze(tuple(np.flatnonzero(unwanted)))

    def __repr__(self) -> str:
        held = [n for n in ("covariance", "subspace") if getattr(self, n) is not None]
        parts = [f"{self.n_skies} skies", repr(self.frame), *held]
        return f"<needlet coefficients: {', '.join(parts)}>"
