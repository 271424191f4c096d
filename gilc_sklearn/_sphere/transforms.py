"""Transforms between a_ℓm and rings of pixels, which may span 1/fold of the circle."""

from typing import Any, TypedDict

import ducc0
import numpy as np

from .harmonics import n_coefficients, order_starts

# Smaller transforms gain little from threads, which can change ducc0's last bit there.
_SMALLEST_THREADED_LMAX = 128
# ducc0 takes lists of orders as signed integers up to 0.41, and unsigned from 0.42.
_DUCC_VERSION = tuple(map(int, ducc0.__version__.split(".")[:2]))
_ORDER_TYPE = np.uint64 if _DUCC_VERSION >= (0, 42) else np.int64


class Rings(TypedDict):
    """Rings of evenly spaced pixels, as ducc0 describes them."""

    theta: np.ndarray
    nphi: np.ndarray
    phi0: np.ndarray
    ringstart: np.ndarray


def even_rings(theta: np.ndarray, n_phi: int, phi0: float = 0) -> Rings:
    index = np.arange(theta.size, dtype=np.uint64)
    return Rings(
        theta=theta,
        nphi=np.full_like(index, n_phi),
        phi0=np.full(theta.size, float(phi0)),
        ringstart=index * np.uint64(n_phi),
    )


def some_rings(rings: Rings, chosen: np.ndarray | None) -> Rings:
    """Keep the chosen rings, in their places within the map. None is all."""
    if chosen is None:
        return rings
    return Rings(
        theta=rings["theta"][chosen],
        nphi=rings["nphi"][chosen],
        phi0=rings["phi0"][chosen],
        ringstart=rings["ringstart"][chosen],
    )


def fast_length(length: int) -> int:
    """Return the shortest ring of at least this length that has a fast FFT."""
    return int(ducc0.fft.good_size(length, True))


def useful_threads(threads: int, lmax: int) -> int:
    return threads if lmax >= _SMALLEST_THREADED_LMAX else 1


def legendre_layout(
    lmax: int, theta: np.ndarray, threads: int, fold: int = 1, count: int | None = None
) -> dict[str, Any]:
    """Return the arguments of ducc0's Legendre stage, for the first `count` orders."""
    return {
        "lmax": lmax,
        "theta": theta,
        "nthreads": useful_threads(threads, lmax),
        "mval": np.arange(0, lmax + 1, fold, dtype=_ORDER_TYPE)[:count],
        "mstart": order_starts(lmax, fold).astype(_ORDER_TYPE)[:count],
    }


def _one_turn(rings: Rings, fold: int, threads: int) -> dict[str, Any]:
    """Stretch the rings to a whole circle, on which the order m·fold has m waves."""
    layout = {key: rings[key] for key in ("nphi", "ringstart")}
    return layout | {"phi0": rings["phi0"] * fold, "nthreads": threads}


def synthesis(
    alm: np.ndarray,
    maps: np.ndarray,
    lmax: int,
    rings: Rings,
    fold: int,
    threads: int,
) -> None:
    """Fill one map with a scalar, or two with the Q and U of E and B, or of E alone."""
    mode = "GRAD_ONLY" if len(alm) < len(maps) else "STANDARD"
    options = {"alm": alm, "spin": 2 * (len(maps) - 1), "mode": mode}
    threads = useful_threads(threads, lmax)
    if fold == 1:
        ducc0.sht.synthesis(map=maps, lmax=lmax, nthreads=threads, **options, **rings)
        return
    layout = legendre_layout(lmax, rings["theta"], threads, fold)
    legendre = ducc0.sht.alm2leg(**options, **layout)
    ducc0.sht.leg2map(leg=legendre, map=maps, **_one_turn(rings, fold, threads))


def adjoint(
    maps: np.ndarray,
    lmax: int,
    rings: Rings,
    areas: np.ndarray,
    fold: int,
    threads: int,
    only_e: bool = False,
) -> np.ndarray:
    """Sum the harmonics over pixels, each of which has its ring's area."""
    options = {
        "spin": 2 * (len(maps) - 1),
        "mode": "GRAD_ONLY" if only_e else "STANDARD",
    }
    threads = useful_threads(threads, lmax)
    if fold == 1:
        return ducc0.sht.adjoint_synthesis(
            map=maps, lmax=lmax, ringfactor=areas, nthreads=threads, **options, **rings
        )
    legendre = ducc0.sht.map2leg(
        map=maps, mmax=lmax // fold, **_one_turn(rings, fold, threads)
    )
    legendre *= fold * areas[:, None]
    alm = np.empty((len(maps) - only_e, n_coefficients(lmax, fold)), legendre.dtype)
    layout = legendre_layout(lmax, rings["theta"], threads, fold)
    return ducc0.sht.leg2alm(leg=legendre, alm=alm, **options, **layout)
