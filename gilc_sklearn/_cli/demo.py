"""`gilc demo`: a first run on a simulated Planck sky."""

import time
from argparse import Namespace
from functools import partial

import numpy as np

from .._estimators.makers import make_gilc
from .._files.atomic import check_target, staged_files
from .._instrument.instrument import Instrument
from .._pixels import Healpix
from .._tables import format_table
from ..datasets import make_sky
from .report import NO_PICTURES, finished_maps_first, load_plotting, png

_SHOWN = 2  # 70 GHz, where the foregrounds are faintest beside the CMB


def demo(args: Namespace, warnings: list[str]) -> None:
    plotting = None
    with finished_maps_first():
        plotting = load_plotting()
    names = ["errors.txt", *(["maps.png", "ranks.png"] if plotting else [])]
    for name in names:
        check_target(args.output / name, args.overwrite)
    planck, fwhm = Instrument.preset("planck_bluebook"), max(30 * 256 / args.nside, 30)
    print(f"Simulating Planck's nine channels at nside {args.nside}.", flush=True)
    sky = make_sky(planck, args.nside, random_state=args.seed)
    observed = sky.total

    make = partial(
        make_gilc, planck, output_fwhm=fwhm, n_jobs=-1, verbose=not args.quiet
    )
    pipeline, start = make(adaptive=True), time.perf_counter()
    outputs = {"adaptive GNILC": pipeline.fit_transform(observed)}
    print(f"Separated them in {time.perf_counter() - start:.1f} s.\n", flush=True)
    outputs["default GNILC"] = make().fit_transform(observed)
    outputs["CMB subtraction"] = make(threshold="full").fit_transform(observed)

    needlets = pipeline["needlets"]
    truth, smoothed = (
        needlets.inverse_transform(needlets.transform(maps))
        for maps in (sky.foregrounds, observed)
    )
    high = np.abs(np.cos(Healpix(args.nside).angles()[0])) > np.sin(np.radians(20))
    columns = [truth, *(output - truth for output in outputs.values())]
    rms = [np.sqrt(np.mean(maps[:, high] ** 2, axis=1)) for maps in columns]
    rows = [
        [name, *(f"{v:.1f}" for v in row)]
        for name, *row in zip(planck.names, *rms, strict=True)
    ]
    text = (
        f"The foregrounds' rms, and each method's rms error,\n"
        f"in uK_CMB at |b| > 20 deg and {fwhm:g} arcmin\n"
        + format_table(["channel", "foregrounds", *outputs], rows)
    )
    print(text)

    files = {"errors.txt": f"{text}\n".encode()}
    if plotting:
        with finished_maps_first():
            maps = {
                "Input at 70 GHz": smoothed,
                "True foregrounds": truth,
                "Adaptive GNILC": outputs["adaptive GNILC"],
            }
            limits = dict.fromkeys(maps, 200.0)
            maps |= {
                f"Error of {name}": output - truth for name, output in outputs.items()
            }
            figure = plotting.plot_maps(
                {title: values[_SHOWN] for title, values in maps.items()},
                unit="µK",
                limits=dict.fromkeys(maps, 3 * rms[-1][_SHOWN]) | limits,
            )
            files |= {
                "maps.png": png(figure),
                "ranks.png": png(plotting.plot_ranks(pipeline)),
            }
    with staged_files(args.output, files, args.overwrite) as stage:
        for name, content in files.items():
            (stage / name).write_bytes(content)
    print(
        f"\nWrote {', '.join(files)} in {args.output}",
        *[NO_PICTURES] * (not plotting),
        sep="\n",
    )
