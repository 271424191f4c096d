"""A fitted pipeline, opened up to measure what it does to given maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._estimators.base import WeightingStep
from .._estimators.inputs import nested_mask
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._needlets.errors import as_output, each_truth, mean_squares
from .._sphere import harmonics, pixels


class Probe:
    def __init__(
        self, pipeline: Any, region: Any = None, ell_range: Any = None
    ) -> None:
        self._needlets = find_step(pipeline, NeedletTransform)
        last = find_step(pipeline, WeightingStep)
        self.weights, self._workers = last._fitted(), last._workers()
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

    def _pixels_of(self, region: Any) -> np.ndarray:
        frame = self.frame
        weights = pixels.resample_nested(
            nested_mask(region, frame.nest, "region"), frame.nside
        )
        chosen, observed = pixels.to_ring(weights > 0.5), frame.observed(frame.nside)
        if not (chosen if observed is None else chosen & observed).any():
            raise ValueError(
                "The region holds no unmasked pixel. In it, 1 means scored."
            )
        return chosen

    def outputs(self, maps: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each sky's a_ℓm after the fitted weights, and after perfect ones."""
        coefficients = self._needlets.transform(maps)
        for alms in coefficients.each(self._workers):
            weighted = coefficients.weighted(self.weights, alms, self._workers)
            yield weighted, as_output(self.weights, alms)

    def errors(self, X: Any, y: Any) -> Iterator[np.ndarray]:
        """Yield the a_ℓm of each sky's output less its truth."""
        coefficients = self._needlets.transform(X)
        truths = each_truth(self.weights, coefficients, y, self._workers)
        for truth, alms in zip(truths, coefficients.each(self._workers), strict=True):
            yield coefficients.weighted(self.weights, alms, self._workers) - truth

    def mean_squares(self, alms: np.ndarray) -> np.ndarray:
        if self._passband is not None:
            alms = harmonics.filtered(alms, self.frame.lmax, self._passband)
        return mean_squares(self.frame, alms, self._workers, self._region)

    def spectra(self, alms: np.ndarray) -> np.ndarray:
        """Return C_ℓ as (field, output, ℓ); on part of the sky, pseudo-C_ℓ / f_sky."""
        frame, threads = self.frame, self._workers.threads
        parts = [
            p for p in (self._region, frame.observed(frame.nside)) if p is not None
        ]
        if not parts:
            return harmonics.power_spectrum(alms, frame.lmax)
        seen, spectra = np.all(parts, axis=0), []
        for alm in alms.swapaxes(0, 1):
            maps = harmonics.synthesise(
                alm.astype(complex), frame.lmax, frame.nside, threads
            )
            cut = harmonics.quadrature(maps * seen, frame.lmax, threads)
            spectra.append(harmonics.power_spectrum(cut, frame.lmax) / seen.mean())
        return np.stack(spectra, axis=1)
