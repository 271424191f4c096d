"""The score of one sky as a function of the threshold, with the rest done once."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._algebra.filters import multidimensional_filter
from .._algebra.subspace import Decomposition
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.multidim_ilc import MultiDimILC
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.pipeline import find_step
from .._estimators.subspace_rank import SignalSubspaceRank
from .._needlets.analysis import band_grids
from .._needlets.errors import at_output_beam, mean_squares, noise_variances
from .._needlets.moments import cell_products, grid_masks
from .._needlets.synthesis import weighted_alms
from .._sphere.harmonics import variance_of


class SkyCurve:
    """Gives a cheap estimate for every threshold, and the exact score for a few."""

    def __init__(
        self, pipeline: Any, sky: Any, truth: Any, thresholds: list[float | None]
    ) -> None:
        pipeline = clone(pipeline)
        needlets, last = (
            find_step(pipeline, NeedletTransform),
            find_step(pipeline, MultiDimILC),
        )
        rank = find_step(pipeline, SignalSubspaceRank)
        self._wiener, self._workers = last._is_wiener(), last._workers()
        self._coefficients = find_step(
            pipeline, LocalCovarianceEstimator
        ).fit_transform(needlets.fit_transform(sky, truth))
        covariance = rank._covariance(self._coefficients)
        self.frame, self._tilings = covariance.frame, covariance.tilings
        (self._alms,) = self._coefficients.each(self._workers)
        (truth_alms,) = needlets.transform(truth).each(self._workers)
        self._truth = at_output_beam(self.frame, truth_alms)
        decompose, spectra = rank._decomposer(covariance, any(thresholds))
        self._variances = noise_variances(self.frame, spectra)
        self._thresholds = thresholds
        self._decompositions: dict[int, dict[bool, Decomposition]] = (
            covariance.map_bands(
                lambda band: {
                    full: decompose(band, full) for full in {not t for t in thresholds}
                },
                self._workers,
                "Finding modes",
            )
        )
        self._moments = {
            band: self._cell_moments(band, truth_alms) for band in self._tilings
        }

    def _cell_moments(self, band: int, truth_alms: np.ndarray) -> np.ndarray:
        """Sum over each cell the products of the channels and their truths."""
        tiling = self._tilings[band]
        one, store = {band: tiling}, self._coefficients.cache
        args = (one, self._coefficients.dtype, self._workers)
        if (band, tiling) not in store:
            store[band, tiling] = band_grids(self.frame, self._alms, *args)[band]
        truth = band_grids(self.frame, truth_alms, *args)[band]
        both = {band: np.concatenate([store[band, tiling], truth], axis=1)}
        return cell_products(one, both, grid_masks(self.frame, one), self._workers)[
            band
        ]

    def _weights(self, band: int, index: int) -> np.ndarray:
        threshold = self._thresholds[index]
        modes = self._decompositions[band][not threshold].modes(threshold or 0)
        return multidimensional_filter(modes, self._wiener)

    def _band_estimates(self, band: int) -> np.ndarray:
        frame, channels = self.frame, self.frame.channels(band)
        power = (frame.windows[band] * frame.working_beam) ** 2
        to_output = variance_of(power * frame.to_output() ** 2) / variance_of(power)
        scale = (to_output / self._variances)[channels] / frame.n_channels
        n, moments = len(channels), self._moments[band]
        errors = []
        for index in range(len(self._thresholds)):
            weights = self._weights(band, index)
            if not self._tilings[band].is_global:  # from a cell's corners to its middle
                weights = weights[:, 1:] + weights[:, :-1]
                weights = (weights + np.roll(weights, -1, axis=2)) / 4
            # The diagonal of B ⟨xx⟩ Bᵗ − 2 B ⟨xy⟩ + ⟨yy⟩
            left = weights @ moments[..., :n, :n] - 2 * moments[..., n:, :n]
            truth = np.diagonal(moments[..., n:, n:], axis1=-2, axis2=-1)
            errors.append(
                ((left * weights).sum(axis=-1) + truth).sum(axis=(0, 1, 2)) @ scale
            )
        return -np.array(errors) / (len(frame.fields) * frame.sky_fraction)

    def estimates(self) -> np.ndarray:
        """Return each band's share of the score, as (band, threshold).

        Adding the bands' errors as if they did not overlap needs no transform.
        """
        shares = np.zeros((self.frame.n_bands, len(self._thresholds)))
        bands = self.frame.bands
        shares[bands] = self._workers.map(
            self._band_estimates, bands, "Estimating errors"
        )
        return shares

    def score(self, choice: list[int]) -> float:
        """Return the pipeline's own score, given a threshold's index for each band."""
        weights = {band: self._weights(band, choice[band]) for band in self._tilings}
        output = weighted_alms(
            self.frame,
            self._alms,
            self._tilings,
            weights,
            self._coefficients.dtype,
            self._workers,
            one_map=False,
            store=self._coefficients.cache,
            keep_store=True,
        )
        errors = mean_squares(self.frame, output - self._truth, self._workers)
        return -float(np.mean(errors / self._variances))
