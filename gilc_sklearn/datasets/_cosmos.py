"""What lies beyond the Galaxy: the CMB, clusters, sources and the CIB."""

import numpy as np

from .._checks import check_integer
from .._instrument.cmb import cmb_spectrum
from .._instrument.emission import Emission, black_body_shape, rayleigh_jeans
from .._instrument.instrument import Instrument, readings
from .._sphere import harmonics
from .._sphere.windows import ARCMIN
from ._canvas import Canvas, Harmonic, Painted


def cmb(canvas: Canvas) -> Harmonic:
    tt, ee, bb, te = cmb_spectrum(canvas.lmax, r=canvas.r)
    modes = {"T": canvas.gaussian("cmb", tt)}
    if canvas.fields != "T":
        slope = np.divide(te, tt, out=np.zeros_like(tt), where=tt > 0)
        correlated = harmonics.filtered(modes["T"], canvas.lmax, slope)
        modes["E"] = correlated + canvas.gaussian("cmb E", ee - slope * te)
        modes["B"] = canvas.gaussian("cmb B", bb)
    alm = np.array([modes[field] for field in canvas.fields])
    response = canvas.instrument.response("cmb")
    return lambda channel: response[channel] * alm


def _power_law_counts(
    rng: np.random.Generator,
    count: int,
    faintest: float,
    brightest: float,
    slope: float,
) -> np.ndarray:
    """Draw fluxes for which the number brighter than S goes as S^−slope."""
    rarest = (faintest / brightest) ** slope
    return faintest * rng.uniform(rarest, 1, count) ** (-1 / slope)


def thermal_sz(canvas: Canvas) -> Harmonic:
    rng = canvas.stream("sz")
    integrated_y = _power_law_counts(rng, 60_000, 2e-4, 0.2, 1.6)  # arcmin²
    where = canvas.scatter(rng, integrated_y.size)
    radius = 2.5 * (integrated_y / 1e-3) ** 0.4 * rng.lognormal(0, 0.3, where.size)
    sizes = np.array([1.5, 4, 10, 25])  # arcmin; each size costs one transform
    nearest = np.abs(np.log(radius[:, None] / sizes)).argmin(axis=1)
    alm = np.zeros(harmonics.n_coefficients(canvas.lmax), complex)
    for index, size in enumerate(sizes):
        chosen = nearest == index
        centres = canvas.points(where[chosen], integrated_y[chosen] * ARCMIN**2)
        exponential_profile = (1 + (canvas.ell * size * ARCMIN / 2) ** 2) ** -1.5
        exponential_profile[0] = 0
        found = canvas.pixels.quadrature(centres[None], canvas.lmax)[0]
        harmonics.add_filtered(alm, canvas.lmax, found, exponential_profile)
    response = canvas.instrument.response("sz")
    return lambda channel: canvas.unpolarised(response[channel] * alm)


def _per_jansky(instrument: Instrument) -> np.ndarray:
    return readings(instrument, np.ones_like)


def radio_sources(canvas: Canvas) -> Painted:
    rng = canvas.stream("radio")
    flux = _power_law_counts(rng, 50_000, 0.01, 20, 1.2)  # Jy at 30 GHz
    where = canvas.scatter(rng, flux.size)
    index = rng.normal(-0.3, 0.25, flux.size)
    response = _per_jansky(canvas.instrument)

    def paint(channel: int) -> np.ndarray:
        ghz = canvas.instrument.frequencies[channel]
        spectrum = (ghz / 30) ** index / np.sqrt(1 + ghz / 100)  # jets steepen
        return canvas.unpolarised(
            canvas.points(where, response[channel] * flux * spectrum)
        )

    return paint


def infrared_sources(canvas: Canvas) -> Painted:
    rng = canvas.stream("infrared")
    flux = _power_law_counts(rng, 50_000, 0.15, 200, 1.5)  # Jy at 857 GHz
    where = canvas.scatter(rng, flux.size)
    index = rng.normal(1.6, 0.2, flux.size)
    temperature = 22 * rng.lognormal(0, 0.2, flux.size)
    response = _per_jansky(canvas.instrument)

    def paint(channel: int) -> np.ndarray:
        ghz = canvas.instrument.frequencies[channel]
        spectrum = (ghz / 857) ** (index + 2) * black_body_shape(ghz, temperature)
        spectrum /= black_body_shape(857, temperature)
        return canvas.unpolarised(
            canvas.points(where, response[channel] * flux * spectrum)
        )

    return paint


def _cib_shells(instrument: Instrument, lmax: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses to three independent redshift shells, and each one's C_ℓ."""
    # More distant galaxies look colder, so far-apart channels partly decorrelate.
    laws = [Emission("cib", temperature=kelvin) for kelvin in (7.5, 10.7, 16)]
    responses = np.array([instrument.response(law) for law in laws])
    ell = np.arange(lmax + 1)
    jansky_squared = 250 + 900 * (np.maximum(ell, 30) / 1000) ** -1.1  # Jy²/sr, 353 GHz
    spectrum = jansky_squared * (1e6 / rayleigh_jeans(np.asarray(353.0))) ** 2
    return responses, np.where(ell >= 2, spectrum / len(laws), 0)


def cib_spectrum(instrument: Instrument, lmax: int) -> np.ndarray:
    """Return the auto and cross spectra of the simulated cosmic infrared background.

    Returns
    -------
    ndarray of shape (n_channels, n_channels, lmax + 1)
        In the instrument's units, before the beams.
    """
    responses, spectrum = _cib_shells(instrument, check_integer("lmax", lmax, 0))
    return np.multiply.outer(responses.T @ responses, spectrum)


def cib(canvas: Canvas) -> Harmonic:
    responses, spectrum = _cib_shells(canvas.instrument, canvas.lmax)
    shells = np.array(
        [canvas.gaussian(f"cib {n}", spectrum) for n in range(len(responses))]
    )
    return lambda channel: canvas.unpolarised(responses[:, channel] @ shells)
