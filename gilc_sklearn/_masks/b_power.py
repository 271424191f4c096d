"""The power of B on a cut sky, in bins that hold no E and have countable modes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .. import _tuning as tuning
from .._sphere import harmonics
from .apodising import apodised
from .bandpowers import WeightedSky
from .pure_modes import PureModes
from .spectra import CutSky

_LOW_EDGES = np.array([2, 4, 6, 8, 10, 13, 16, 20])


@dataclass(frozen=True, eq=False)
class BPower:
    """Whole modes below ℓ = 20, and a pure pseudo-spectrum above."""

    modes: PureModes
    members: np.ndarray  # (low bin, mode): takes their mean
    sky: WeightedSky
    averages: np.ndarray  # (high bin, ℓ)
    windows: np.ndarray  # (bin, ℓ): what each true C_ℓ adds
    n_modes: np.ndarray
    ell: np.ndarray

    @classmethod
    def of(cls, region: CutSky, first: int, last: int) -> Self:
        pixels, lmax, kept = region.pixels, region.lmax, region.weights
        assert kept is not None
        top = min(lmax, tuning.PURE_LMAX)
        modes = PureModes.within(pixels, kept, top, tuning.PURE_LEAK)
        edges = _LOW_EDGES.clip(first, last + 1) - 0.25
        members = (modes.scales >= edges[:-1, None]) & (modes.scales < edges[1:, None])
        members = members[members.any(axis=1)]
        while len(members) > 1 and members[0].sum() < tuning.LEAST_BIN_MODES:
            members = np.vstack([members[0] | members[1], members[2:]])
        counts = members.sum(axis=1)
        members = members / counts[:, None]
        taper = apodised(pixels, 1.0 * kept, np.radians(tuning.B_TAPER))
        sky = WeightedSky(CutSky(pixels, taper, lmax, region.threads), "EB", True)
        ell, start = np.arange(lmax + 1), max(first, _LOW_EDGES[-1])
        ends = np.arange(start, last + 2, tuning.B_BIN)[:, None]
        averages = ((ell >= ends[:-1]) & (ell < ends[1:])) * (2 * ell + 1.0)
        sizes, share = averages.sum(axis=1), sky.mean(sky.grid**2)
        averages /= share * sizes[:, None]
        low = np.pad(members @ modes.windows(), ((0, 0), (0, lmax - top)))
        return cls(
            modes,
            members,
            sky,
            averages,
            np.vstack([low, sky.response("BB", averages)["BB"]]),
            np.r_[
                counts, sizes / sky.fold * share**2 / sky.mean(sky.grid**4)
            ],  # Hivon et al. 2002
            np.r_[members @ modes.scales, share * averages @ ell],
        )

    def __call__(self, b_alm: np.ndarray) -> np.ndarray:
        return self.matrices(b_alm[None])[:, 0, 0]

    def matrices(self, b_alms: np.ndarray) -> np.ndarray:
        """Return the power of each pair of several maps, as (bin, map, map)."""
        lmax, pure = self.sky.lmax, np.array(list(map(self.sky.pure_b, b_alms)))
        high = np.tensordot(self.averages, harmonics.cross_spectra(pure, lmax), 1)
        low = self.modes.amplitudes(b_alms, lmax)
        return np.concatenate([low * self.members[:, None] @ low.T, high])
