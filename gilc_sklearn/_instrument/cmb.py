"""The angular spectrum of the CMB."""

from functools import cache
from importlib import resources

import numpy as np

from .._checks import check_integer


@cache
def _camb_table() -> np.ndarray:
    with (resources.files(__package__) / "cmb_spectrum.txt").open() as table:
        return np.loadtxt(table).T


def cmb_spectrum(lmax: int) -> np.ndarray:
    """Return the lensed C_ℓ that the simulated CMB is drawn from, in µK_CMB².

    Returns
    -------
    ndarray of shape (4, lmax + 1)
        TT, EE, BB and TE for the Planck 2018 cosmology, and zero past ℓ = 6000.
    """
    table = _camb_table()[:, : check_integer("lmax", lmax, 0) + 1]
    return np.pad(table, ((0, 0), (0, lmax + 1 - table.shape[1])))
