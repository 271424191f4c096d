"""The generalised needlet ILC as scikit-learn transformers."""

from ._checks import GILCWarning
from ._covariance.regions import equal_area_regions
from ._estimators.constrained_ilc import ConstrainedILC
from ._estimators.fitted import transform_each
from ._estimators.local_covariance import LocalCovarianceEstimator
from ._estimators.makers import make_b_mode_ilc, make_gilc, make_ilc
from ._estimators.multidim_ilc import MultiDimILC
from ._estimators.needlet_transform import NeedletTransform
from ._estimators.subspace_rank import SignalSubspaceRank
from ._estimators.union import ComponentUnion
from ._files.catalogues import source_mask
from ._files.read_maps import read_sky
from ._files.read_masks import read_mask
from ._files.read_responses import read_bandpass, read_beam
from ._instrument.emission import Emission
from ._instrument.filters import ModeCut
from ._instrument.instrument import Instrument
from ._runs.jobs import load_run
from ._runs.outputs import write_sky
from ._saving.archive import load_pipeline, save_pipeline
from ._skies import Sky
from ._tiles.running import separate_in_tiles
from ._version import __version__ as __version__
from .model_selection import EachSky
from .noise._files import read_variance

__all__ = [
    "ComponentUnion",
    "ConstrainedILC",
    "EachSky",
    "Emission",
    "GILCWarning",
    "Instrument",
    "LocalCovarianceEstimator",
    "ModeCut",
    "MultiDimILC",
    "NeedletTransform",
    "SignalSubspaceRank",
    "Sky",
    "equal_area_regions",
    "load_pipeline",
    "load_run",
    "make_b_mode_ilc",
    "make_gilc",
    "make_ilc",
    "read_bandpass",
    "read_beam",
    "read_mask",
    "read_sky",
    "read_variance",
    "save_pipeline",
    "separate_in_tiles",
    "source_mask",
    "transform_each",
    "write_sky",
]
