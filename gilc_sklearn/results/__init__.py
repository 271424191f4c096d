"""What to publish beside a map: its beam, its E and B, and its spectra."""

from ._beams import local_resolution, output_beam
from ._spectra import output_alms, power_spectra
from ._transfer import signal_transfer, transfer_function

__all__ = [
    "local_resolution",
    "output_alms",
    "output_beam",
    "power_spectra",
    "signal_transfer",
    "transfer_function",
]
