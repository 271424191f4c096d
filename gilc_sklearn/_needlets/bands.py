"""The needlet windows, and which channels take part in each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .beams import Beams


@dataclass(frozen=True, eq=False)
class Bands:
    windows: np.ndarray  # (band, ℓ)
    used: np.ndarray  # (band, channel)

    @classmethod
    def resolved_by(cls, beams: Beams, windows: np.ndarray) -> Self:
        return cls(windows, ~((windows != 0) @ beams.lacking().T))

    def __len__(self) -> int:
        return len(self.windows)

    @property
    def active(self) -> list[int]:
        """The bands that any channel resolves."""
        return np.flatnonzero(self.used.any(axis=1)).tolist()

    def coverage(self) -> np.ndarray:
        """Return Σh² over the bands that each channel takes part in."""
        return self.used.T @ self.windows**2

    def predicted(self, beams: Beams) -> np.ndarray:
        """Return the share of each band that a channel has from others."""
        if beams.filtering is None:
            return np.zeros(self.used.shape)
        counts = self.windows**2 * (2 * np.arange(self.windows.shape[1]) + 1)
        return (
            counts @ beams.filtering.predicted().T / counts.sum(axis=1, keepdims=True)
        )

    def channels(self, band: int) -> np.ndarray:
        return np.flatnonzero(self.used[band])

    def window(self, band: int) -> np.ndarray:
        """Return h_ℓ up to the band's highest multipole."""
        return np.trim_zeros(self.windows[band], "b")

    def n_modes(self, band: int) -> float:
        """Return Σ(2ℓ+1)h², the band's modes over the whole sky if it had no beam."""
        return float(
            self.windows[band] ** 2 @ (2 * np.arange(self.windows.shape[1]) + 1)
        )

    def describe(self, band: int) -> str:
        ell = np.flatnonzero(self.windows[band])
        return f"band {band} (ℓ = {ell[0]} to {ell[-1]})"
