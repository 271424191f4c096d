"""The range of spectra that foregrounds are known to have, as one second moment."""

from functools import lru_cache, partial
from itertools import product

import numpy as np

from .emission import Spectrum, black_body_shape, cmb_intensity
from .instrument import Instrument, readings

_FOREGROUND_MINIMUM = 80.0  # GHz, where synchrotron and dust are about equal
_CO_LINE = 115.27  # GHz
_SCATTER = 0.01  # of any law in any channel, for bandpasses and calibration


def _power_law(index: float, curvature: float, ghz: np.ndarray) -> np.ndarray:
    ratio = ghz / _FOREGROUND_MINIMUM
    return ratio ** (2 + index + curvature * np.log(ratio))


def _grey_body(index: float, kelvin: float, ghz: np.ndarray) -> np.ndarray:
    return ghz ** (2 + index) * black_body_shape(ghz, kelvin)


def _spinning_dust(peak: float, width: float, ghz: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (np.log(ghz / peak) / width) ** 2)


def _family(
    instrument: Instrument, spectra: list[Spectrum], ghz: float, amplitude: float
) -> np.ndarray:
    """Return the mean of f fᵗ, for spectra with an amplitude in µK_CMB at `ghz`."""
    pivot = np.asarray(ghz)
    level = 1e-6 * amplitude * cmb_intensity(pivot)
    laws = np.array([readings(instrument, f) * level / f(pivot) for f in spectra])
    return laws.T @ laws / len(laws)


@lru_cache(maxsize=8)
def foreground_laws(instrument: Instrument) -> np.ndarray:
    """Return the mean of f fᵗ over plausible mixing vectors f. See docs/adaptive.md."""
    radio = product((-3.4, -3.1, -2.8, -2.5, -2.14, -2), (0, -0.1))
    thermal = product((1.2, 1.5, 1.8, 2.1), (9, 14, 20, 28))
    spinning = product((18, 23, 30, 38), (0.4, 0.6))
    moment = sum(
        _family(instrument, [partial(law, *each) for each in grid], ghz, amplitude)
        for law, grid, ghz, amplitude in (
            (_power_law, radio, _FOREGROUND_MINIMUM, 1),
            (_grey_body, thermal, _FOREGROUND_MINIMUM, 1),
            (_spinning_dust, spinning, 30, 10),
        )
    )
    clusters = 5e-8 * instrument.response("sz")
    lines = sum(
        0.1 * level * (np.abs(level * _CO_LINE / instrument.frequencies - 1) < 0.17)
        for level in (1, 2, 3)
    )
    moment += (
        np.outer(clusters, clusters) + np.diag(lines * instrument.response("cmb")) ** 2
    )
    return moment + _SCATTER**2 * np.diag(np.diag(moment))
