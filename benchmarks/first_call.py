"""What a first call costs in a fresh process, imports included, over a warm one."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import PLANCK, print_hardware, print_header, print_row

from gilc_sklearn.datasets import make_sky

JOB = """
import sys, time
start = time.perf_counter()
import numpy as np
from gilc_sklearn import Instrument, make_gilc
sky = np.load(sys.argv[1])
for _ in range(2):
    planck = Instrument.preset("planck_bluebook")
    make_gilc(planck, output_fwhm=30, n_jobs=2).fit_transform(sky)
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sky.npy"
        np.save(path, make_sky(PLANCK, 256, random_state=0).total)
        runs = [
            subprocess.check_output([sys.executable, "-c", JOB, path]).split()
            for _ in range(5)
        ]
    first, warm = np.median(np.array(runs, dtype=float), axis=0)
    print_hardware()
    print_header("first call, s", "warm call, s", "difference, s")
    print_row(first, warm, first - warm)
