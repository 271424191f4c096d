"""Emission laws, and their integrals over a bandpass. Intensities are in Jy/sr."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import constants

from .._checks import check_choice, check_number, is_number
from .units import split_unit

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
    "sz": {},
    "mu": {},
    "dust": {"beta": 1.55, "temperature": 19.6, "pivot": 353.0},
    "cib": {"beta": 1.75, "temperature": 10.7, "pivot": 353.0},
    "synchrotron": {"beta": -3.05, "pivot": 30.0},
    "freefree": {"beta": -2.14, "pivot": 30.0},
}
_MOMENTS = ("beta", "temperature")
_NAMES = {law: (law, None) for law in _LAWS} | {
    f"{law}_{moment}": (law, moment)
    for law, defaults in _LAWS.items()
    for moment in _MOMENTS
    if moment in defaults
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
        law's derivative with respect to that parameter.
    beta : float, optional
        The emissivity index of dust (1.55) or the CIB (1.75), or the index in
        Rayleigh-Jeans temperature of synchrotron (−3.05) or free-free (−2.14).
    temperature : float, optional
        In kelvin, of dust (19.6) or the CIB (10.7).
    pivot : float, optional
        In GHz: 353 for dust and the CIB, 30 for the power laws.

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

    def __post_init__(self) -> None:
        law, _ = _NAMES[check_choice("Emission name", self.name, _NAMES)]
        for parameter, value in _given(self).items():
            if parameter not in _LAWS[law]:
                raise ValueError(f"The {law} law has no {parameter}. Leave it out.")
            if parameter != "beta":
                check_number(parameter, value, positive=True)
            elif not (is_number(value) and np.isfinite(value)):
                raise ValueError(f"beta must be a finite number, not {value!r}.")

    def __repr__(self) -> str:
        given = "".join(f", {key}={value!r}" for key, value in _given(self).items())
        return f"Emission({self.name!r}{given})"


def _given(emission: Emission) -> dict[str, float]:
    return {k: v for k, v in vars(emission).items() if k != "name" and v is not None}


def intensity_of(emission: Emission, frequency: np.ndarray) -> np.ndarray:
    law, moment = _NAMES[emission.name]
    if not _LAWS[law]:
        x = _KELVIN_PER_GHZ * frequency / T_CMB
        kelvin = {
            "cmb": 1e-6,
            "sz": T_CMB * (x / np.tanh(x / 2) - 4),
            "mu": T_CMB * (1 / 2.1923 - 1 / x),
        }
        return kelvin[law] * cmb_intensity(frequency)
    given = _LAWS[law] | _given(emission)
    pivot, temperature = given["pivot"], given.get("temperature")
    shape = (frequency / pivot) ** given["beta"]
    if temperature is not None:
        here, there = (black_body_shape(f, temperature) for f in (frequency, pivot))
        shape = shape * here / there
        if moment == "temperature":
            # d ln B / d ln T = x + x / (eˣ − 1)
            step = _KELVIN_PER_GHZ * (frequency - pivot) / temperature
            shape = shape * (step + here - there) / temperature
    if moment == "beta":
        shape = shape * np.log(frequency / pivot)
    return 1e-6 * shape * rayleigh_jeans(frequency)
