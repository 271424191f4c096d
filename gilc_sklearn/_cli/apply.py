"""`gilc apply`: saved weights on other maps."""

from argparse import Namespace
from pathlib import Path
from typing import cast

import numpy as np
from sklearn.pipeline import Pipeline

from .._estimators.pipeline import frame_of
from .._files.atomic import check_target, staged_files
from .._files.find_maps import map_in
from .._files.fits_file import open_fits
from .._files.map_parts import StokesFiles
from .._files.read_maps import Source, load_sky, plan_sky
from .._instrument.instrument import Instrument
from .._needlets.frame import Frame
from .._runs.outputs import provenance, write_described, write_sky
from .._runs.run_file import check_not_inputs
from .._saving.archive import load_pipeline
from .._skies.labels import by_frequency, check_coordinates
from .._typing import Value


def _channel_order(
    args: Namespace, paths: list[Path], instrument: Instrument
) -> list[int]:
    """Return which file serves each channel, by the frequencies that they state."""
    given = list(range(len(paths)))
    if len(given) != len(instrument) or args.frequency:
        return given
    labels = []
    for path in paths:
        with open_fits(path) as hdus:
            labels.append(map_in(path, hdus).label(0, ""))
    channels = by_frequency(labels, instrument)
    return np.argsort(channels).tolist() if sorted(channels) == given else given


def _plan(
    args: Namespace, paths: list[Path], frame: Frame
) -> tuple[list[Source], str | None]:
    if frame.instrument is None:
        raise ValueError(
            f"{args.pipeline} has no Instrument to say what units its maps are in. "
            "Apply it in Python, with load_pipeline."
        )
    columns = args.column and [
        tuple(int(name) if name.isdigit() else name for name in entry.split(","))
        for entry in args.column
    ]
    n_stokes = len(frame.fields)
    if n_stokes > 1 and len(paths) == n_stokes * frame.n_channels:
        # A file for each Stokes map, channel after channel.
        groups = (paths[n : n + n_stokes] for n in range(0, len(paths), n_stokes))
        paths = [cast(Path, StokesFiles(tuple(group))) for group in groups]
    order = _channel_order(args, paths, frame.instrument)

    def in_order(values: list[Value] | None) -> list[Value] | Value | None:
        if values and len(values) == len(order):
            return [values[index] for index in order]
        return values[0] if values and len(values) == 1 else values

    sources, coordinates = plan_sky(
        [paths[index] for index in order],
        frame.instrument,
        fields=frame.fields,
        units=in_order(args.unit),
        columns=columns * frame.n_channels
        if columns and len(columns) == 1
        else in_order(columns),
        ordering=in_order(args.ordering),
        pol_convention=args.pol_convention,
        coordinates=args.coordinates or ("each" if frame.placement.rotates else None),
        frequencies=in_order(args.frequency),
        blank=args.blank,
    )
    if not frame.placement.rotates:
        check_coordinates(str(paths[0]), coordinates, frame.labels.coordinates)
    return sources, coordinates


def _output(
    pipeline: Pipeline, plan: tuple[list[Source], str | None]
) -> tuple[np.ndarray, str | None]:
    frame, sky = frame_of(pipeline), load_sky(*plan)
    return pipeline.transform(sky), None if frame.placement.rotates else sky.coordinates


def _names(args: Namespace) -> list[str]:
    """Return each sky's output, named after its first file."""
    if args.each < 1 or len(args.maps) % args.each:
        raise ValueError(
            f"{len(args.maps)} files do not make skies of {args.each} each."
        )
    names = [path.name for path in args.maps[:: args.each]]
    if len(set(names)) < len(names):
        return [f"{number}_{name}" for number, name in enumerate(names)]
    return names


def apply(args: Namespace, warnings: list[str]) -> None:
    many = args.each is not None
    targets = [args.output / name for name in _names(args)] if many else [args.output]
    targets = [check_target(path, args.overwrite) for path in targets]
    check_not_inputs(targets, [args.pipeline, *args.maps])
    pipeline, size = load_pipeline(args.pipeline), args.each or len(args.maps)
    frame = frame_of(pipeline)
    if many and size not in (1, frame.n_channels, frame.n_channels * len(frame.fields)):
        raise ValueError(
            f"--each counts the files of one sky. For this pipeline that is 1, or one "
            f"for each of its {frame.n_channels} channels, not {size}."
        )
    for _, step in pipeline.steps:
        step.set_params(n_jobs=args.n_jobs, verbose=not args.quiet)
    plans = [
        _plan(args, args.maps[first : first + size], frame)
        for first in range(0, len(args.maps), size)
    ]
    if many:
        with staged_files(args.output, _names(args), args.overwrite) as stage:
            for name, first, plan in zip(
                _names(args), args.maps[::size], plans, strict=True
            ):
                try:
                    maps, system = _output(pipeline, plan)
                except ValueError as error:
                    raise ValueError(f"In the sky of {first}: {error}") from error
                write_described(
                    stage / name, maps, pipeline, provenance(pipeline, system)
                )
    else:
        maps, system = _output(pipeline, plans[0])
        write_sky(
            args.output, maps, pipeline, coordinates=system, overwrite=args.overwrite
        )
    print(f"Wrote {args.output}")
