"""Models of the noise, or of a nuisance signal, for `SignalSubspaceRank`.

Every model is in the instrument's units, and passes through the same beams, needlet
windows and mask as the data. A list of models stands for their sum.
"""

from ._atmosphere import Atmosphere
from ._models import HalfDifference, Simulations, Spectra, Variance, White

__all__ = [
    "Atmosphere",
    "HalfDifference",
    "Simulations",
    "Spectra",
    "Variance",
    "White",
]
