"""The SZ effect of hot electrons, from the scattering integral itself.

The usual series in kT/mc² diverges at the frequencies of Planck's highest channels.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import constants, special
from scipy.interpolate import CubicSpline

HOTTEST = 75  # keV
_REST_ENERGY = 1e3 * constants.value("electron mass energy equivalent in MeV")  # keV
_X = np.geomspace(1e-3, 60, 240)  # hν/kT; beyond it the CMB has no photons to speak of


def _scatterings(theta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios of a photon's energies before and after, and their chances."""
    # Kinetic energies over kT, weighed as in the Maxwell-Jüttner distribution.
    energy, share = special.roots_genlaguerre(24, 0.5)
    gamma = 1 + theta * energy
    share = share * gamma * np.sqrt(gamma + 1)
    speed = np.sqrt(1 - gamma**-2)[:, None, None]
    cosine, weight = leggauss(24)
    seen, arriving = cosine[:, None], cosine  # in our frame, and in the electron's
    leaving = (seen - speed) / (1 - speed * seen)
    thomson = 1 + (leaving * arriving) ** 2 + (1 - leaving**2) * (1 - arriving**2) / 2
    chance = (
        share[:, None, None] * np.outer(weight, weight) * (1 - speed * seen) * thomson
    )
    ratio = (1 - speed * seen) * (1 + speed * arriving) / (1 - speed**2)
    return ratio.ravel(), chance.ravel() / chance.sum()


@lru_cache(maxsize=8)
def _curve(kev: float) -> CubicSpline:
    theta, x = kev / _REST_ENERGY, _X[:, None]
    ratio, chance = _scatterings(theta)
    gained = np.exp(-x * ratio) / -np.expm1(-x * ratio) - 1 / np.expm1(x)
    per_kelvin = _X * np.exp(-_X) / np.expm1(-_X) ** 2
    return CubicSpline(np.log(_X), np.arcsinh(gained @ chance / (theta * per_kelvin)))


def relativistic_sz(x: np.ndarray, kev: float) -> np.ndarray:
    """Return ΔT/T for y = 1, which for cold electrons is x coth(x/2) − 4."""
    return np.sinh(_curve(kev)(np.log(np.clip(x, _X[0], _X[-1]))))
