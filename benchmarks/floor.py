"""The whole job against its bare transforms, on one thread and on two."""

import argparse

from common import (
    OUTPUT_FWHM,
    PLANCK,
    bare_transforms,
    median_times,
    print_hardware,
    print_header,
    print_row,
)

from gilc_sklearn import make_gilc
from gilc_sklearn.datasets import make_sky


def measure(nside, repeats):
    sky = make_sky(PLANCK, nside, random_state=0).total
    one, two = (
        make_gilc(PLANCK, output_fwhm=OUTPUT_FWHM[nside], n_jobs=n) for n in (1, 2)
    )
    needlets = two.fit(sky)["needlets"]
    jobs = [
        lambda: one.fit_transform(sky),
        lambda: two.fit_transform(sky),
        lambda: bare_transforms(sky, needlets, 1),
        lambda: bare_transforms(sky, needlets, 2),
    ]
    serial, parallel, bare_serial, bare = median_times(jobs, repeats)
    print_row(
        nside,
        serial,
        parallel,
        serial / parallel,
        bare,
        bare_serial / bare,
        parallel / bare,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--repeats", type=int, default=15)
    args = parser.parse_args()
    print_hardware()
    print_header(
        "nside",
        "1 thread, s",
        "2 threads, s",
        "gain",
        "bare on 2, s",
        "gain of bare",
        "job / bare",
    )
    for nside in args.nside:
        measure(nside, args.repeats)
