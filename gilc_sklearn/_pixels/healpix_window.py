"""The window of an average HEALPix pixel, with no need for HEALPix's files."""

from functools import lru_cache

import numpy as np
from scipy.special import j0

from .healpix_index import directions


def _sampled_window(nside: int, lmax: int, split: int) -> np.ndarray:
    """Use w_ℓ² = ⟨P_ℓ(cos γ)⟩ over pairs among split² points in the same pixel."""
    model = 64 if nside > 64 or nside & (nside - 1) else nside  # the shapes converge
    # Faces 0 and 4 stand for the eight polar and the four equatorial faces.
    face = np.arange(model**2)[:: 7 if model == 64 else 1]
    parents = np.concatenate([face, face + 4 * model**2])
    children = parents[:, None] * split**2 + np.arange(split**2)
    points = directions(model * split, children, nest=True)
    gaps = np.arccos(np.clip(points @ points.mT, -1, 1)) * model / nside
    weights = np.broadcast_to(np.repeat([2, 1], face.size)[:, None, None], gaps.shape)
    counts, _ = np.histogram(gaps, 512, weights=weights)
    sums, _ = np.histogram(gaps, 512, weights=weights * gaps)
    gap = sums[counts > 0] / counts[counts > 0]
    share = counts[counts > 0] / counts.sum()
    ell = np.arange(lmax + 1)
    wavenumber = np.sqrt(ell * (ell + 1.0))
    # The points stand for small pixels, whose own window is close to a Gaussian.
    blur = (share @ gap**2) / (split**2 - 1)
    return np.sqrt(
        j0(np.outer(wavenumber, gap)) @ share * np.exp(-(wavenumber**2) * blur / 4)
    )


@lru_cache(maxsize=8)
def pixel_window(nside: int, lmax: int) -> np.ndarray:
    coarse, fine = (_sampled_window(nside, lmax, split) for split in (4, 8))
    return fine + (fine - coarse) / 3  # what error is left falls as 1 / split²
