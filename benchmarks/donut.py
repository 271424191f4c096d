"""What a donut window spares of the CMB, and what several components cost together."""

import healpy as hp
import numpy as np
from common import PLANCK, median_times, print_header, print_row

from gilc_sklearn import ComponentUnion, make_gilc, make_ilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.results import output_alms

NSIDE, N_SKIES, SCALES = 128, 4, slice(100, 250)


def spectra(sky, **options):
    """Return the power of the output with the CMB, of the CMB and of the error."""
    pipeline = make_ilc(PLANCK, n_jobs=-1, **options).fit(sky.total)
    found, true = (output_alms(pipeline, maps) for maps in (sky.total, sky.cmb))
    pairs = (found, true), (true, true), (found - true, found - true)
    return [hp.alm2cl(*pair)[SCALES] @ np.arange(2 * NSIDE)[SCALES] for pair in pairs]


def main():
    skies = [make_sky(PLANCK, NSIDE, random_state=seed) for seed in range(N_SKIES)]
    print_header(
        "ilc_bias", "donut", "CMB power lost, %", "Error power, % of the CMB's"
    )
    for bias in (0.01, 0.07):
        for donut in (False, True):
            rows = [spectra(sky, ilc_bias=bias, donut=donut) for sky in skies]
            cross, auto, error = np.sum(rows, axis=0)
            print_row(bias, donut, 200 * (1 - cross / auto), 100 * error / auto)
    maps = make_sky(PLANCK, 256, random_state=0, dtype=np.float32).total
    print_header("Method", "Foregrounds, s", "With the CMB and y, s")
    for adaptive in (False, True):
        alone = make_gilc(PLANCK, adaptive=adaptive, n_jobs=-1)
        union = ComponentUnion(
            alone, {"cmb": {"preserve": "cmb"}, "y": {"preserve": "sz"}}
        )
        jobs = [lambda job=job: job.fit_transform(maps) for job in (alone, union)]
        print_row("Adaptive" if adaptive else "Default", *median_times(jobs, 3))


if __name__ == "__main__":
    main()
