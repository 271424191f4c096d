"""A fitted pipeline, opened up to measure what it does to given maps."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._estimators.base import WeightingStep, state_of, workers_of
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._estimators.scores import as_output, each_error, mean_squares
from .._masks.user_masks import user_weights
from .._skies import SkiesLike
from .._sphere import harmonics


class Probe:
    def __init__(
        self,
        pipeline: Pipeline,
        region: ArrayLike | None = None,
        ell_range: tuple[int, int] | None = None,
    ) -> None:
        self._needlets = find_step(pipeline, NeedletTransform)
        last = find_step(pipeline, WeightingStep)
        self.weights, self._workers = state_of(last), workers_of(last)
        self.frame = self.weights.frame
        self._region = None if region is None else self._pixels_of(region)
        self._passband = None
        if ell_range is not None:
            ell = np.arange(self.frame.lmax + 1)
            self._passband = 1.0 * ((ell >= ell_range[0]) & (ell <= ell_range[1]))
            if not self._passband.any():
                raise ValueError(
                    f"ell_range={ell_range} holds no multipole up to lmax={ell[-1]}."
                )

    def _pixels_of(self, region: ArrayLike) -> np.ndarray:
        frame = self.frame
        pixels, weights = user_weights(
            region, frame.layout.nest, "region", frame.labels.coordinates
        )
        chosen = pixels.resample(weights, frame.pixels) > 0.5
        observed = frame.mask.observed()
        if not (chosen if observed is None else chosen & observed).any():
            raise ValueError(
                "The region holds no unmasked pixel. In it, 1 means scored."
            )
        return chosen

    def outputs(self, maps: SkiesLike) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each sky's a_ℓm after the fitted weights, and after perfect ones."""
        for sky in self._needlets.transform(maps).each(self._workers):
            yield (
                self.weights.apply(sky, self._workers),
                as_output(self.weights, sky.alms),
            )

    def errors(self, X: SkiesLike, y: SkiesLike | None) -> Iterator[np.ndarray]:
        """Yield the a_ℓm of each sky's output less its truth."""
        return each_error(self.weights, self._needlets.transform(X), y, self._workers)

    def mean_squares(self, alms: np.ndarray) -> np.ndarray:
        if self._passband is not None:
            alms = harmonics.filtered(alms, self.frame.lmax, self._passband)
        return mean_squares(
            self.frame, alms, self._workers, self._region, self.weights.needed
        )

    def spectra(self, alms: np.ndarray) -> np.ndarray:
        """Return C_ℓ as (field, output, ℓ); on part of the sky, pseudo-C_ℓ / f_sky."""
        frame, threads = self.frame, self._workers.threads
        parts = [p for p in (self._region, frame.mask.observed()) if p is not None]
        if not parts:
            return harmonics.power_spectrum(alms, frame.lmax)
        seen, spectra = np.all(parts, axis=0), []
        for alm in alms.swapaxes(0, 1):
            maps = frame.pixels.synthesise(alm.astype(complex), frame.lmax, threads)
            cut = frame.pixels.quadrature(maps * seen, frame.lmax, threads)
            spectra.append(
                harmonics.power_spectrum(cut, frame.lmax) / frame.pixels.mean(seen)
            )
        return np.stack(spectra, axis=1)
