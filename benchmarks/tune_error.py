"""Search for the lowest error at |b| > 20°, on skies versus_broom.py never sees."""

import numpy as np
from common import OUTPUT_FWHM, PLANCK, above, print_header, print_row, rebeam, rms
from sklearn.model_selection import ParameterGrid

from gilc_sklearn import make_gilc
from gilc_sklearn.datasets import make_sky

NSIDE = 256
GRID = {
    "weighting": ["auto", "cmb"],
    "gain": ["unit", "wiener"],
    "ilc_bias": [0.005, 0.01, 0.02],
    "threshold": ["aic", 7, 12],
}

if __name__ == "__main__":
    fwhm, candidates, errors = OUTPUT_FWHM[NSIDE], list(ParameterGrid(GRID)), []
    for seed in (100, 101, 102):
        sky = make_sky(PLANCK, NSIDE, random_state=seed)
        truth = rebeam(sky.foregrounds, PLANCK.beams, fwhm)
        pipelines = (
            make_gilc(PLANCK, output_fwhm=fwhm, n_jobs=-1, **c) for c in candidates
        )
        errors.append(
            [
                rms(p.fit_transform(sky.total) - truth, above(20, NSIDE))
                for p in pipelines
            ]
        )
    means = np.exp(np.log(errors)[..., :6].mean(axis=(0, 2)))
    print_header(*GRID, "geometric mean over 30 to 217 GHz, µK")
    for index in np.argsort(means):
        print_row(*(candidates[index][name] for name in GRID), means[index])
