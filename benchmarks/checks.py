"""Self-calibration and the self-check: what they catch, and what they leave alone."""

import argparse
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
from common import (
    PLANCK,
    above,
    geometric_mean,
    pooled,
    print_header,
    print_row,
    rebeam,
    rms,
)
from skies import DATA, pysm_sky

from gilc_sklearn import GILCWarning, Instrument, make_gilc, make_ilc, read_sky
from gilc_sklearn._runs.run_file import read_run_file
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import White


def warnings_of(pipeline, sky):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", GILCWarning)
        warnings.filterwarnings("ignore", "These channels cannot reach")
        pipeline.fit(sky)
    return [str(warning.message) for warning in seen]


def calibration():
    """Errors over those of a perfect instrument: nside 128, 60′, eight draws."""
    high, errors = above(20, 128), {}
    told = replace(PLANCK, calibration_errors=0.01)
    warnings.simplefilter("ignore", GILCWarning)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        gains = 1 + 0.01 * rng.normal(size=(9, 1))
        widths = 1 + 0.02 * rng.choice([-1, 1], 9)
        for beams in (1, widths):
            true = replace(PLANCK, beams=np.multiply(PLANCK.beams, beams))
            sky = make_sky(true, 128, random_state=seed)
            truth = rebeam(sky.foregrounds, true.beams, 60)
            cmb = rebeam(sky.cmb[3:4], true.beams[3:4], 60)
            cases = {"Beams off by 2%": (told, 1), "Both": (told, gains)}
            if beams is not widths:
                cases = {
                    "": (PLANCK, 1),
                    "Perfect": (told, 1),
                    "Gains off by 1%, not told": (PLANCK, gains),
                    "Gains off by 1%": (told, gains),
                }
            for name, (instrument, factor) in cases.items():
                needlets = make_gilc(instrument, output_fwhm=60, n_jobs=-1)[0]
                split = needlets.fit_transform(
                    factor * (sky.total - sky.noise) + sky.noise
                )
                row = [
                    geometric_mean(
                        rms(p[1:].fit_transform(split) - factor * truth, high)
                    )
                    for p in (
                        make_gilc(instrument, adaptive=on) for on in (False, True)
                    )
                ]
                row += list(rms(make_ilc()[1:].fit_transform(split) - cmb, high))
                errors.setdefault(name, []).append(row)
    perfect = pooled(errors.pop(""))
    print_header("Instrument", "Default", "Adaptive", "ILC of the CMB")
    for name, rows in errors.items():
        print_row(name, *pooled(rows) / perfect)


def alarms():
    """Count the warnings on sound skies."""
    presets = ["planck_bluebook", "wmap", "litebird", "so_sat", "so_lat"]
    count = raised = 0
    for seed, (name, fields, cut) in enumerate(
        itertools.product(presets, ["T", "T", "TEB", "EB"], [None, "plane", "cap"])
    ):
        instrument, nside = Instrument.preset(name), [32, 64, 128, 64][seed % 4]
        height = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
        mask = {None: None, "plane": above(20, nside), "cap": height > 0.7}[cut]
        sky = make_sky(instrument, nside, fields=fields, random_state=seed).total
        if nside == 64 and seed % 8 == 1:
            sky, _ = pysm_sky(instrument, seed, fields)
        for make, adaptive in ((make_gilc, False), (make_ilc, True)):
            pipeline = make(
                instrument, fields=fields, mask=mask, adaptive=adaptive, n_jobs=-1
            )
            for message in warnings_of(pipeline, sky):
                print(name, fields, cut, nside, adaptive, message)
                raised += 1
            count += 1
    print(f"{raised} warnings in {count} fits of {seed + 1} skies")


def faults():
    """Print what the check says of one fault at a time, at nside 128."""
    sky = make_sky(PLANCK, 128, random_state=0).total
    turn = hp.Rotator(coord="GC").rotate_map_pixel
    changes = {
        "a gain of 1.003": lambda m: 1.003 * m,
        "a gain of 1.01": lambda m: 1.01 * m,
        "a gain of 1.3": lambda m: 1.3 * m,
        "nK for µK": lambda m: 1e3 * m,
        "smoothed by 10′": lambda m: hp.smoothing(m, np.radians(10 / 60), lmax=256),
        "NESTED": lambda m: hp.reorder(m, r2n=True),
        "celestial": turn,
    }
    for (name, change), channel in itertools.product(changes.items(), (0, 3, 6, 8)):
        maps = sky.copy()
        maps[channel] = change(maps[channel])
        print(PLANCK.names[channel], name, warnings_of(make_gilc(PLANCK), maps))
    for first, second in ((0, 1), (2, 3), (4, 5), (6, 7)):
        maps = sky.copy()
        maps[[first, second]] = sky[[second, first]]
        print("swapped", first, second, warnings_of(make_gilc(PLANCK), maps))
    print("all gains 0.8", warnings_of(make_gilc(PLANCK), 0.8 * sky))


def real():
    """The seven real maps: Q, V and W against (map − SMICA), in µK."""
    run = read_run_file(Path(__file__).parents[1] / "examples/wmap_planck.toml")
    stated, high = run.instrument(), above(20, 128)
    sky = np.array(read_sky(run.each("map"), stated, **run.reading_options()), float)
    smica = 1e6 * hp.read_map(DATA / "planck2015/CMB_I_SMICA_128_R2.00.fits")
    reference = rebeam(sky[2:5], [60] * 3, 60) - rebeam([smica.astype(float)], [5], 60)
    told = replace(stated, calibration_errors=0.01)
    del run.parameters["adaptive"]
    params = run.parameters | {
        "noise": White(smoothed=run.each("smoothed_noise", False))
    }
    directions = hp.pix2vec(128, np.arange(sky.shape[1]))
    dipole = 3366.6 * hp.ang2vec(264, 48.25, lonlat=True) @ directions
    moving = sky + np.outer(stated.response("cmb"), dipole)

    def distance(pipeline, maps, gains=1):
        errors = (pipeline.fit_transform(gains * maps) / gains)[2:5] - reference
        return [
            hp.remove_dipole(np.where(high, e, hp.UNSEEN))[high].std() for e in errors
        ]

    for adaptive in (False, True):
        plain, tuned = (
            make_gilc(i, adaptive=adaptive, **params) for i in (stated, told)
        )
        print_header("adaptive" if adaptive else "default", "Q", "V", "W")
        print_row("As stated", *distance(plain, sky))
        print_row("Self-calibrated", *distance(tuned, sky))
        responses = tuned[0].responses_
        draws = 1 + 0.01 * np.random.default_rng(0).normal(size=(8, 7, 1))
        spoilt = np.array([distance(tuned, moving, gains) for gains in draws])
        print_row("1% errors and the dipole", *pooled(spoilt))
        print_row("Its worst draw of 8", *spoilt.max(axis=0))
    print("Responses:", *stated.names, "\n", responses.round(4))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (calibration, alarms, faults, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
