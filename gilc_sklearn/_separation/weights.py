"""The fitted weights of the last step: finding them, and applying them."""

from dataclasses import dataclass

import numpy as np

from .._algebra.filters import constrained_filter, multidimensional_filter
from .._checks import check_choice
from .._instrument.mixing import Component, Components, mixing_vector
from .._needlets.frame import Frame
from .._needlets.splitting import SplitSky
from .._needlets.synthesis import weighted_alms
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .covariance import Covariance
from .subspace import Subspace, constraints


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    frame: Frame
    tilings: dict[int, Tiling]
    matrices: dict[int, np.ndarray]  # (field, node row, node column, outputs, n)
    noise_spectra: np.ndarray | None
    preserved: np.ndarray | None  # the mixing vector, when the output is one map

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
        band: multidimensional_filter(modes, wiener)
        for band, modes in subspace.modes.items()
    }
    return Weights(
        subspace.frame, subspace.tilings, matrices, subspace.noise_spectra, None
    )


def component_weights(
    covariance: Covariance, preserve: Component, deproject: Components, workers: Workers
) -> Weights:
    frame = covariance.frame
    preserved = mixing_vector(preserve, frame.instrument, frame.n_channels)
    mixing = constraints(covariance, deproject, preserved)

    def solve(band: int) -> np.ndarray:
        return constrained_filter(covariance.matrices[band], mixing[band])

    matrices = workers.map_bands(solve, covariance.sizes, "Finding weights")
    return Weights(frame, covariance.tilings, matrices, None, preserved)
