"""Covariances in which the foregrounds count for more than the noise."""

from dataclasses import replace

import numpy as np

from .._algebra.subspace import Problem, with_foregrounds_raised
from .._covariance.covariance import Covariance
from .._covariance.emphasis import noise_modes
from ..noise._whitening import Whitening
from .plan import Plan


def raised(covariance: Covariance, plan: Plan, noise: Whitening) -> Covariance:
    frame, matrices, means, set_means = covariance.frame, {}, {}, {}
    typical = noise.means(covariance.emphasis)
    local = noise.at_nodes(covariance.tilings, covariance.emphasis)

    def each_field(
        band: int, data: np.ndarray, noises: np.ndarray, share: np.ndarray | float
    ) -> np.ndarray:
        counts = covariance.n_skies * noise_modes(frame, covariance.emphasis, band)
        counts = counts * (2 if covariance.shared else 1)
        return np.array(
            [
                with_foregrounds_raised(
                    Problem(data[field], noises[field], mixing[band]),
                    plan.foreground_weights[band],
                    share * counts[field],
                )
                for field, mixing in enumerate(plan.mixing)
            ]
        )

    for band, tiling in covariance.tilings.items():
        data, noises = (
            covariance.hide(band, m[band]) for m in (covariance.matrices, local)
        )
        shares = frame.mask.window_shares(tiling)
        if sets := covariance.sets.get(band):
            shares = shares * sets.window_parts(tiling)
            by_set = covariance.set_means[band].swapaxes(0, 1)
            seen = sets.members[..., None] & sets.members[:, None]
            # A channel that a set lacks holds only its noise, and so no mode.
            apart = typical[band][:, None] * (seen | np.eye(seen.shape[-1], dtype=bool))
            set_means[band] = each_field(
                band, np.where(seen, by_set, apart), apart, sets.shares(tiling)
            ).swapaxes(0, 1)
        matrices[band] = each_field(band, data, noises, shares)
        means[band] = each_field(
            band, covariance.means[band], typical[band], frame.mask.sky_fraction
        )
    return replace(covariance, matrices=matrices, means=means, set_means=set_means)
