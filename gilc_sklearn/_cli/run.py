"""`gilc run` and `gilc apply`: from files to files."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import warn
from .._estimators.pipeline import frame_of, make_gilc, make_ilc
from .._files.atomic import check_target, staged_files
from .._files.fits_file import open_fits
from .._files.read_maps import Source, load_sky, map_in, plan_sky, read_sky
from .._files.write_maps import Heading, check_column_count, write_table
from .._instrument.instrument import Instrument
from .._needlets.fitting import check_fits
from .._parallel import count_threads
from .._pixels import finest
from .._runs.outputs import provenance, write_described, write_sky
from .._runs.run_file import RunFile, read_run_file
from .._runs.run_masks import needlet_options
from .._runs.run_noise import noise_model
from .._saving.archive import load_pipeline, write_pipeline
from .._skies.labels import by_frequency, check_coordinates
from .._typing import Value
from .report import render_report

_RANK_NSIDE = 256  # ranks change only from cell to cell


def _check_room(run: RunFile, sources: list[Source], n_jobs: int) -> None:
    pixels, n_fields = [source.pixels for source in sources], len(sources[0].columns)
    itemsize = 4 if all(source.compact for source in sources) else 8
    usual = finest(pixels).usual_lmax
    lmax = min(run.parameters.get("lmax", usual), 3 * usual // 2)
    check_column_count(len(sources) * n_fields)
    each = run.parameters.get("footprints") == "each"
    threads, masked = count_threads(n_jobs), bool(run.mask)
    check_fits(
        pixels, n_fields, lmax, itemsize, threads, masked or each, each, unread=True
    )


def _is_input(path: Path, inputs: list[object]) -> bool:
    return any(isinstance(other, Path) and path.samefile(other) for other in inputs)


def _check_not_inputs(outputs: list[Path], inputs: list[object]) -> None:
    for output in outputs:
        if output.exists() and _is_input(output, inputs):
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
    tables = [*spec.channels, spec.mask or {}, spec.sources or {}, spec.parameters]
    values = [value for table in tables for value in table.values()]
    inputs = [p for v in values for p in (v if isinstance(v, list) else [v])]
    _check_not_inputs(targets, inputs)
    stale = [
        path
        for name in ("cmb.fits", "pipeline.gilc")
        if name not in names
        and (path := folder / name).is_file()
        and not _is_input(path, inputs)
    ]
    if stale:
        listed = " and ".join(path.name for path in stale)
        fate = (
            "each is renamed to end in .earlier"
            if args.overwrite
            else "is left as it is"
        )
        warn(f"{listed} in {folder} came from another run, and {fate}.")

    instrument, paths = spec.instrument(), spec.each("map")
    sources, coordinates = plan_sky(paths, instrument, **spec.reading_options())
    common = {"n_jobs": spec.general.get("n_jobs", -1), "verbose": not args.quiet}
    _check_room(spec, sources, common["n_jobs"])
    parameters = spec.parameters | needlet_options(
        spec, instrument, sources, coordinates
    )
    noise = noise_model(spec, instrument, sources)
    pipeline = make_gilc(instrument, noise=noise, **common, **parameters)

    sky = load_sky(sources, coordinates)
    coefficients = pipeline[:2].fit_transform(sky)
    if coefficients.frame.mask.is_cut:
        print(f"The mask leaves {pipeline[0].sky_fraction_:.0%} of the sky.")
    foregrounds = pipeline[2:].fit_transform(coefficients)
    adaptive = spec.parameters.get("adaptive", False)
    last = make_ilc(adaptive=adaptive, noise=noise if adaptive else None, **common)
    ilc = Pipeline([*pipeline.steps[:2], last.steps[-1]])
    cmb = ilc[-1].fit_transform(coefficients) if "cmb.fits" in names else None

    title = spec.general.get("title", Path(args.file).stem)
    keywords = provenance(pipeline, None, title)
    report = render_report(title, pipeline, sky, paths, foregrounds, cmb, warnings)
    with staged_files(folder, names, args.overwrite) as stage:
        write_described(stage / "foregrounds.fits", foregrounds, pipeline, keywords)
        _write_ranks(stage / "ranks.fits", pipeline, keywords)
        (stage / "report.html").write_text(report, encoding="utf-8")
        if cmb is not None:
            write_described(stage / "cmb.fits", cmb, ilc, provenance(ilc, None, title))
        if "pipeline.gilc" in names:
            write_pipeline(stage / "pipeline.gilc", pipeline)
    for path in stale if args.overwrite else []:
        path.replace(path.with_name(f"{path.name}.earlier"))
    print(f"Wrote {', '.join(names)} in {folder}")


def _channel_order(args: Namespace, instrument: Instrument) -> list[int]:
    """Return which file serves each channel, by the frequencies that they state."""
    given = list(range(len(args.maps)))
    if len(given) != len(instrument) or args.frequency:
        return given
    labels = []
    for path in args.maps:
        with open_fits(path) as hdus:
            labels.append(map_in(path, hdus).label(0, ""))
    channels = by_frequency(labels, instrument)
    return np.argsort(channels).tolist() if sorted(channels) == given else given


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
    rotates = any(pixels.unrotated is not pixels for pixels in frame.layout.pixels)
    order = _channel_order(args, frame.instrument)

    def in_order(values: list[Value] | None) -> list[Value] | Value | None:
        if values and len(values) == len(order):
            return [values[index] for index in order]
        return values[0] if values and len(values) == 1 else values

    sky = read_sky(
        [args.maps[index] for index in order],
        frame.instrument,
        fields=frame.fields,
        units=in_order(args.unit),
        columns=columns * frame.n_channels
        if columns and len(columns) == 1
        else in_order(columns),
        ordering=in_order(args.ordering),
        pol_convention=args.pol_convention,
        coordinates=args.coordinates or ("each" if rotates else None),
        frequencies=in_order(args.frequency),
        blank=args.blank,
    )
    if not rotates:
        check_coordinates(str(args.maps[0]), sky.coordinates, frame.labels.coordinates)
    for _, step in pipeline.steps:
        step.set_params(n_jobs=args.n_jobs, verbose=not args.quiet)
    output: np.ndarray = pipeline.transform(
        list(map(frame.pixels.from_rings, sky.maps)) if frame.layout.nest else sky
    )
    write_sky(
        args.output,
        output,
        pipeline,
        coordinates=None if rotates else sky.coordinates,
        overwrite=args.overwrite,
    )
    print(f"Wrote {args.output}")
