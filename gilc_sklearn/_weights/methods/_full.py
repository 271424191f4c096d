"""What `threshold="full"` asks for: plain subtraction of the deprojected components."""

import numpy as np

from ..._algebra.subspace import (
    Modes,
    Projected,
)


class Full(Projected):
    """Keep every dimension: B = I − A(AᵗR⁻¹A)⁻¹AᵗR⁻¹, whatever the noise."""

    def modes(self, threshold: float | np.ndarray) -> Modes:
        values = self.eigenvalues
        resolved = values > np.finfo(float).eps * values[..., :1]
        return self._modes(np.ones(values.shape, bool), np.where(resolved, values, 0))
