"""The error of Planck joined with a ground survey, over that of Planck alone.

The ground sees the Simons Observatory's footprint. Needs GILC_DATA.
"""

import argparse
from dataclasses import dataclass, replace

import healpy as hp
import numpy as np
from common import PLANCK, above, print_header, print_row
from joblib import Parallel, delayed
from pixell import curvedsky, enmap
from skies import other_foregrounds, pysm_foregrounds, simons_hits

from gilc_sklearn import Instrument, ModeCut, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import Atmosphere

KINDS = ("make_sky", "PySM", "other")
KNEES = (10, 12, 18, 22, 28, 35)
BINS = (2, 30, 100, 200, 300, 513)


@dataclass(frozen=True)
class Case:
    nside: int = 64
    fwhm: float = 180
    fields: str = "T"
    target: str = "foregrounds"
    telescope: str = "so_sat"
    atmosphere: bool = False
    filters: bool = False
    hits: bool = False
    everywhere: bool = False
    lx: float | None = None  # with any value, the ground's maps are in celestial CAR
    adaptive: bool = True


def filtered(maps, response):
    nside, lmax = hp.get_nside(maps), response.size - 1
    alms = np.atleast_2d(hp.map2alm(maps, lmax, iter=1))
    return hp.alm2map(np.squeeze([hp.almxfl(alm, response) for alm in alms]), nside)


def in_car(maps, nside, lx):
    """Return a map on the footprint's declinations, less its modes at |ℓx| < lx."""
    strip = enmap.zeros(
        *enmap.band_geometry(np.radians([-72, 24]), np.pi / (3 * nside))
    )
    alm = hp.Rotator(coord="GC").rotate_alm(hp.map2alm(maps, 2 * nside, iter=1))
    strip = curvedsky.alm2map(alm, strip)
    return enmap.ifft(enmap.fft(strip) * (np.abs(strip.laxes()[1]) >= lx)).real


def simulate(case, kind, seed):
    """Return the joined instrument, its noise, its maps and the true output."""
    plain, ell = (
        PLANCK + Instrument.preset(case.telescope),
        np.arange(2 * case.nside + 1),
    )
    fields, hits = "T" if case.fields == "T" else "TEB", simons_hits(case.nside)
    sky = make_sky(plain, case.nside, fields=fields, random_state=seed)
    foregrounds = {
        "make_sky": lambda: sky.foregrounds,
        "PySM": lambda: pysm_foregrounds(plain, fields, case.nside),
        "other": lambda: other_foregrounds(plain, case.nside),
    }[kind]()
    # The SZ effect is a foreground unless it is wanted, and outside skies have none.
    foregrounds = foregrounds + sky.sz * (kind == "make_sky" or case.target == "sz")
    both, maps, model = plain, foregrounds + sky.cmb, None
    if case.filters:
        transfers = [ell**4 / (ell**4 + knee**4.0) for knee in KNEES]
        both = replace(plain, transfers=[None] * 9 + transfers)
        maps[9:] = list(map(filtered, maps[9:], transfers))
    if case.atmosphere:
        depth = hits.clip(0.01) if case.hits else None
        model = Atmosphere.preset(
            case.telescope, both, hits=depth, filtered=case.filters
        )
    maps += make_sky(
        both, case.nside, fields=fields, noise=model, random_state=seed
    ).noise * (np.arange(15) > 8).reshape(-1, *[1] * (maps.ndim - 1))
    maps[:9] += sky.noise[:9]
    wanted = {"foregrounds": foregrounds[:6], "cmb": sky.cmb[5:6]}
    wanted["sz"] = sky.sz[4:5] / plain.response("sz")[4]
    widths = {
        "foregrounds": plain.beams[:6],
        "cmb": plain.beams[5:6],
        "sz": plain.beams[4:5],
    }
    beams = [
        hp.gauss_beam(np.radians(w / 60), ell[-1])
        for w in (case.fwhm, *widths[case.target])
    ]
    truth = np.array(
        [
            filtered(m, beams[0] / b)
            for m, b in zip(wanted[case.target], beams[1:], strict=True)
        ]
    )
    stokes = np.s_[:] if case.fields == "T" else np.s_[:, 1:]
    return both, model, maps[stokes], truth[stokes]


def errors(case, kind, seed):
    """Return (alone or joined, measure, channel): inside, outside, and by ℓ."""
    both, model, maps, truth = simulate(case, kind, seed)
    seen, options = simons_hits(case.nside) > 0, {"fields": case.fields}
    options |= {"adaptive": case.adaptive, "output_fwhm": case.fwhm}
    make = make_gilc
    if case.target != "foregrounds":
        make, options["preserve"] = make_ilc, case.target
    alone = make(PLANCK, **options).fit_transform(maps[:9])
    maps, options["mask"] = list(maps), [None] * 9 + [seen | case.everywhere] * 6
    if case.lx is not None:
        maps[9:] = [in_car(each, case.nside, case.lx) for each in maps[9:]]
        both = replace(both, mode_cuts=[None] * 9 + [ModeCut(lx=case.lx)] * 6)
        options |= {"coordinates": list("G" * 9 + "C" * 6), "rotate_to": "G"}
        options |= {
            "mask_coordinates": "G",
            "output_pixels": case.nside,
            "pixel_windows": False,
        }
    joined = make(both, noise=model, footprints="each", **options).fit_transform(maps)
    found = []
    for output in (alone, joined):
        error = (output[:6] if make is make_gilc else output[None]) - truth
        error = np.asarray(error).reshape(len(error), -1, seen.size)
        inside, outside = error[..., seen], error[..., ~seen & above(20, case.nside)]
        rows = [
            (inside**2).mean(axis=(1, 2)),
            inside.var(axis=2).mean(axis=1),
            (outside**2).mean(axis=(1, 2)),
        ]
        spectra = np.array(
            [hp.anafast(each[0] * seen, lmax=2 * case.nside, iter=0) for each in error]
        )
        counts = 2 * np.arange(spectra.shape[1]) + 1
        edges = [edge for edge in BINS[:-1] if edge < counts.size]
        found.append([*rows, *np.add.reduceat(spectra * counts, edges, axis=1).T])
    return found


def ratios(case, n_seeds):
    """Return (kind of sky, measure): over all skies, a geometric mean of channels."""
    kinds = KINDS if case.fields == "T" else KINDS[:2]
    runs = [
        delayed(errors)(case, kind, seed) for kind in kinds for seed in range(n_seeds)
    ]
    found = np.array(Parallel(-1)(runs))
    pooled = found.reshape(len(kinds), n_seeds, *found.shape[1:]).mean(axis=1)
    return np.exp(np.log(pooled[:, 1] / pooled[:, 0]).mean(axis=-1) / 2)


REAL = {"atmosphere": True, "filters": True}
FINE = {"nside": 256, "fwhm": 30}
TABLES = {
    "foregrounds": {
        "White noise": Case(),
        "Atmosphere and filters": Case(**REAL),
        "The same with its hit map": Case(**REAL, hits=True),
        "Atmosphere, on the whole sky": Case(atmosphere=True, everywhere=True),
        "Default method, white noise": Case(adaptive=False),
    },
    "others": {
        "CMB": Case(**REAL, target="cmb"),
        "y": Case(**REAL, target="sz"),
        "Foregrounds in Q and U": Case(**REAL, fields="EB"),
        "CMB in Q and U": Case(**REAL, fields="EB", target="cmb"),
    },
    "fine": {"Atmosphere and filters": Case(**REAL, **FINE)},
    "stripes": {
        f"Large telescope, lx = {lx}": Case(**REAL, **FINE, telescope="so_lat", lx=lx)
        for lx in (0, 90)
    },
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--seeds", type=int, default=6, help="for each kind of sky")
    arguments = parser.parse_args()
    print("Each cell has", ", ".join(KINDS))
    print_header(
        "Ground",
        "Inside",
        "About its mean",
        "Outside",
        *(f"From ℓ = {b}" for b in BINS[:-1]),
    )
    for name, case in TABLES[arguments.table].items():
        cells = ratios(case, arguments.seeds).T
        print_row(name, *(", ".join(f"{r:.2f}" for r in cell) for cell in cells))
