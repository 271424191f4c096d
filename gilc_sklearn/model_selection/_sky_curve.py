"""The score of one sky as a function of the threshold, with the rest done once."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._algebra.subspace import joined
from .._covariance.pooling import cell_products
from .._estimators.base import state_of, workers_of
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.multidim_ilc import MultiDimILC
from .._estimators.needlet_transform import NeedletTransform, planned
from .._estimators.pipeline import check_ahead, find_step, steps_of
from .._estimators.scores import at_output_beam, mean_squares, noise_variances
from .._estimators.subspace_rank import SignalSubspaceRank, rank_settings
from .._needlets.splitting import SplitSky
from .._skies import SkiesLike
from .._sphere.harmonics import variance_of
from .._weights.plan import plan_weights
from .._weights.problems import Problems
from .._weights.subspace import subspace_of
from .._weights.weights import Weights, foreground_weights


class SkyCurve:
    """Gives a cheap estimate for every threshold, and the exact score for a few."""

    def __init__(
        self,
        pipeline: Pipeline,
        sky: SkiesLike,
        truth: SkiesLike,
        thresholds: list[float | None],
    ) -> None:
        pipeline = clone(pipeline)
        needlets = find_step(pipeline, NeedletTransform)
        local = find_step(pipeline, LocalCovarianceEstimator)
        rank, last = (
            find_step(pipeline, SignalSubspaceRank),
            find_step(pipeline, MultiDimILC),
        )
        if len(steps_of(pipeline)) > 4 or rank.n_modes is not None:
            raise ValueError(
                "ThresholdCV takes no step of your own, and n_modes replaces the "
                "threshold. Leave them out, or search with GridSearchCV."
            )
        rank.set_params(threshold=next(filter(None, thresholds), "full"))
        check_ahead(steps_of(pipeline), given := planned(needlets, sky, truth))
        self._wiener, self._workers = last.gain == "wiener", workers_of(last)
        coefficients = local.fit_transform(needlets.fit_transform(given))
        covariance = state_of(local)
        self.frame = covariance.frame
        (self._sky,) = coefficients.each(self._workers)
        (true_sky,) = needlets.transform(truth).each(self._workers)
        self._truth = at_output_beam(self.frame, true_sky.alms)
        plan = plan_weights(
            self.frame, covariance.kind, rank_settings(rank.get_params())
        )
        problems = Problems(covariance, plan, self._workers)
        self._subspace, self._tilings = (
            subspace_of(problems, {}),
            problems.local.tilings,
        )
        self._variances = noise_variances(self.frame, problems.noise_spectra)
        self._thresholds = thresholds
        fields = range(len(self.frame.fields))
        self._decompositions = self._workers.map_bands(
            lambda band: {
                full: [problems.decompose(f, band, full) for f in fields]
                for full in {not t for t in thresholds}
            },
            problems.local.sizes,
            "Finding modes",
        )
        self._moments = {b: self._cell_moments(b, true_sky) for b in self._tilings}

    def _cell_moments(self, band: int, truth: SplitSky) -> np.ndarray:
        """Sum over each cell the products of the channels and their truths."""
        one, workers = {band: self._tilings[band]}, self._workers
        grids = self._sky.lend(one, workers)[band], truth.take(one, workers)[band]
        both = {band: np.concatenate(grids, axis=1)}
        masks = self.frame.mask.on_grids(one, workers)
        return cell_products(one, both, masks, workers)[band]

    def _weights(self, choice: dict[int, int]) -> Weights:
        """Take a threshold's index for some of the bands."""
        cuts = {band: self._thresholds[index] or 0 for band, index in choice.items()}
        modes = {
            band: joined(
                [each.modes(cut) for each in self._decompositions[band][not cut]]
            )
            for band, cut in cuts.items()
        }
        return foreground_weights(replace(self._subspace, modes=modes), self._wiener)

    def _band_estimates(self, band: int) -> np.ndarray:
        frame, channels = self.frame, self.frame.bands.channels(band)
        power = (frame.bands.windows[band] * frame.beams.working) ** 2
        to_output = variance_of(power * frame.beams.to_output()[0] ** 2) / variance_of(
            power
        )
        scale = (to_output / self._variances)[channels] / frame.n_channels
        n, moments = len(channels), self._moments[band]
        errors = []
        for index in range(len(self._thresholds)):
            matrices = self._weights({band: index}).matrices[band]
            weights = self._tilings[band].at_cells(matrices)
            # The diagonal of B ⟨xx⟩ Bᵗ − 2 B ⟨xy⟩ + ⟨yy⟩
            left = weights @ moments[..., :n, :n] - 2 * moments[..., n:, :n]
            truth = np.diagonal(moments[..., n:, n:], axis1=-2, axis2=-1)
            errors.append(
                ((left * weights).sum(axis=-1) + truth).sum(axis=(0, 1, 2)) @ scale
            )
        return -np.array(errors) / (len(frame.fields) * frame.mask.sky_fraction)

    def estimates(self) -> np.ndarray:
        """Return each band's share of the score, as (band, threshold).

        Adding the bands' errors as if they did not overlap needs no transform.
        """
        shares = np.zeros((len(self.frame.bands), len(self._thresholds)))
        bands = self.frame.bands.active
        shares[bands] = self._workers.map(
            self._band_estimates, bands, "Estimating errors"
        )
        return shares

    def score(self, choice: list[int]) -> float:
        """Return the pipeline's own score, given a threshold's index for each band."""
        weights = self._weights({band: choice[band] for band in self._tilings})
        output = weights.apply(self._sky, self._workers, keep_grids=True)
        errors = mean_squares(
            self.frame, output - self._truth, self._workers, None, weights.needed
        )
        return -float(np.mean(errors / self._variances))
