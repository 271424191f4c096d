"""Where the time of one run goes, on one thread."""

import cProfile
import pstats

from common import PLANCK, print_hardware, print_header, print_row

from gilc_sklearn import make_gilc
from gilc_sklearn.datasets import make_sky

STAGES = {
    "Checking the input": ("needlet_transform.py", "_plan"),
    "HEALPix analysis": ("analysis.py", "analyse_sky"),
    "Splitting into bands": ("splitting.py", "grids"),
    "Products of channels": ("pooling.py", "cell_products"),
    "Smoothing the cells": ("pooling.py", "_smooth"),
    "Eigenvectors and ranks": ("subspace_rank.py", "fit"),
    "Applying the weights": ("synthesis.py", "_weigh_grids"),
    "Merging the bands": ("synthesis.py", "add_grids"),
    "HEALPix synthesis": ("synthesis.py", "write_maps"),
}

if __name__ == "__main__":
    sky = make_sky(PLANCK, 512, random_state=0).total
    pipeline, profile = make_gilc(PLANCK, output_fwhm=14), cProfile.Profile()
    pipeline.fit_transform(sky)
    profile.runcall(pipeline.fit_transform, sky)
    stats = pstats.Stats(profile)
    print_hardware()
    print_header("Stage", "s", "%")
    rest = stats.total_tt
    for stage, (file, function) in STAGES.items():
        (seconds,) = (
            times[3]
            for (path, _, name), times in stats.stats.items()
            if path.endswith(file) and name == function
        )
        print_row(stage, seconds, round(100 * seconds / stats.total_tt))
        rest -= seconds
    print_row("The rest", rest, round(100 * rest / stats.total_tt))
