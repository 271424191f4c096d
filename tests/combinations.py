"""Every feature, and one sky that can be given with any mix of them.

A new argument or form of input gets a value in `FEATURES`, whose first values are the
plain run. The sky is held as a_ℓm, and healpy or pixell draws it in each form.
"""

import random
from functools import cache
from itertools import combinations

import healpy as hp
import numpy as np
from astropy import units
from helpers import ARCMIN, beam
from pixell import curvedsky, enmap

from gilc_sklearn import Instrument, ModeCut, Sky, make_gilc, make_ilc, noise
from gilc_sklearn.datasets import make_sky

FEATURES = {
    "form": ["ring", "nest", "Sky", "car", "alms", "two nsides", "healpix and car"],
    "fields": ["T", "TEB", "EB"],
    "target": ["foregrounds", "cmb", "sz"],
    "method": ["default", "adaptive", "paper", "n_modes", "full"],
    "cut": ["whole", "mask", "bad pixels", "footprints", "holes"],
    "windows": ["moving", "regions", "centre", "shared", "splits", "donut"],
    "bands": ["cosine", "mexican"],
    "balance": ["least variance", "foreground_weight"],
    "noise": [
        "depths",
        "hits",
        "variance",
        "spectra",
        "simulations",
        "halves",
        "atmosphere",
    ],
    "filters": ["unfiltered", "transfers", "ell_ranges", "mode_cuts"],
    "output": ["as input", "coarser", "car patch"],
    "coordinates": ["unrotated", "rotated"],
    "beam": ["own beams", "output_fwhm"],
    "dipole": ["no dipole", "remove_dipole", "solar dipole"],
    "units": ["µK", "mixed units", "quantities"],
    "gains": ["stated gains", "calibration_errors"],
    "call": ["keywords", "set_params", "memory", "n_jobs"],
}
PLAIN = {name: values[0] for name, values in FEATURES.items()}
# Each with words of its message, and of its line in docs/limits.md.
REFUSED = {
    ("adaptive", "splits"): ("too few modes for splits", "`splits` with the adaptive"),
    ("regions", "footprints"): (
        "regions needs footprints",
        "`regions` with `footprints",
    ),
    ("splits", "foreground_weight"): (
        "splits already leave the noise out",
        "`splits` with `foreground_weight`",
    ),
    ("shared", "T"): ("needs polarisation", "`shared` without polarisation"),
}
# There is no way to ask for these.
_MEANINGLESS = [
    (t, m) for t in ("cmb", "sz", "foreground_weight") for m in ("paper", "n_modes")
]
_MEANINGLESS += [
    ("foregrounds", "foreground_weight"),
    ("sz", "TEB"),
    ("sz", "EB"),
    ("alms", "bad pixels"),
    ("EB", "solar dipole"),
]
_MEANINGLESS += [("quantities", form) for form in ("car", "healpix and car")]
_BARRED = {frozenset(pair) for pair in (*REFUSED, *_MEANINGLESS)}
_BARRED |= {frozenset(("shared", "sz"))}  # which has no polarisation

NSIDE, LMAX, FWHM = 32, 32, 200
GHZ, BEAMS = [30, 44, 100, 143, 217, 353], [170, 170, 160, 160, 150, 150]
DEPTHS = np.array([60, 60, 25, 15, 25, 100])
SHOWN = 2  # the channel that is compared, which has the smaller footprint
_GRID = enmap.fullsky_geometry(res=np.pi / 60)
_MK_CMB = units.def_unit("mK_CMB")  # as PySM has it
_FILTERS = {  # of 143 GHz
    "transfers": 1 - 1 / (1 + (np.arange(LMAX + 1) / 5) ** 4),
    "ell_ranges": (10, None),
    "mode_cuts": ModeCut(m=2),
}
_STOKES = {"T": 0, "TEB": slice(3), "EB": slice(1, 3)}


def pairs_of(case):
    return set(map(frozenset, combinations(case.values(), 2)))


def every_pair():
    return {
        frozenset((a, b))
        for first, second in combinations(FEATURES.values(), 2)
        for a in first
        for b in second
    } - _BARRED


def covering_cases(seed=0):
    """Return few cases that hold every pair between them, chosen greedily."""
    rng, todo, cases = random.Random(seed), every_pair(), []

    def candidate():
        chosen = sorted(rng.choice(listed))
        for values in rng.sample(list(FEATURES.values()), len(FEATURES)):
            if not set(values) & set(chosen):
                new = {v: {frozenset((v, c)) for c in chosen} for v in values}
                free = [
                    v for v in rng.sample(values, len(values)) if not new[v] & _BARRED
                ]
                if not free:
                    return candidate()
                chosen.append(max(free, key=lambda v: len(new[v] & todo)))
        return {n: v for n, values in FEATURES.items() for v in values if v in chosen}

    while listed := sorted(todo, key=sorted):
        tried = [candidate() for _ in range(10)]
        cases.append(max(tried, key=lambda case: len(pairs_of(case) & todo)))
        todo -= pairs_of(cases[-1])
    return cases


@cache
def part(name, seed=0):
    """Return a_ℓm as (channel, field, ·), in µK and in the output's coordinates."""
    sky = make_sky(
        Instrument(GHZ, BEAMS, DEPTHS),
        NSIDE,
        lmax=LMAX,
        fields="TEB",
        random_state=seed,
    )
    return np.array([hp.map2alm(iqu, LMAX) for iqu in getattr(sky, name)])


def directions(like):
    """Return the x, y and z of a map's pixels."""
    if hasattr(like, "wcs"):
        dec, ra = np.asarray(like.posmap())
        return np.array(
            [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
        )
    nside = hp.npix2nside(like.shape[-1])
    return np.array(hp.pix2vec(nside, np.arange(like.shape[-1]), bool(like.nest)))


def inner(x, y, z):
    """Well inside every cut, footprint and patch."""
    return (z < -0.5) & (z > -0.9) & (y < 0.2)


class Run:
    def __init__(self, case, folder=None):
        vars(self).update(case)
        self.folder, self.nest = folder, self.form == "nest"
        own = ["uK_CMB"] * 6
        if self.units == "mixed units":
            own = ["K_RJ", "mK_CMB", "uK_CMB", "K_CMB", "uK_RJ", "MJy/sr"]
        self.scales = Instrument(GHZ, BEAMS, units=own).response("cmb")
        errors = 0.002 if self.gains == "calibration_errors" else None
        stated = {}
        if self.filters in _FILTERS:
            stated[self.filters] = [None] * 3 + [_FILTERS[self.filters], None, None]
        self.instrument = Instrument(
            GHZ, BEAMS, DEPTHS * self.scales, own, calibration_errors=errors, **stated
        )
        self.xyz = np.array(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2), self.nest))

    def _drawn(self, alms, like):
        if hasattr(like, "wcs"):
            maps = curvedsky.alm2map(alms, enmap.zeros((3, *like.shape[-2:]), like.wcs))
        else:
            maps = hp.alm2map(alms, like)
            maps = hp.reorder(maps, r2n=True) if self.nest else maps
        return maps[_STOKES[self.fields]]

    def _channel(self, channel, alms):
        rotator = hp.Rotator(coord="CG" if self.coordinates == "rotated" else "CC")
        alms = np.array([rotator.rotate_alm(a) for a in alms * self.scales[channel]])
        if channel == 3 and self.filters == "transfers":
            alms = np.array([hp.almxfl(a, _FILTERS["transfers"]) for a in alms])
        if channel == 3 and self.filters == "mode_cuts":
            alms[:, hp.Alm.getlm(LMAX)[1] < _FILTERS["mode_cuts"].m] = 0
        if self.form == "alms":
            return alms[_STOKES[self.fields]]
        like = NSIDE // 2 if self.form == "two nsides" and channel < 2 else NSIDE
        if self.form == "car" or (self.form == "healpix and car" and channel in (2, 4)):
            like = enmap.zeros(*_GRID)
        maps = self._drawn(alms, like)
        if self.cut == "bad pixels" and channel == 3:
            xyz = directions(maps) if hasattr(maps, "wcs") else self.xyz
            maps[..., np.tensordot(rotator.mat[:, 2], xyz, 1) > 0.7] = np.nan
        return maps

    def given(self, alms):
        """Return a sky in this run's form."""
        maps = [self._channel(channel, each) for channel, each in enumerate(alms)]
        if self.units == "quantities":
            maps = [each / 1000 * _MK_CMB for each in maps]
        return Sky(tuple(maps)) if self.form == "Sky" else maps

    def total(self):
        alms = part("total").copy()
        alms[:, 0, 1] += 6000 * (self.dipole == "solar dipole")
        return alms

    def wanted(self):
        """Return the part of the sky that the output should hold."""
        if self.target == "foregrounds":
            return part("foregrounds") + part("sz")
        return part(self.target)

    def expected(self, alms, output):
        """Return what perfect weights would make of a signal, in these pixels."""
        channel = SHOWN if self.target == "foregrounds" else -1
        ratio = beam(FWHM, LMAX) / beam(BEAMS[channel], LMAX)
        alms = [
            hp.almxfl(a, ratio ** (self.beam == "output_fwhm")) for a in alms[channel]
        ]
        like = output if hasattr(output, "wcs") else hp.npix2nside(output.shape[-1])
        unit = Instrument(GHZ, BEAMS).response("sz")[-1] if self.target == "sz" else 1
        return self._drawn(np.array(alms), like) / unit

    def shown(self, output):
        return output[SHOWN] if self.target == "foregrounds" else output

    def _noise(self):
        levels, n_fields = (DEPTHS * self.scales * ARCMIN) ** 2, len(self.fields)
        levels = np.outer(levels, [1, 2, 2])[:, _STOKES[self.fields], None]
        if self.noise == "hits":
            return noise.White(hits=4 + self.xyz[0])
        if self.noise == "atmosphere":
            return noise.Atmosphere(
                [0, 0, 0, 4, 4, 0],
                correlation=0.5,
                hits=[None] * 3 + [4 + self.xyz[0]] * 3,
            )
        if self.noise == "variance":
            return noise.Variance(levels * np.ones(768) / hp.nside2pixarea(8))
        if self.noise == "spectra":
            return noise.Spectra(
                np.swapaxes(levels, 0, int(n_fields > 1)) * np.ones(LMAX + 1)
            )
        if self.noise == "simulations":
            return noise.Simulations([self.given(part("noise", s)) for s in (1, 2)])
        return noise.HalfDifference(*self._halves()) if self.noise == "halves" else None

    def _halves(self):
        return tuple(self.given(self.total() + s * part("noise", 1)) for s in (1, -1))

    def pipeline(self):
        x, y, z = self.xyz
        seen = [z < 0.3 if channel in (2, 3) else z < 2 for channel in range(6)]
        options = {
            "nest": {"nest": True},
            "adaptive": {"adaptive": True},
            "paper": {"method": "paper"},
            "n_modes": {"n_modes": 4},
            "full": {"threshold": "full"},
            "mask": {"mask": z < 0.7},
            "footprints": {"mask": seen, "footprints": "each"},
            "holes": {"holes": y < 0.99},
            "regions": {"regions": 1 * (x > 0)},
            "centre": {"centre": True},
            "donut": {"donut": True},
            "mexican": {"windows": "mexican"},
            "foreground_weight": {"foreground_weight": 2},
            "shared": {"shared": "QU"},
            "splits": {"splits": self._halves() if self.windows == "splits" else None},
            "coarser": {"output_pixels": 16},
            "car patch": {"output_pixels": enmap.zeros(*_GRID)[3:45, 8:]},
            "rotated": {"coordinates": "G", "rotate_to": "C"},
            "output_fwhm": {"output_fwhm": FWHM},
            "remove_dipole": {"remove_dipole": True},
            "n_jobs": {"n_jobs": 2},
        }
        params = {"fields": self.fields, "noise": self._noise(), "lmax": LMAX}
        params |= {"coordinates": "C", "mask_coordinates": "C", "pixel_windows": False}
        for name in FEATURES:
            params |= options.get(getattr(self, name), {})
        make, first = (
            make_gilc,
            {"memory": self.folder if self.call == "memory" else None},
        )
        if self.target != "foregrounds":
            make, first["preserve"] = make_ilc, self.target
        if self.call != "set_params":
            return make(self.instrument, **first, **params)
        pipeline = make(self.instrument, **first)
        for key in pipeline.get_params():  # one at a time, and `adaptive` first
            if (name := key.split("__")[-1]) in params:
                pipeline.set_params(**{key: params[name]})
        return pipeline
