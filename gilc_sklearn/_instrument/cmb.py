"""The angular spectra of the CMB."""

from functools import cache
from importlib import resources

import numpy as np

from .._checks import check_integer, check_number


@cache
def _camb_table(name: str) -> np.ndarray:
    with (resources.files(__package__) / f"{name}_spectrum.txt").open() as table:
        return np.loadtxt(table).T


def _up_to(name: str, lmax: int) -> np.ndarray:
    table = _camb_table(name)[:, : check_integer("lmax", lmax, 0) + 1]
    return np.pad(table, ((0, 0), (0, lmax + 1 - table.shape[1])))


def tensor_spectrum(lmax: int) -> np.ndarray:
    """Return what r = 1 adds to `cmb_spectrum`."""
    return _up_to("tensor", lmax)


def cmb_spectrum(lmax: int, *, r: float = 0) -> np.ndarray:
    """Return the lensed C_ℓ that the simulated CMB is drawn from, in µK_CMB².

    Parameters
    ----------
    lmax : int
    r : float, default=0
        The tensor-to-scalar ratio at 0.05 Mpc⁻¹, with no tilt. Tensors end at ℓ = 600.

    Returns
    -------
    ndarray of shape (4, lmax + 1)
        TT, EE, BB and TE for the Planck 2018 cosmology, and zero past ℓ = 6000.
    """
    return _up_to("cmb", lmax) + check_number("r", r) * tensor_spectrum(lmax)
