"""The fitted weights of the last step: finding them, and applying them."""

from dataclasses import dataclass

import numpy as np

from .._algebra.filters import (
    constrained_filter,
    denoised_filter,
    multidimensional_filter,
)
from .._checks import check_choice
from .._covariance.covariance import Covariance
from .._diagnostics.self_check import check_run
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._needlets.synthesis import weighted_alms
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .._typing import PerBand, PerField, Threshold
from .settings import (
    ModeSettings,
    channels_needed,
    check_shared,
    constraints,
    threshold_values,
)
from .subspace import Decomposer, Subspace


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    frame: Frame
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, outputs, n)
    noise_spectra: np.ndarray | None
    preserved: np.ndarray | None  # the mixing vector, when the output is one map
    needed: int = 1  # channels that must have seen a pixel

    @property
    def one_map(self) -> bool:
        return self.preserved is not None

    def apply(
        self, sky: SplitSky, workers: Workers, keep_grids: bool = False
    ) -> np.ndarray:
        """Return the output's a_ℓm, as (field, output, coefficient)."""
        return weighted_alms(
            self.frame,
            sky,
            self.tilings,
            self.matrices,
            workers,
            one_map=self.one_map,
            keep_grids=keep_grids,
        )


def is_wiener(gain: str) -> bool:
    return check_choice("gain", gain, ("unit", "wiener")) == "wiener"


def foreground_weights(subspace: Subspace, wiener: bool) -> Weights:
    if wiener and subspace.noise_spectra is None:
        raise ValueError(
            "gain='wiener' needs a noise model. Give the Instrument depths, or "
            "SignalSubspaceRank a noise=."
        )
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
    )


def component_weights(
    covariance: Covariance,
    threshold: PerField[PerBand[Threshold]],
    settings: ModeSettings,
    workers: Workers,
) -> Weights:
    frame = covariance.frame
    values = threshold_values(threshold, frame, "full")
    if covariance.shared:
        check_shared("threshold", values.tolist())
    if values.any() or settings.borrow or settings.prior:
        decomposer = Decomposer(covariance, settings, True, workers)
        local, mixing = decomposer.local, decomposer.mixing

        def row(field: int, band: int) -> np.ndarray:
            threshold, noise = values[field, band], decomposer.whitener(field, band)
            modes = decomposer.modes(field, band, threshold)
            return denoised_filter(modes, noise, mixing[field][band], threshold > 0)

    else:
        local, mixing = covariance, constraints(frame, settings, covariance)
        check_run(covariance)

        def row(field: int, band: int) -> np.ndarray:
            return constrained_filter(local.usable(field, band), mixing[field][band])

    matrices = workers.map_bands(
        lambda band: np.stack([row(field, band) for field in range(len(mixing))]),
        local.sizes,
        "Finding weights",
    )
    return Weights(
        frame,
        local.tilings,
        matrices,
        None,
        settings.preserved,
        channels_needed(frame, mixing, 0),
    )
