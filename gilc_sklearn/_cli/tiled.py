"""`gilc run` on a survey that is too large to separate whole."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import joblib

from .._estimators.base import state_of
from .._estimators.union import ComponentUnion
from .._files.atomic import staged_files
from .._runs.jobs import Job
from .._runs.outputs import provenance, write_described
from .._runs.products import PRODUCTS
from .._runs.run_file import RunFile
from .._tiles.keeping import discard
from .._tiles.running import TiledJob
from .._tiles.survey import Survey


@contextmanager
def _on(scheduler: str | None) -> Iterator[None]:
    if scheduler is None:
        yield
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("A scheduler needs Dask. Install dask[distributed].") from None
    with Client(scheduler), joblib.parallel_config(backend="dask"):
        yield


def run_tiled(
    job: Job, spec: RunFile, folder: Path, names: list[str], args: Namespace
) -> None:
    options = spec.tiles or {}
    asked = [key for key in ("errors", "pipeline", *PRODUCTS) if spec.output.get(key)]
    if asked := asked + ["[tensor_ratio]"] * (spec.tensor_ratio is not None):
        raise ValueError(
            f"This survey is separated in tiles, which give only maps. Leave out "
            f"{', '.join(asked)}, or get them from a run on a part of it."
        )
    union = ComponentUnion(job.pipeline, job.components)
    tiled = TiledJob(
        union, Survey.planned(job.sources, job.coordinates), options.get("degrees")
    )
    kept = folder.with_name(f"{folder.name}.tiles")
    print(
        f"Separating {len(tiled.tiles)} tiles. Finished ones wait in {kept}", flush=True
    )
    with _on(scheduler := options.get("scheduler")):
        maps = tiled.run(
            kept, options.get("at_once", -1 if scheduler else 1), not args.quiet
        )
    with staged_files(folder, names, args.overwrite) as stage:
        for name, pipeline in tiled.large.pipelines_.items():
            # The tiles' frame has every band, and so the output's whole beam.
            beam = replace(state_of(pipeline[-1]), frame=tiled.split.frame).beam()
            keywords = provenance(
                pipeline, tiled.coordinates, spec.general.get("title")
            )
            write_described(
                stage / f"{name}.fits", maps[name], pipeline, keywords, beam=beam
            )
    discard(kept)
    if tiled.n_resumed:
        print(f"{tiled.n_resumed} of them came from an earlier run.")
