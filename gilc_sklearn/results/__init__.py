"""What to publish beside a map: its beam, its E and B, its spectra, and r."""

from ._bandpowers import bandpowers
from ._beams import confidence_mask, local_resolution, output_beam
from ._binned import Bandpowers
from ._spectra import output_alms, power_spectra
from ._tensor_ratio import TensorRatio, tensor_ratio
from ._transfer import signal_transfer, transfer_function

__all__ = [
    "Bandpowers",
    "TensorRatio",
    "bandpowers",
    "confidence_mask",
    "local_resolution",
    "output_alms",
    "output_beam",
    "power_spectra",
    "signal_transfer",
    "tensor_ratio",
    "transfer_function",
]
