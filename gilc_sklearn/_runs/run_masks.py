"""The masks and the geometry that a run file describes."""

from pathlib import Path
from typing import Any

import numpy as np

from .._files.catalogues import source_mask
from .._files.fits_file import open_fits
from .._files.read_maps import Source, map_in
from .._files.read_masks import read_mask
from .._instrument.instrument import Instrument
from .._masks.user_masks import user_weights
from .._pixels import Pixelisation, Rotated
from .run_file import RunFile


def _blank_map(pixels: Pixelisation, coordinates: str | None) -> np.ndarray:
    return pixels.shaped(np.zeros(pixels.n_given, bool), coordinates)


def _joined(
    masks: list[np.ndarray],
    systems: list[str | None],
    source: Source,
    system: str | None,
) -> np.ndarray:
    """Multiply masks, each in its system, on the pixels of one channel."""
    weights = np.ones(source.pixels.n_pix, np.float32)
    for mask, stated in zip(masks, systems, strict=True):
        pixels, values = user_weights(mask, False, "mask", stated)
        if stated and system and stated != system:
            pixels = Rotated(pixels, stated, system)
        weights *= pixels.resample_mask(values, source.pixels)
    return source.pixels.shaped(source.pixels.from_rings(weights), system)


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
            options["output_pixels"] = _blank_map(map_in(template, hdus).pixels, None)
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
                masks + shared,
                [system] * len(masks) + [target] * len(shared),
                source,
                system,
            )
            for masks, source, system in zip(own, sources, systems, strict=True)
        ]
    return options
