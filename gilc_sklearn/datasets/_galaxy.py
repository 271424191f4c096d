"""The Galaxy: a bright disc, times log-normal clouds, with laws that vary.

The latitude profiles and scatters follow the medians of the PySM 2 maps. The clouds
are random, so this looks like the Milky Way without being it.
"""

import numpy as np

from .._instrument.emission import Emission, black_body_shape, rayleigh_jeans
from .._instrument.instrument import readings
from ._canvas import Canvas, Painted


def _disc(canvas: Canvas, pole: float, steepness: float, height: float) -> np.ndarray:
    theta, phi = (angle.astype(np.float32) for angle in canvas.pixels.angles())
    sin_squared = np.cos(theta) ** 2
    inner_galaxy = np.exp(0.9 * np.cos(phi) * np.exp(-sin_squared / 0.03))
    return pole * (sin_squared + height**2) ** (-steepness / 2) * inner_galaxy


def _dust_column(canvas: Canvas) -> np.ndarray:
    """Return µK_RJ at 353 GHz."""
    return _disc(canvas, 13, 1.6, 0.045) * np.exp(0.7 * canvas.texture("dust", -2.7))


def _stokes(
    canvas: Canvas, name: str, intensity: np.ndarray, fraction: float
) -> np.ndarray:
    if canvas.fields == "T":
        return intensity[None]
    spectrum = canvas.power_law(-2.6) * fraction**2
    # Galactic emission has about twice as much power in E as in B.
    modes = [
        canvas.gaussian(f"{name} {field}", share * spectrum, galactic=True)
        for field, share in (("E", 2 / 3), ("B", 1 / 3))
    ]
    linear = canvas.pixels.synthesise(np.array(modes), canvas.lmax)
    # Many field directions lie along a line of sight in the plane, and depolarise it.
    linear *= intensity / _disc(canvas, 1, 0.4, 0.05)
    return linear if canvas.fields == "EB" else np.vstack([intensity, linear])


def dust(canvas: Canvas) -> Painted:
    stokes = _stokes(canvas, "dust", _dust_column(canvas), 0.12)
    index_shift = 0.1 * canvas.texture("dust index", -3)
    temperature = 19.6 * np.exp(0.07 * canvas.texture("dust temperature", -3))
    response = canvas.instrument.response("dust")
    pivot = black_body_shape(353, temperature) / float(black_body_shape(353, 19.6))

    def paint(channel: int) -> np.ndarray:
        ghz = float(canvas.instrument.frequencies[channel])
        warmth = black_body_shape(ghz, temperature) / (
            pivot * float(black_body_shape(ghz, 19.6))
        )
        return stokes * (response[channel] * warmth * (ghz / 353) ** index_shift)

    return paint


def synchrotron(canvas: Canvas) -> Painted:
    clouds = np.exp(0.45 * canvas.texture("synchrotron", -3))
    stokes = _stokes(
        canvas, "synchrotron", _disc(canvas, 25, 0.62, 0.025) * clouds, 0.25
    )
    index_shift = 0.1 * canvas.texture("synchrotron index", -3).astype(float)
    response = canvas.instrument.response("synchrotron")

    def paint(channel: int) -> np.ndarray:
        ghz = canvas.instrument.frequencies[channel]
        return stokes * (response[channel] * (ghz / 30) ** index_shift)

    return paint


def free_free(canvas: Canvas) -> Painted:
    clouds = np.exp(1.2 * canvas.texture("freefree", -2.7))
    stokes = canvas.unpolarised(_disc(canvas, 3, 1.75, 0.028) * clouds)
    response = canvas.instrument.response(Emission("freefree"))
    return lambda channel: response[channel] * stokes


def _bump(ghz: np.ndarray | float, peak: np.ndarray | float) -> np.ndarray:
    """Return the logarithm of a log-normal intensity, relative to 30 GHz."""
    return (np.log(30 / peak) ** 2 - np.log(ghz / peak) ** 2) / (2 * 0.5**2)


def spinning_dust(canvas: Canvas) -> Painted:
    emissivity = 0.45 * np.exp(0.3 * canvas.texture("spinning dust", -2.7))
    stokes = canvas.unpolarised(_dust_column(canvas) * emissivity)
    peak = 22 * np.exp(0.1 * canvas.texture("spinning dust peak", -3))
    response = readings(
        canvas.instrument,
        lambda ghz: 1e-6 * rayleigh_jeans(np.asarray(30.0)) * np.exp(_bump(ghz, 22)),
    )

    def paint(channel: int) -> np.ndarray:
        ghz = float(canvas.instrument.frequencies[channel])
        return stokes * (response[channel] * np.exp(_bump(ghz, peak) - _bump(ghz, 22)))

    return paint
