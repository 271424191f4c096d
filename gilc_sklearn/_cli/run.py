"""`gilc run` and `gilc apply`: from files to files."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.pipeline import frame_of, make_gilc, make_ilc
from .._files.atomic import check_target, staged_files
from .._files.read_maps import Source, load_sky, plan_sky, read_mask, read_sky
from .._files.write_maps import Heading, check_column_count, write_table
from .._needlets.fitting import check_fits
from .._parallel import count_threads
from .._pixels import finest
from .._runs.outputs import provenance, write_described, write_sky
from .._runs.run_file import RunFile, read_run_file
from .._runs.run_noise import noise_model
from .._saving.archive import load_pipeline, write_pipeline
from .report import render_report

_RANK_NSIDE = 256  # ranks change only from cell to cell


def _check_room(run: RunFile, sources: list[Source], n_jobs: int) -> None:
    pixels, n_fields = [source.pixels for source in sources], len(sources[0].columns)
    itemsize = 4 if all(source.compact for source in sources) else 8
    usual = finest(pixels).usual_lmax
    lmax = min(run.parameters.get("lmax", usual), 3 * usual // 2)
    check_column_count(len(sources) * n_fields)
    threads, masked = count_threads(n_jobs), bool(run.mask)
    check_fits(pixels, n_fields, lmax, itemsize, threads, masked, unread=True)


def _check_not_inputs(outputs: list[Path], inputs: list[object]) -> None:
    for output in outputs:
        if output.exists() and any(
            isinstance(p, Path) and output.samefile(p) for p in inputs
        ):
            raise ValueError(
                f"{output} is an input, and is never replaced. Write elsewhere."
            )


def _write_ranks(path: Path, pipeline: Pipeline, keywords: dict[str, object]) -> None:
    frame = frame_of(pipeline)
    ranks = pipeline["rank"].rank_maps(min(pipeline["needlets"].nside_, _RANK_NSIDE))
    headings = [
        Heading(f"{field} {frame.bands.describe(band)}".replace("ℓ = ", "ell "))
        for field in frame.fields
        for band in range(len(frame.bands))
    ]
    write_table(path, headings, ranks.reshape(len(headings), -1), False, keywords)


def run(args: Namespace, warnings: list[str]) -> None:
    spec = read_run_file(args.file)
    folder = args.output or spec.output["folder"]
    names = ["foregrounds.fits", "ranks.fits", "report.html"]
    names += ["cmb.fits"] * spec.output.get("cmb", False)
    names += ["pipeline.gilc"] * spec.output.get("pipeline", False)
    targets = [check_target(folder / name, args.overwrite) for name in names]
    values = [v for table in [*spec.channels, spec.mask or {}] for v in table.values()]
    _check_not_inputs(
        targets, [p for v in values for p in (v if isinstance(v, list) else [v])]
    )

    instrument, paths = spec.instrument(), spec.each("map")
    sources, coordinates = plan_sky(paths, instrument, **spec.reading_options())
    common = {"n_jobs": spec.general.get("n_jobs", -1), "verbose": not args.quiet}
    _check_room(spec, sources, common["n_jobs"])
    mask = None
    if spec.mask is not None:
        mask = read_mask(
            spec.mask["map"], **{k: v for k, v in spec.mask.items() if k != "map"}
        )
    noise = noise_model(spec, instrument, sources)
    pipeline = make_gilc(
        instrument, mask=mask, noise=noise, **common, **spec.parameters
    )

    sky = load_sky(sources, coordinates)
    coefficients = pipeline[:2].fit_transform(sky)
    foregrounds = pipeline[2:].fit_transform(coefficients)
    adaptive = spec.parameters.get("adaptive", False)
    last = make_ilc(adaptive=adaptive, noise=noise if adaptive else None, **common)
    ilc = Pipeline([*pipeline.steps[:2], last.steps[-1]])
    cmb = ilc[-1].fit_transform(coefficients) if "cmb.fits" in names else None

    title = spec.general.get("title", Path(args.file).stem)
    keywords = provenance(pipeline, coordinates, title)
    report = render_report(title, pipeline, sky, paths, foregrounds, cmb, warnings)
    with staged_files(folder, names, args.overwrite) as stage:
        write_described(stage / "foregrounds.fits", foregrounds, pipeline, keywords)
        _write_ranks(stage / "ranks.fits", pipeline, keywords)
        (stage / "report.html").write_text(report, encoding="utf-8")
        if cmb is not None:
            write_described(
                stage / "cmb.fits", cmb, ilc, provenance(ilc, coordinates, title)
            )
        if "pipeline.gilc" in names:
            write_pipeline(stage / "pipeline.gilc", pipeline)
    print(f"Wrote {', '.join(names)} in {folder}")


def _one_or_each(values: list[str] | None) -> str | list[str] | None:
    return values[0] if values and len(values) == 1 else values


def apply(args: Namespace, warnings: list[str]) -> None:
    _check_not_inputs(
        [check_target(args.output, args.overwrite)], [args.pipeline, *args.maps]
    )
    pipeline = load_pipeline(args.pipeline)
    frame = frame_of(pipeline)
    if frame.instrument is None:
        raise ValueError(
            f"{args.pipeline} has no Instrument to say what units its maps are in. "
            "Apply it in Python, with load_pipeline."
        )
    columns = args.column and [
        tuple(int(name) if name.isdigit() else name for name in entry.split(","))
        for entry in args.column
    ]
    sky = read_sky(
        args.maps,
        frame.instrument,
        fields=frame.fields,
        units=_one_or_each(args.unit),
        columns=columns * frame.n_channels
        if columns and len(columns) == 1
        else columns,
        ordering=_one_or_each(args.ordering),
        pol_convention=args.pol_convention,
        coordinates=args.coordinates,
    )
    for _, step in pipeline.steps:
        step.set_params(n_jobs=args.n_jobs, verbose=not args.quiet)
    output: np.ndarray = pipeline.transform(
        list(map(frame.pixels.from_rings, sky.maps)) if frame.layout.nest else sky
    )
    write_sky(
        args.output,
        output,
        pipeline,
        coordinates=sky.coordinates,
        overwrite=args.overwrite,
    )
    print(f"Wrote {args.output}")
