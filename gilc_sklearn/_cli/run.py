"""`gilc run`: from a run file to a folder of results."""

from argparse import Namespace
from pathlib import Path

from .._checks import check_integer, warn
from .._estimators.pipeline import frame_of
from .._estimators.union import ComponentUnion
from .._files.atomic import check_target, staged_files
from .._runs.jobs import Job, prepare
from .._runs.outputs import provenance, write_described
from .._runs.products import PRODUCTS, write_confidence, write_errors, write_ranks
from .._runs.run_file import RunFile, is_input, read_run_file
from .._runs.run_ratio import RatioJob, summary, write_ratio
from .._saving.archive import write_pipeline
from ..model_selection import error_maps
from .report import Results, render_report
from .summaries import percent
from .tiled import run_tiled

_B_MODES = "b_mode_cmb"
_OPTIONAL = (
    f"{_B_MODES}.fits",
    f"{_B_MODES}_error.fits",
    "tensor_ratio.json",
    "cmb.fits",
    "pipeline.gilc",
    "foregrounds_error.fits",
    "cmb_error.fits",
    "cmb_confidence.fits",
    f"{_B_MODES}_confidence.fits",
    *(f"{name}.fits" for name in PRODUCTS),
)


def _names(spec: RunFile) -> list[str]:
    names = ["foregrounds.fits", "ranks.fits", "report.html"]
    others = [*spec.components, *[_B_MODES] * (spec.tensor_ratio is not None)]
    names += [f"{name}.fits" for name in others]
    names += ["tensor_ratio.json"] * (spec.tensor_ratio is not None)
    names += [f"{name}_confidence.fits" for name in ("foregrounds", *others)]
    if spec.output.get("errors"):
        names += [f"{name}_error.fits" for name in ("foregrounds", *others)]
    names += [f"{name}.fits" for name in PRODUCTS if spec.output.get(name)]
    names += ["pipeline.gilc"] * spec.output.get("pipeline", False)
    if len({name.lower() for name in names}) < len(names):
        raise ValueError(
            f"Two outputs of {', '.join(names)} clash. Rename the component."
        )
    return names


def _stale(
    folder: Path, names: list[str], spec: RunFile, overwrite: bool
) -> list[Path]:
    """Warn of an earlier run's files that this one will not replace."""
    others = {
        *_OPTIONAL,
        *_names(spec),
        *(f"{name}_error.fits" for name in spec.components),
    }
    paths = [folder / name for name in sorted(others - set(names))]
    stale = [p for p in paths if p.is_file() and not is_input(p, spec.inputs())]
    if stale:
        listed = ", ".join(path.name for path in stale)
        fate = "each is renamed to end in .earlier" if overwrite else "is left as it is"
        warn(f"{listed} in {folder} came from another run, and {fate}.")
    return stale


def run(args: Namespace, warnings: list[str]) -> None:
    spec = read_run_file(args.file)
    if args.errors is not None:
        spec.output["errors"] = check_integer("--errors", args.errors, 0)
    folder, names = args.output or spec.output["folder"], _names(spec)
    spec.check_not_inputs(
        [check_target(folder / n, args.overwrite) for n in names], args.file
    )
    job = prepare(spec, not args.quiet, may_tile=True)
    if job.is_tiled:
        names = [f"{name}.fits" for name in ("foregrounds", *job.components)]
    stale = _stale(folder, names, spec, args.overwrite)
    if job.is_tiled:
        run_tiled(job, spec, folder, names, args)
    else:
        _run_whole(job, spec, folder, names, args, warnings)
    for path in stale if args.overwrite else []:
        path.replace(path.with_name(f"{path.name}.earlier"))
    print(f"Wrote {', '.join(names)} in {folder}")


def _run_whole(
    job: Job,
    spec: RunFile,
    folder: Path,
    names: list[str],
    args: Namespace,
    warnings: list[str],
) -> None:
    sky, ratio_job, ratio = job.sky, None, None
    if spec.tensor_ratio is not None:
        ratio_job = RatioJob.beside(job.pipeline, sky, spec.tensor_ratio)
    union = ComponentUnion(job.pipeline, job.components)
    maps = union.fit_transform(sky)
    makers = dict(union.pipelines_)
    pipeline = makers["foregrounds"]
    if frame_of(pipeline).mask.is_cut:
        print(f"The mask leaves {percent(pipeline[0].sky_fraction_)} of the sky.")
    if ratio_job:
        maps[_B_MODES], ratio = ratio_job.run(sky)
        makers[_B_MODES] = ratio_job.pipeline
        print(summary(ratio))
    errors = {}
    for name, maker in makers.items() if spec.output.get("errors") else ():
        if not args.quiet:
            count = spec.output["errors"]
            print(f"Fitting {count} times more, for the error of {name}", flush=True)
        errors[name] = error_maps(maker, sky, spec.output["errors"], 0)

    title = spec.general.get("title", Path(args.file).stem)
    results = Results(makers, sky, maps, errors, ratio)
    report = render_report(title, results, spec, args.file, warnings)
    with staged_files(folder, names, args.overwrite) as stage:
        for name, maker in makers.items():
            keywords = provenance(maker, None, title)
            write_described(stage / f"{name}.fits", maps[name], maker, keywords)
            write_confidence(stage / f"{name}_confidence.fits", maker, keywords)
            if name in errors:
                cards = keywords | {"NDRAWS": spec.output["errors"]}
                write_errors(stage / f"{name}_error.fits", errors[name], maker, cards)
        keywords = provenance(pipeline, None, title)
        write_ranks(stage / "ranks.fits", pipeline, keywords)
        for name, write in PRODUCTS.items():
            if spec.output.get(name):
                write(stage / f"{name}.fits", pipeline, sky, keywords)
        if ratio:
            write_ratio(stage / "tensor_ratio.json", ratio)
        (stage / "report.html").write_text(report, "utf-8", "backslashreplace")
        if "pipeline.gilc" in names:
            write_pipeline(stage / "pipeline.gilc", pipeline)
