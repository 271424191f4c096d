"""The calls whose results are pinned. Each uses only what its release offered."""

import importlib
import inspect

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap
from sklearn.pipeline import Pipeline

from gilc_sklearn import (
    ConstrainedILC,
    Emission,
    Instrument,
    make_gilc,
    make_ilc,
    noise,
    results,
)
from gilc_sklearn.datasets import SimulatedSkies, cib_spectrum, make_sky
from gilc_sklearn.model_selection import SkyScorer, uncertainty

MODULES = ["", ".datasets", ".model_selection", ".noise", ".plotting", ".results"]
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
_FIRST = {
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

_X, _Y, _Z = hp.pix2vec(16, _PIXEL)
_FOOTPRINTS = np.array([_X < 2, _X < 2, _Y < 0.5, _X < 2])
_GRID = enmap.fullsky_geometry(np.radians(3.75))
_ADAPTIVE = {"adaptive": True, "ell_peaks": [0, 32], "narrow_modes": 150}


def _alms(maps):
    return hp.map2alm(maps, 32, iter=3, pol=False)


def _in_car(maps):
    return curvedsky.alm2map(
        _alms(maps), enmap.zeros((len(maps), *_GRID[0]), _GRID[1]), spin=0
    )


def _adaptive(make=make_gilc, **params):
    maps = _sky(fields=params.get("fields", "T")).total
    return make(SURVEY, **_ADAPTIVE | params), maps


def _calibrated():
    survey = Instrument([30, 44, 70, 100, 143, 217], 120, 20, calibration_errors=0.01)
    return _gilc(survey), _sky(survey, nside=32).total * np.c_[[1, 1, 1, 1.01, 0.99, 1]]


def _split():
    maps, difference = _sky().total.astype("f4"), _sky(seed=1).noise.astype("f4")
    return _gilc(splits=(maps + difference, maps - difference)), maps


def _joined(**params):
    maps = _sky().total
    return _gilc(coordinates="C", **params), [maps[0], *_in_car(maps[1:3]), maps[3]]


_SECOND = {
    "adaptive": _adaptive,
    "adaptive_mask": lambda: _adaptive(mask=_CUT),
    "adaptive_polarised": lambda: _adaptive(fields="TEB"),
    "adaptive_cmb": lambda: _adaptive(make_ilc),
    "adaptive_y": lambda: _adaptive(make_ilc, preserve="sz", deproject=("cmb",)),
    "footprints": lambda: (_gilc(mask=_FOOTPRINTS, footprints="each"), _sky().total),
    "adaptive_footprints": lambda: _adaptive(mask=_FOOTPRINTS, footprints="each"),
    "holes": lambda: (_gilc(holes=_X < 0.98), _sky().total),
    "car": lambda: (_gilc(), _in_car(_sky().total)),
    "car_strip": lambda: (_gilc(), _in_car(_sky().total)[:, 4:36]),
    "car_output": lambda: (
        _gilc(output_pixels=enmap.zeros(*_GRID)[5:30, 10:70]),
        _sky().total,
    ),
    "joined": _joined,
    "joined_mask": lambda: _joined(mask=_CUT),
    "footprints_dipole": lambda: (
        make_ilc(
            SURVEY,
            ell_peaks=[0],
            mask=_FOOTPRINTS,
            footprints="each",
            remove_dipole=True,
        ),
        _sky().total,
    ),
    "alms": lambda: (_gilc(), _alms(_sky().total)),
    "rotated": lambda: (_gilc(coordinates="C", rotate_to="G"), _sky().total),
    "calibrated": _calibrated,
    "dipole": lambda: (_gilc(mask=_CUT), _sky().total + 3000 * _X),
    "regions": lambda: (
        _gilc(regions=1 * (_Z > 0) + 2 * _CUT, centre=True),
        _sky().total,
    ),
    "shared": lambda: _polarised("TEB", shared="QU"),
    "splits": _split,
    "n_modes": lambda: (
        _gilc(n_modes=2, deproject=Emission("cmb", residual=0.1)),
        _sky().total,
    ),
}
CASES = {"0.1": _FIRST, "0.2": _SECOND}
# Adaptive, masked or joined fits that have since been improved, each with its truth.
SHIFTED = {
    **dict.fromkeys(
        ("joined_mask", "footprints", "adaptive_footprints"),
        lambda: _sky().foregrounds + _sky().sz,
    ),
    "footprints_dipole": lambda: hp.remove_dipole(_sky().cmb[-1]),
}
# Between them these hold every kind of fitted state and of stored parameter.
SAVED = {
    "0.1": ["default", "paper", "constrained", "simulations", "halves", "mask"],
    "0.2": ["adaptive", "adaptive_y", "footprints", "holes", "car_strip", "car_output"],
}
SAVED["0.1"] += ["nested_mask", "mixed_nsides", "polarised_mask"]
SAVED["0.2"] += ["joined", "alms", "rotated", "calibrated", "dipole", "regions"]
SAVED["0.2"] += ["shared", "splits", "n_modes", "joined_mask", "footprints_dipole"]
# What release 0.2 measured of a fit, and on which of its cases.
MEASURES = {
    "errors": lambda pipeline, maps: uncertainty(pipeline, maps, 2, 0)[PINNED_PIXELS],
    "beam": lambda pipeline, maps: results.output_beam(pipeline),
    "spectra": lambda pipeline, maps: results.power_spectra(
        pipeline, pipeline.transform(maps), bins=8
    )[1],
    "scores": lambda pipeline, maps: np.array(
        [SkyScorer(name)(pipeline, maps) for name in ("noise", "sz")]
    ),
}
MEASURED_CASES = [
    "adaptive",
    "adaptive_mask",
    "adaptive_cmb",
    "calibrated",
    "regions",
    "shared",
    "splits",
]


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
