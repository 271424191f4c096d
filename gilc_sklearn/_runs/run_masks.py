"""The masks and the geometry that a run file describes."""

from pathlib import Path
from typing import Any

import numpy as np

from .._files.catalogues import source_mask
from .._files.find_maps import map_in
from .._files.fits_file import open_fits
from .._files.read_maps import Source
from .._files.read_masks import read_mask
from .._instrument.instrument import Instrument
from .._pixels import Pixelisation
from .._skies.maps import Placement
from .run_file import RunFile


def _blank_map(pixels: Pixelisation, coordinates: str | None) -> np.ndarray:
    return pixels.shaped(np.zeros(pixels.n_given, bool), coordinates)


def _joined(
    masks: list[tuple[np.ndarray, str | None]], source: Source, placement: Placement
) -> np.ndarray:
    """Multiply masks on one channel's pixels. Each comes with its default system."""
    weights = np.ones(source.pixels.n_pix, np.float32)
    for mask, assumed in masks:
        pixels, values = placement.weights(mask, "mask", assumed)
        weights *= pixels.resample_mask(values, source.pixels)
    return source.pixels.shaped(
        source.pixels.from_rings(weights), placement.coordinates
    )


def needlet_options(
    run: RunFile, instrument: Instrument, sources: list[Source], coordinates: str | None
) -> dict[str, Any]:
    """Return the arguments of `NeedletTransform` that come from files."""
    options: dict[str, Any] = {}
    systems = [coordinates] * len(sources)
    if run.systems_differ:
        given = run.each("coordinates", run.general.get("coordinates"))
        systems = [
            s or source.label.coordinates
            for s, source in zip(given, sources, strict=True)
        ]
        options["coordinates"] = systems
    if "dipole_mask" in run.parameters:
        options["dipole_mask"] = read_mask(run.parameters["dipole_mask"])
    if isinstance(template := run.parameters.get("output_pixels"), Path):
        with open_fits(template) as hdus:
            table = map_in(template, hdus)
            settled = dict(zip(run.each("map"), systems, strict=True))
            options["output_pixels"] = _blank_map(
                table.pixels, settled.get(template) or table.coordinates
            )
    own = [[read_mask(c["mask"])] if "mask" in c else [] for c in run.channels]
    if run.sources is not None:
        holes = [
            source_mask(
                run.sources["catalogue"],
                Instrument([ghz], [beam]),
                _blank_map(source.pixels, system),
                radius=run.sources.get("radius", 2),
                coordinates=system,
            )[0]
            for ghz, beam, source, system in zip(
                instrument.frequencies, instrument.beams, sources, systems, strict=True
            )
        ]
        if run.sources.get("fill"):
            options["holes"] = holes
        else:
            own = [[*masks, hole] for masks, hole in zip(own, holes, strict=True)]
    shared = []
    if run.mask is not None:
        keys = {key: value for key, value in run.mask.items() if key != "map"}
        shared = [options.setdefault("mask", read_mask(run.mask["map"], **keys))]
    if any(own):
        target = run.parameters.get("rotate_to", coordinates)
        options["mask"] = [
            _joined(
                [*((m, system) for m in masks), *((m, target) for m in shared)],
                source,
                Placement(False, system, "rotate_to" in run.parameters),
            )
            for masks, source, system in zip(own, sources, systems, strict=True)
        ]
    return options
