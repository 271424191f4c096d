"""What a survey's map-making removes from the sky, as the user states it."""

from dataclasses import astuple, dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_integer, check_number, float_array


@dataclass(frozen=True, kw_only=True)
class ModeCut:
    """Modes that a map has lost by their direction, for `Instrument`'s ``mode_cuts``.

    Parameters
    ----------
    lx, ly : float, default=0
        In a CAR map, the stripes ``abs(ℓx) < lx`` and ``abs(ℓy) < ly`` of the Fourier
        plane of the whole array, with the axes of ``pixell.enmap.laxes``.
    m : int, default=0
        In any pixels, the a_ℓm of order below `m`, in the map's own coordinates.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, ModeCut
    >>> act = Instrument([98, 150], [2.1, 1.4], mode_cuts=ModeCut(lx=90, ly=50))
    """

    lx: float = 0
    ly: float = 0
    m: int = 0

    def __post_init__(self) -> None:
        check_number("lx", self.lx)
        check_number("ly", self.ly)
        check_integer("m", self.m, 0)


def checked_cut(cut: object, channel: str) -> ModeCut | None:
    if not isinstance(cut, ModeCut | None):
        raise TypeError(
            f"The mode cut of channel {channel} must be None or a ModeCut, such as "
            f"ModeCut(lx=90), not {cut!r}."
        )
    return cut if cut and any(astuple(cut)) else None


def lost_shares(cut: ModeCut | None, lmax: int) -> np.ndarray:
    """Return the share of each multipole's modes that a cut removes."""
    ell, cut = np.arange(lmax + 1), cut or ModeCut()
    # A stripe of half-width w holds (2/π)·asin(w/ℓ) of the circle of radius ℓ.
    x, y = (
        2 / np.pi * np.arcsin(np.minimum(width / np.maximum(ell, 1e-9), 1))
        for width in (cut.lx, cut.ly)
    )
    return np.minimum(np.maximum(x, (2 * cut.m - 1) / (2 * ell + 1)) + y, 1)


def cuts_all_of(cut: ModeCut | None, other: ModeCut | None) -> bool:
    return bool(
        np.greater_equal(*(astuple(c or ModeCut()) for c in (cut, other))).all()
    )


def checked_transfer(transfer: ArrayLike | None, channel: str) -> np.ndarray | None:
    if transfer is None:
        return None
    name = f"The transfer function of channel {channel}"
    values = float_array(name, transfer)
    if (
        values.ndim != 1
        or values.size < 3
        or values.min() < -0.05
        or not 0.1 < values.max() < 1.5
    ):
        raise ValueError(
            f"{name} must be None, or a 1-D T_ℓ from ℓ = 0 that lies between 0 and "
            "about 1, and goes on until it passes the sky. read_beam loads a file."
        )
    return values


def checked_range(ends: object, channel: str) -> tuple[int, int | None] | None:
    if ends is None:
        return None
    name = f"ell_ranges, for channel {channel},"
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise ValueError(
            f"{name} must be None or a pair (ℓ_min, ℓ_max), not {ends!r}. Either end "
            "may be None."
        )
    low, high = (None if end in (None, np.inf) else end for end in ends)
    low, high = (
        int(e) if isinstance(e, float) and e.is_integer() else e for e in (low, high)
    )
    low = check_integer(f"ℓ_min in {name}", low or 0, 0)
    return low, None if high is None else check_integer(
        f"ℓ_max in {name}", high, low + 2
    )


def split_transfer(
    transfer: np.ndarray | None, lmax: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return T_ℓ as a high-pass filter that rises to 1, and the rest, which is a beam.

    Past its end, T_ℓ keeps its last value.
    """
    values = np.ones(1) if transfer is None else transfer.clip(0)
    top = values.max()
    values = np.pad(values, (0, lmax), "edge")[: lmax + 1]
    # Ripples in the part that is lost are no beam.
    rising = np.maximum.accumulate(values)
    high_pass = np.where(rising < top / 2, values, rising) / top
    return high_pass, np.divide(
        values, high_pass, out=np.full(lmax + 1, top), where=high_pass > 0
    )
