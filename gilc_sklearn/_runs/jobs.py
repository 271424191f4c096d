"""From a run file to its pipelines and its sky."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sklearn.pipeline import Pipeline

from .._estimators.makers import make_gilc
from .._files.read_maps import Source, load_sky, plan_sky
from .._files.read_masks import read_mask
from .._files.write_maps import check_column_count
from .._needlets.memory import check_fits
from .._parallel import count_threads
from .._pixels import Wedge, finest
from .._skies import Sky
from .._typing import StrPath
from ..noise import HalfDifference
from .run_file import RunFile, read_run_file
from .run_masks import needlet_options
from .run_noise import noise_model, nuisance_model


@dataclass(frozen=True, eq=False)
class Job:
    pipeline: Pipeline
    components: dict[str, dict[str, Any]]  # for `ComponentUnion`
    sources: list[Source]
    coordinates: str | None
    is_tiled: bool

    @cached_property
    def sky(self) -> Sky:
        return load_sky(self.sources, self.coordinates)


def _check_room(run: RunFile, sources: list[Source], n_jobs: int) -> None:
    pixels, n_fields = [source.pixels for source in sources], len(sources[0].columns)
    itemsize = 4 if all(source.compact for source in sources) else 8
    if "output_pixels" in run.parameters and isinstance(patch := finest(pixels), Wedge):
        pixels = [patch] * len(pixels)  # onto which the others are carried
    usual = finest(pixels).usual_lmax
    lmax = min(run.parameters.get("lmax", usual), 3 * usual // 2)
    check_column_count(len(sources) * n_fields)
    each = run.parameters.get("footprints") == "each"
    threads, masked = count_threads(n_jobs), bool(run.mask)
    check_fits(
        pixels, n_fields, lmax, itemsize, threads, masked or each, each, unread=True
    )


def prepare(run: RunFile, verbose: bool, may_tile: bool = False) -> Job:
    """Check all that the headers allow. The maps are read when they are first used."""
    instrument = run.instrument()
    sources, coordinates = plan_sky(
        run.each("map"), instrument, **run.reading_options()
    )
    common = {"n_jobs": run.general.get("n_jobs", -1), "verbose": verbose}
    is_tiled = may_tile and run.tiles is not None
    try:
        if not is_tiled:
            _check_room(run, sources, common["n_jobs"])
    except MemoryError:
        if not (
            is_tiled := may_tile and any(isinstance(s.pixels, Wedge) for s in sources)
        ):
            raise
    parameters = run.parameters | needlet_options(run, instrument, sources, coordinates)
    noise = noise_model(run, instrument, sources)
    column = parameters.pop("regions_column", None)
    if "regions" in parameters:
        parameters["regions"] = read_mask(parameters["regions"], column=column)
    if parameters.pop("splits", False):
        if not isinstance(noise, HalfDifference):
            raise ValueError("splits = true needs the halves of every channel.")
        parameters["splits"] = noise.first, noise.second
    pipeline = make_gilc(instrument, noise=noise, **common, **parameters)
    if (spectra := nuisance_model(run)) is not None:
        rank = pipeline["rank"]
        given = (
            rank.nuisance
            if isinstance(rank.nuisance, dict)
            else dict.fromkeys("TEB", rank.nuisance)
        )
        both = {f: [spectra, *filter(None, [given.get(f)])] for f in "TEB"}
        pipeline.set_params(rank__nuisance=both, rank__deproject=rank.deproject)
    for options in run.components.values():
        for law in (options["preserve"], *options.get("deproject", ())):
            if not isinstance(law, list):
                instrument.response(law)  # refuses an unknown law before the long work
    return Job(pipeline, run.components, sources, coordinates, is_tiled)


def load_run(path: StrPath) -> tuple[Pipeline, Sky]:
    """Return the unfitted pipeline and the sky that a run file describes.

    ``pipeline.fit_transform(sky)`` gives the foregrounds of ``gilc run``.

    Parameters
    ----------
    path : path
        As from ``gilc template``.
    """
    job = prepare(read_run_file(path), verbose=False)
    return job.pipeline, job.sky
