"""The generalised needlet ILC as scikit-learn transformers."""

from ._checks import GILCWarning
from ._estimators.constrained_ilc import ConstrainedILC
from ._estimators.local_covariance import LocalCovarianceEstimator
from ._estimators.multidim_ilc import MultiDimILC
from ._estimators.needlet_transform import NeedletTransform
from ._estimators.pipeline import make_gilc
from ._estimators.subspace_rank import SignalSubspaceRank
from ._instrument.emission import Emission
from ._instrument.instrument import Instrument
from ._skies import Sky
from ._version import __version__ as __version__

__all__ = [
    "ConstrainedILC",
    "Emission",
    "GILCWarning",
    "Instrument",
    "LocalCovarianceEstimator",
    "MultiDimILC",
    "NeedletTransform",
    "SignalSubspaceRank",
    "Sky",
    "make_gilc",
]
