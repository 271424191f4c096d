"""Emission laws, and their integrals over a bandpass. Intensities are in Jy/sr."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import constants

from .._checks import check_choice, check_number, is_number
from .hot_gas import HOTTEST, relativistic_sz
from .units import TRACER, split_unit

T_CMB = 2.7255
_KELVIN_PER_GHZ = constants.h * 1e9 / constants.k
Spectrum = Callable[[np.ndarray], np.ndarray]


def rayleigh_jeans(frequency: np.ndarray) -> np.ndarray:
    """Return the intensity of 1 K_RJ."""
    return 2 * constants.k * (frequency * 1e9 / constants.c) ** 2 * 1e26


def cmb_intensity(frequency: np.ndarray) -> np.ndarray:
    """Return the intensity of 1 K_CMB."""
    x = _KELVIN_PER_GHZ * frequency / T_CMB
    return rayleigh_jeans(frequency) * (x / np.expm1(-x)) ** 2 * np.exp(-x)


def black_body_shape(
    frequency: np.ndarray | float, temperature: np.ndarray | float
) -> np.ndarray:
    """Return a black body's Rayleigh-Jeans temperature divided by its true one."""
    x = _KELVIN_PER_GHZ * frequency / temperature
    return x / np.expm1(x)


def band_integral(
    spectrum: Spectrum, frequency: float, bandpass: np.ndarray | None
) -> float:
    """Integrate over a bandpass, up to a factor that cancels in every ratio."""
    if bandpass is None:
        return float(spectrum(np.asarray(frequency)))
    # Tabulated bandpasses run far into their own noise, where steep laws blow up.
    samples, transmission = bandpass
    inside = (samples >= frequency / 3) & (samples <= 2 * frequency)
    samples = samples[inside]
    return float(np.trapezoid(transmission[inside] * spectrum(samples), samples))


def unit_intensity(
    unit: str, frequency: float, bandpass: np.ndarray | None, rj_convention: str
) -> float:
    """Return the band integral of a signal that reads 1 in `unit`."""
    if unit == TRACER:
        return np.inf  # no intensity moves it
    scale, base = split_unit(unit)
    if base == "K_RJ" and rj_convention == "nominal":
        scale, base = scale * float(rayleigh_jeans(np.asarray(frequency))), "Jy/sr"
    spectra: dict[str, Spectrum] = {
        "K_CMB": cmb_intensity,
        "K_RJ": rayleigh_jeans,
        "Jy/sr": lambda samples: frequency / samples,  # Planck's and IRAS's convention
    }
    return scale * band_integral(spectra[base], frequency, bandpass)


_LAWS: dict[str, dict[str, float]] = {
    "cmb": {},
    "sz": {"temperature": 0.0},
    "mu": {},
    "dust": {"beta": 1.55, "temperature": 19.6, "pivot": 353.0},
    "cib": {"beta": 1.75, "temperature": 10.7, "pivot": 353.0},
    "synchrotron": {"beta": -3.05, "pivot": 30.0},
    "freefree": {"beta": -2.14, "pivot": 30.0},
}
_NAMES = {
    "_".join((law, *moments)): (law, moments)
    for law, defaults in _LAWS.items()
    for order in range(3 if "pivot" in defaults else 1)
    for moments in combinations_with_replacement(
        [key for key in defaults if key != "pivot"], order
    )
}


@dataclass(frozen=True, repr=False)
class Emission:
    """An emission law with parameters of your choice, to preserve or deproject.

    Wherever an `Emission` is taken, its name alone gives the default parameters.

    Parameters
    ----------
    name : str
        ``"cmb"`` (amplitude in µK_CMB), ``"sz"`` (Compton y), ``"mu"`` (μ distortion),
        ``"dust"`` or ``"cib"`` (modified black bodies), ``"synchrotron"`` or
        ``"freefree"`` (power laws). The last four have amplitudes in µK_RJ at
        `pivot`. Add ``"_beta"`` or ``"_temperature"`` for the first moment: the
        law's derivative with respect to that parameter. Add two for a second moment:
        ``"dust_beta_beta"``, ``"dust_beta_temperature"`` and so on.
    beta : float, optional
        The emissivity index of dust (1.55) or the CIB (1.75), or the index in
        Rayleigh-Jeans temperature of synchrotron (−3.05) or free-free (−2.14).
    temperature : float, optional
        In kelvin, of dust (19.6) or the CIB (10.7). For ``"sz"`` it is the electrons'
        in keV, and gives the relativistic law.
    pivot : float, optional
        In GHz: 353 for dust and the CIB, 30 for the power laws.
    residual : float, optional
        Where it is deprojected, the output's response to it in place of 0: the share
        that stays in the foregrounds, or for an ILC, the output per unit of amplitude.

    Examples
    --------
    >>> from gilc_sklearn import Emission, Instrument
    >>> radio = Instrument([30, 60], [30, 30], units="uK_RJ")
    >>> radio.response(Emission("synchrotron", beta=-3))
    array([1.   , 0.125])
    """

    name: str
    _: KW_ONLY
    beta: float | None = None
    temperature: float | None = None
    pivot: float | None = None
    residual: float | None = None

    def __post_init__(self) -> None:
        law, _ = _NAMES[check_choice("Emission name", self.name, _NAMES)]
        for parameter, value in _given(self).items():
            if parameter not in (*_LAWS[law], "residual"):
                raise ValueError(f"The {law} law has no {parameter}. Leave it out.")
            if parameter not in ("beta", "residual"):
                check_number(parameter, value, positive=True)
            elif not (is_number(value) and np.isfinite(value)):
                raise ValueError(f"{parameter} must be a finite number, not {value!r}.")
        if law == "sz" and (self.temperature or 0) > HOTTEST:
            raise ValueError(
                f"The temperature of the sz law is in keV, up to {HOTTEST}, not "
                f"{self.temperature:g}."
            )

    def __repr__(self) -> str:
        given = "".join(f", {key}={value!r}" for key, value in _given(self).items())
        return f"Emission({self.name!r}{given})"


def _given(emission: Emission) -> dict[str, float]:
    return {k: v for k, v in vars(emission).items() if k != "name" and v is not None}


def is_galactic(emission: Emission) -> bool:
    return _NAMES[emission.name][0] in ("dust", "synchrotron", "freefree")


def _distortion(emission: Emission, frequency: np.ndarray) -> np.ndarray | float:
    """Return the kelvins of CMB temperature in a unit of amplitude."""
    x = _KELVIN_PER_GHZ * frequency / T_CMB
    if emission.name == "cmb":
        return 1e-6
    if emission.name == "mu":
        return T_CMB * (1 / 2.1923 - 1 / x)
    if emission.temperature is None:
        return T_CMB * (x / np.tanh(x / 2) - 4)
    return T_CMB * relativistic_sz(x, emission.temperature)


def _warming(frequency: np.ndarray | float, kelvin: float) -> np.ndarray:
    """Return the first two derivatives of a black body's logarithm by temperature."""
    x, shape = _KELVIN_PER_GHZ * frequency / kelvin, black_body_shape(frequency, kelvin)
    slope = (x + shape) / kelvin
    return np.stack([slope, slope * (shape - 2) / kelvin], axis=-1)


def intensity_of(emission: Emission, frequency: np.ndarray) -> np.ndarray:
    law, moments = _NAMES[emission.name]
    if "pivot" not in _LAWS[law]:
        return _distortion(emission, frequency) * cmb_intensity(frequency)
    given = _LAWS[law] | _given(emission)
    pivot, temperature = given["pivot"], given.get("temperature")
    shape = (frequency / pivot) ** given["beta"]
    if temperature is not None:
        here, there = (black_body_shape(f, temperature) for f in (frequency, pivot))
        shape = shape * here / there
        if order := moments.count("temperature"):
            slope, bend = (
                _warming(frequency, temperature) - _warming(pivot, temperature)
            ).T
            shape = shape * (slope if order == 1 else slope**2 + bend)
    shape = shape * np.log(frequency / pivot) ** moments.count("beta")
    return 1e-6 * shape * rayleigh_jeans(frequency)
