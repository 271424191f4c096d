"""A simulated sky that needs no download."""

from .._instrument.cmb import cmb_spectrum
from ._cosmos import cib_spectrum
from ._skies import SimulatedSkies
from ._sky import SimulatedSky, make_sky

__all__ = ["SimulatedSkies", "SimulatedSky", "cib_spectrum", "cmb_spectrum", "make_sky"]
