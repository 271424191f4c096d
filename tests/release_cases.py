"""The calls whose results are pinned. They use only what release 0.1 offered."""

import importlib
import inspect

import numpy as np
from sklearn.pipeline import Pipeline

from gilc_sklearn import ConstrainedILC, Emission, Instrument, make_gilc, noise
from gilc_sklearn.datasets import SimulatedSkies, cib_spectrum, make_sky

MODULES = ["", ".datasets", ".model_selection", ".noise", ".plotting"]
PINNED_PIXELS = np.s_[..., ::13]

_ELL, _PIXEL = np.arange(33), np.arange(3072)
_GHZ, _FWHM, _DEPTHS = [30, 70, 143, 353], [200, 150, 120, 100], [180, 179, 43, 200]
SURVEY = Instrument(_GHZ, _FWHM, _DEPTHS)
MEASURED = Instrument(
    _GHZ,
    [np.exp(-((_ELL * fwhm / 12000) ** 2)) for fwhm in _FWHM],
    np.multiply(_DEPTHS, [0.1, 1e-4, 0.1, 0.1]),
    units=["uK_CMB", "mK_RJ", "uK_CMB", "uK_CMB"],
)
_CUT = np.abs(_PIXEL - 1536) > 400
_HITS = 2 + np.cos(_PIXEL / 500)
# One band has a single matrix and one has a grid of them, so both paths are pinned.
_BANDS = {"ell_peaks": [0, 32], "ilc_bias": [0, 0.05]}


def _sky(instrument=SURVEY, seed=0, nside=16, **options):
    return make_sky(instrument, nside, random_state=seed, **options)


def _gilc(instrument=SURVEY, **params):
    return make_gilc(instrument, **_BANDS | params)


def _ilc(**params):
    return Pipeline([*_gilc().steps[:2], ("ilc", ConstrainedILC(**params))])


def _noisy(model):
    return _gilc(noise=model, gain="wiener"), _sky().total


def _mixed_nsides():
    coarse, fine = (_sky(nside=nside, lmax=16).total for nside in (8, 16))
    return _gilc(lmax=16, ell_peaks=[0, 16]), [coarse[0], *fine[1:]]


def _polarised(fields, **params):
    return _gilc(MEASURED, fields=fields, **params), _sky(MEASURED, fields=fields).total


_WHITE = np.outer((np.array(_DEPTHS) * np.pi / 10800) ** 2, 1 + 5 / (1 + _ELL))
CASES = {
    "default": lambda: (make_gilc(SURVEY), _sky().total),
    "paper": lambda: (
        _gilc(method="paper", threshold=1.25, output_fwhm=240),
        _sky().total,
    ),
    "weighted": lambda: (
        _gilc(weighting="cmb", threshold=["full", 3], remove_dipole=True),
        _sky().total,
    ),
    "constrained": lambda: (
        _ilc(preserve="sz", deproject=("cmb", Emission("cib", beta=1.6))),
        _sky().total,
    ),
    "smoothed": lambda: _noisy(noise.White(smoothed=True)),
    "hits": lambda: _noisy(noise.White(hits=_HITS)),
    "variance": lambda: _noisy(
        noise.Variance(np.outer(np.square(_DEPTHS), _HITS) / 1e5)
    ),
    "spectra": lambda: _noisy(noise.Spectra(_WHITE)),
    "simulations": lambda: _noisy(
        noise.Simulations(SimulatedSkies(SURVEY, 16, [1, 2], components="noise"))
    ),
    "halves": lambda: _noisy(
        noise.HalfDifference(*(_sky(seed=s).noise.round(1) for s in (1, 2)))
    ),
    "nuisance": lambda: (
        _gilc(nuisance=noise.Spectra(cib_spectrum(SURVEY, 32))),
        _sky().total,
    ),
    "mask": lambda: (_gilc(mask=_CUT, noise=noise.White(hits=_HITS)), _sky().total),
    "nested_mask": lambda: (
        _gilc(mask=_CUT * _HITS / 3, nest=True, threshold="full"),
        _sky().total,
    ),
    "mixed_nsides": _mixed_nsides,
    "pooled": lambda: (_gilc(), np.array([_sky(seed=s).total for s in (0, 1)])),
    "polarisation": lambda: _polarised("TEB"),
    "polarised_mask": lambda: _polarised("EB", mask=_CUT),
}
# Between them these hold every kind of fitted state and of stored parameter.
SAVED = ["default", "paper", "constrained", "simulations", "halves", "mask"]
SAVED += ["nested_mask", "mixed_nsides", "polarised_mask"]


def _arguments(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    for owner in kind.__mro__:
        if owner.__module__.startswith("gilc_sklearn"):
            for member in [*vars(owner), *vars(owner).get("__annotations__", ())]:
                if not member.startswith(("_", "set_")):
                    value = getattr(kind, member, None)
                    found = _arguments(value) if callable(value) else []
                    yield f"{name}.{member}", found


def public_surface():
    """Return each public name and member, with its arguments and their defaults."""
    surface = {}
    for suffix in MODULES:
        module = importlib.import_module(f"gilc_sklearn{suffix}")
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = isinstance(value, type) and issubclass(value, Warning)
            surface[name] = [] if is_warning else _arguments(value)
            if isinstance(value, type):
                surface |= _members(name, value)
    return surface
