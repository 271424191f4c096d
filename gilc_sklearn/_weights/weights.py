"""The fitted weights of the last step: finding them, and applying them."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.filters import (
    constrained_filter,
    denoised_filter,
    multidimensional_filter,
)
from .._covariance.covariance import Covariance
from .._masks.dipoles import without_cmb_dipole
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._needlets.synthesis import weighted_alms
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .plan import Settings, plan_weights
from .problems import Problems
from .subspace import Subspace


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    frame: Frame
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, outputs, n)
    noise_spectra: np.ndarray | None
    preserved: np.ndarray | None  # the mixing vector, when the output is one map
    needed: int = 1  # channels that must have seen a pixel
    dipole_weights: np.ndarray | None = None  # see `Problems.dipole_weights`

    @property
    def one_map(self) -> bool:
        return self.preserved is not None

    def band_beams(self) -> np.ndarray:
        """Return each band's part of the output's b_ℓ, as (field, output, band, ℓ)."""
        beams, bands = self.frame.beams, self.frame.bands
        working, used = beams.working * beams.working_spin[:, None, None], bands.used.T
        if self.one_map:
            used = used.max(axis=0, keepdims=True)
        else:
            working = working * beams.to_output()
        return working[:, :, None] * used[..., None] * bands.windows**2

    def beam(self) -> np.ndarray:
        """Return the output's b_ℓ, as (field, output, ℓ)."""
        return self.band_beams().sum(axis=2)

    def public(self, values: np.ndarray) -> np.ndarray:
        """Take (field, output, ...) to the leading axes of the output's maps."""
        values = values[0] if self.frame.fields == "T" else values.swapaxes(0, 1)
        return values[0] if self.one_map else values

    def apply(
        self, sky: SplitSky, workers: Workers, keep_grids: bool = False
    ) -> np.ndarray:
        """Return the output's a_ℓm, as (field, output, coefficient)."""
        if (reader := self.dipole_weights) is not None:
            alms = without_cmb_dipole(
                sky.alms, self.frame.lmax, self.frame.cmb_responses(), reader
            )
            sky = SplitSky(sky.splitter, alms, sky.dtype)
        return weighted_alms(
            self.frame,
            sky,
            self.tilings,
            self.matrices,
            workers,
            one_map=self.one_map,
            keep_grids=keep_grids,
        )


def foreground_weights(subspace: Subspace, wiener: bool) -> Weights:
    matrices = {
        band: multidimensional_filter(modes, wiener, subspace.bypasses.get(band))
        for band, modes in subspace.modes.items()
    }
    return Weights(
        subspace.frame,
        subspace.tilings,
        matrices,
        subspace.noise_spectra,
        None,
        subspace.needed,
        subspace.dipole_weights,
    )


def component_weights(
    covariance: Covariance, settings: Settings, workers: Workers
) -> Weights:
    plan = plan_weights(covariance.frame, covariance.kind, settings)
    problems, fields = Problems(covariance, plan, workers), range(len(plan.mixing))

    def row(field: int, band: int) -> np.ndarray:
        problem = problems.problem(field, band)
        if plan.is_plain:
            return constrained_filter(problem.covariance, problem.deprojected)
        modes, wiener = problems.modes(field, band), plan.thresholds[field, band] > 0
        # The Wiener gain, if the signal counts k times: kS / (kS + N).
        share, k = modes.signal_share, plan.foreground_weights[band]
        modes = replace(modes, signal_share=k * share / (1 + (k - 1) * share))
        return denoised_filter(modes, problem.noise, problem.deprojected, wiener)

    matrices = workers.map_bands(
        lambda band: np.stack([row(field, band) for field in fields]),
        problems.local.sizes,
        "Finding weights",
    )
    return Weights(
        covariance.frame,
        problems.local.tilings,
        matrices,
        None,
        settings.preserved,
        problems.channels_needed(),
        problems.dipole_weights(),
    )
