"""The record of a `Frame` in the saved format, and of the cells of its bands."""

from dataclasses import replace

import numpy as np

from .._masks.filtering import Filtering
from .._masks.mask import Mask
from .._masks.prediction import Completion
from .._needlets.bands import Bands
from .._needlets.beams import Beams
from .._needlets.frame import Frame
from .._pixels import Car, Harmonic, Healpix, Pixelisation, Rotated, Wedge, finest
from .._skies import STOKES, Labels
from .._skies.layout import Layout
from .._sphere.grids import Sector
from .._sphere.regions import Regions
from .._sphere.tiling import Tiling
from .values import Decoder, Json, encode, unsavable

_CAR_KEYS = ("n_rings", "n_phi", "has_poles", "phi0", "rows", "columns")
_COMPLETION_KEYS = ("order", "weights", "references", "corrections", "masked_first")
_FILTERING_KEYS = ("keepers", "passed", "filled", "restored", "ranges")


def array(record: Json, key: str, *shape: int | None) -> np.ndarray:
    """Return an array of a record, whose shape must be as given wherever not None."""
    values = record[key]
    fits = isinstance(values, np.ndarray) and values.ndim == len(shape)
    if not fits or any(
        size not in (None, found)
        for size, found in zip(shape, values.shape, strict=True)
    ):
        raise ValueError(f"{key} does not have the shape {shape}")
    return values


def optional_array(record: Json, key: str, *shape: int | None) -> np.ndarray | None:
    return None if record.get(key) is None else array(record, key, *shape)


def _write_pixels(pixels: Pixelisation) -> Json:
    if isinstance(pixels, Healpix):
        return {"scheme": "healpix", "nside": pixels.nside, "nest": pixels.nest}
    if isinstance(pixels, Rotated):
        return _write_pixels(pixels.inner) | {
            "rotation": [pixels.source, pixels.target]
        }
    if isinstance(pixels, Harmonic):
        return {"scheme": "harmonic", "lmax": pixels.safe_lmax}
    if isinstance(pixels, Car):
        return {
            "scheme": "car",
            **{key: getattr(pixels, key) for key in (*_CAR_KEYS, "shift", "is_fk5")},
            "wedge": [pixels.fold, pixels.margin]
            if isinstance(pixels, Wedge)
            else None,
        }
    raise unsavable(pixels)


def _read_pixels(record: Json) -> Pixelisation:
    pixels: Pixelisation
    if record["scheme"] == "healpix":
        pixels = Healpix(int(record["nside"]), bool(record["nest"]))
    elif record["scheme"] == "harmonic":
        pixels = Harmonic.up_to(record["lmax"])
    elif record["scheme"] == "car":
        n_rings, n_phi, has_poles, phi0, rows, columns = (
            record[key] for key in _CAR_KEYS
        )
        pixels = Car(n_rings, n_phi, has_poles, phi0, tuple(rows), tuple(columns))
        pixels = replace(
            pixels, shift=record.get("shift", 0), is_fk5=record.get("is_fk5", False)
        )
        if wedge := record.get("wedge"):
            pixels = Wedge(**vars(pixels), fold=wedge[0], margin=wedge[1])
    else:
        raise KeyError(record["scheme"])
    return Rotated(pixels, *record["rotation"]) if "rotation" in record else pixels


def write_frame(frame: Frame) -> Json:
    layout, mask = frame.layout, None
    if frame.mask.weights is not None:
        mask = {
            "weights": frame.mask.weights
        }  # ring by ring, as no "pixels" say otherwise
    return {
        "instrument": encode(frame.instrument),
        "coordinates": frame.labels.coordinates,
        "labels": encode(list(frame.labels.channels)),
        "pixels": list(map(_write_pixels, layout.pixels)),
        "sources": list(map(_write_pixels, layout.sources)),
        "output": _write_pixels(layout.output),
        "footprints": list(frame.mask.footprints),
        "holes": frame.mask.holes,
        "completion": frame.completion
        and {key: getattr(frame.completion, key) for key in _COMPLETION_KEYS},
        "filtering": frame.beams.filtering
        and {key: getattr(frame.beams.filtering, key) for key in _FILTERING_KEYS},
        "fields": layout.fields,
        "nest": layout.nest,
        "n_iter": layout.n_iter,
        "remove_dipole": layout.remove_dipole,
        "cmb_dipole": layout.cmb_dipole,
        "old_inpainting": layout.old_inpainting,
        "dipole_region": frame.dipole_region,
        "mask": mask,
        "beams": frame.beams.own,
        "working_beam": frame.beams.working,
        "beam_spin": frame.beams.own_spin,
        "working_spin": frame.beams.working_spin,
        "gains": frame.beams.gains,
        "beam_shapes": frame.beams.shapes,
        "output_fwhm": frame.beams.output_fwhm,
        "windows": frame.bands.windows,
    }


def read_frame(record: Json, decode: Decoder) -> Frame:
    if record["fields"] not in STOKES:
        raise KeyError(record["fields"])
    inputs = tuple(map(_read_pixels, record["pixels"]))
    completion = record.get("completion")
    layout = Layout(
        pixels=inputs,
        output=_read_pixels(record["output"]) if "output" in record else finest(inputs),
        fields=record["fields"],
        nest=record["nest"],
        n_iter=record["n_iter"],
        remove_dipole=record["remove_dipole"],
        cmb_dipole=record.get("cmb_dipole", False),
        old_inpainting=record["old_inpainting"],
        sources=tuple(map(_read_pixels, record.get("sources", ()))),
    )
    weights = None
    if record["mask"] is not None:
        weights = array(record["mask"], "weights", layout.output.n_pix)
        if "pixels" in record["mask"]:
            weights = _read_pixels(record["mask"]["pixels"]).to_rings(weights)
    footprints = tuple(
        array({"footprint": seen}, "footprint", pixels.n_pix)
        for seen, pixels in zip(record.get("footprints", ()), inputs, strict=False)
    )
    windows = array(record, "windows", None, None)
    n_fields, n_channels = len(layout.fields), len(layout.pixels)
    scalar = {
        "beam_spin": np.ones((n_fields, n_channels)),
        "working_spin": np.ones(n_fields),
    }
    record = scalar | record
    instrument, filtering = decode(record["instrument"]), record.get("filtering")
    by_ell = n_channels, windows.shape[1]
    beams = Beams(
        filtering=filtering
        and Filtering(
            keepers=array(filtering, "keepers", n_channels),
            passed=array(filtering, "passed", *by_ell),
            filled=array(filtering, "filled", *by_ell),
            restored=array(filtering, "restored", *by_ell),
            ranges=array(filtering, "ranges", n_channels, 2),
            cuts=instrument.mode_cuts,
        ),
        own=array(record, "beams", len(layout.pixels), windows.shape[1]),
        working=array(record, "working_beam", windows.shape[1]),
        output_fwhm=record["output_fwhm"],
        own_spin=array(record, "beam_spin", n_fields, n_channels),
        working_spin=array(record, "working_spin", n_fields),
        gains=optional_array(record, "gains", n_channels),
        shapes=optional_array(record, "beam_shapes", n_channels, windows.shape[1]),
    )
    return Frame(
        instrument=instrument,
        labels=Labels(record["coordinates"], tuple(decode(record["labels"]))),
        layout=layout,
        mask=Mask(
            layout.output,
            weights,
            footprints,
            inputs if footprints else (),
            optional_array(record, "holes", None, layout.output.n_pix),
        ),
        completion=completion
        and Completion(
            array(completion, "order", n_channels),
            array(completion, "weights", 2, n_channels, n_channels),
            optional_array(completion, "references", n_channels),
            optional_array(completion, "corrections", n_fields, *by_ell),
            optional_array(completion, "masked_first", n_channels),
        ),
        beams=beams,
        bands=Bands.resolved_by(beams, windows),
        dipole_region=optional_array(record, "dipole_region", layout.output.n_pix),
    )


def write_cells(tiling: Tiling) -> Json:
    return {
        "lmax": tiling.lmax,
        "sigma": tiling.sigma,
        "n_rows": tiling.n_rows,
        "n_columns": tiling.n_columns,
        "n_phi": tiling.n_phi,
        "stokes": tiling.stokes,
        "hole": tiling.hole,
        "labels": tiling.labels if isinstance(tiling, Regions) else None,
    }


def read_cells(record: Json, sector: Sector) -> Tiling:
    tiling = Tiling(
        lmax=record["lmax"],
        sigma=record["sigma"],
        n_rows=record["n_rows"],
        n_columns=record["n_columns"],
        n_phi=record["n_phi"],
        stokes=record.get("stokes", False),
        hole=record.get("hole", 0.0),
        sector=sector,
    )
    labels = optional_array(record, "labels", *tiling.grid_shape)
    if labels is None:
        return tiling
    if labels.dtype.kind != "u" or labels.max() >= tiling.n_columns:
        raise ValueError("a region has no weights")
    return Regions(**vars(tiling), labels=labels)
