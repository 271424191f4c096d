"""Finding the foreground modes at every node of every band."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._algebra.subspace import Modes, joined
from .._covariance.covariance import Covariance
from .._needlets.frame import Frame
from .._parallel import Workers
from .._sphere.tiling import Tiling
from .plan import Settings, plan_weights
from .problems import Problems


@dataclass(frozen=True, eq=False, repr=False)
class Subspace:
    frame: Frame
    tilings: dict[int, Tiling]
    modes: dict[int, Modes]
    noise_spectra: np.ndarray | None  # (field, channel, ℓ), if there is a noise model
    bypasses: Mapping[int, np.ndarray | None]  # see `multidimensional_filter`
    needed: int  # channels that must have seen a pixel
    dipole_weights: np.ndarray | None = None  # see `Problems.dipole_weights`

    def ranks_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """Return the number of modes as (field, band, place), with NaN where masked."""
        frame, observed = self.frame, self.frame.mask.observed()
        ranks = np.zeros((len(frame.fields), len(frame.bands), theta.size), np.float32)
        for band, modes in self.modes.items():
            rows, columns = self.tilings[band].nearest_nodes(theta, phi)
            ranks[:, band] = modes.rank[:, rows, columns]
        if observed is not None:
            ranks[..., ~observed[frame.pixels.pixels_at(theta, phi)]] = np.nan
        return ranks


def subspace_of(problems: Problems, modes: dict[int, Modes]) -> Subspace:
    local = problems.local
    return Subspace(
        local.frame,
        local.tilings,
        modes,
        problems.noise_spectra,
        {band: problems.bypass(band) for band in local.tilings},
        problems.channels_needed(),
        problems.dipole_weights(),
    )


def find_subspace(
    covariance: Covariance, settings: Settings, workers: Workers
) -> Subspace:
    plan = plan_weights(covariance.frame, covariance.kind, settings)
    problems, fields = Problems(covariance, plan, workers), range(len(plan.mixing))
    modes = workers.map_bands(
        lambda band: joined([problems.modes(field, band) for field in fields]),
        problems.local.sizes,
        "Finding ranks",
    )
    return subspace_of(problems, modes)
