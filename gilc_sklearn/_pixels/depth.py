"""Deep behind a mask only the large scales of a fill matter, and those are cheap."""

import numpy as np

QUICK_LMAX = 256  # up to here no short cut is taken, and masked maps stay as released


def _rise(x: np.ndarray, start: float, end: float) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip((x - start) / (end - start), 0, 1)) ** 2


def deep_shares(depths: np.ndarray, lmax: int, rim: tuple[int, int]) -> np.ndarray:
    """Return how far each ring counts as deep. `rim` over `lmax` is in radians."""
    return _rise(depths * lmax, *rim) * (lmax > QUICK_LMAX)


def large_scales(lmax: int) -> np.ndarray:
    """Return the filter for deep rings. It is smooth, so that it does not ring."""
    top = lmax // 4
    return 1 - _rise(np.arange(top + 1), top / 2, top + 1)
