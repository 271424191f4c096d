"""Measuring a fitted pipeline's outputs in a region and a range of multipoles."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from .._estimators.fitted import Fitted
from .._estimators.scores import mean_squares
from .._masks.user_masks import region_of
from .._sphere import harmonics


class Probe(Fitted):
    def __init__(
        self,
        pipeline: Pipeline,
        region: ArrayLike | None = None,
        ell_range: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(pipeline)
        frame, self.region, self._passband = self.frame, None, None
        if region is not None:
            self.region = region_of(
                frame.placement.weights(region, "region"), frame.mask
            )
            if not self.region.any():
                raise ValueError(
                    "The region holds no unmasked pixel. In it, 1 means scored."
                )
        if ell_range is not None:
            ell = np.arange(frame.lmax + 1)
            self._passband = 1.0 * ((ell >= ell_range[0]) & (ell <= ell_range[1]))
            if not self._passband.any():
                raise ValueError(
                    f"ell_range={ell_range} holds no multipole up to lmax={ell[-1]}."
                )

    def mean_squares(self, alms: np.ndarray) -> np.ndarray:
        if self._passband is not None:
            alms = harmonics.filtered(alms, self.frame.lmax, self._passband)
        return mean_squares(
            self.frame, alms, self.workers, self.region, self.weights.needed
        )
