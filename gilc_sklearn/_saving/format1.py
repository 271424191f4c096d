"""Upgrades a document of format 1 to format 2. Frozen: it imports no class of ours.

Format 1 holds `steps` and a list of `objects`, each with a `type`, its `fields` and,
for an estimator, its `fitted` state. `{"object": index}` names an earlier entry.
"""

from typing import Any

Record = dict[str, Any]

_PUBLIC = {"Instrument", "Emission", "Sky", "White", "Variance", "Spectra"}
_PUBLIC |= {"Simulations", "HalfDifference"}
_ESTIMATORS = {"NeedletTransform", "LocalCovarianceEstimator", "SignalSubspaceRank"}
_ESTIMATORS |= {"MultiDimILC", "ConstrainedILC"}


def _resolved(value: object, objects: list[Record]) -> object:
    if isinstance(value, list):
        return [_resolved(entry, objects) for entry in value]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return objects[content] if tag == "object" else {tag: _resolved(content, objects)}


def _healpix(nside: int, nest: bool) -> Record:
    return {"scheme": "healpix", "nside": nside, "nest": nest}


def _frame(fields: Record) -> Record:
    nsides, mask = fields["nsides"]["tuple"], fields["mask"]
    if mask is not None:
        mask = {"pixels": _healpix(max(nsides), nest=True), "weights": mask}
    same = "instrument fields nest n_iter remove_dipole output_fwhm"
    same += " windows beams working_beam"
    return {key: fields[key] for key in same.split()} | {
        "coordinates": None,
        "labels": [],
        "pixels": [_healpix(nside, fields["nest"]) for nside in nsides],
        "mask": mask,
    }


def _state(fields: Record) -> Record:
    """Turn a Covariance, a Subspace or Weights into its frame and its record."""
    if "modes" in fields:
        content = dict(fields.pop("modes")["dict"])
    else:
        content = {b: {"matrices": m} for b, m in fields.pop("matrices")["dict"]}
    fields["bands"] = [
        {"band": band, "cells": cells, **content[band]}
        for band, cells in fields.pop("tilings")["dict"]
    ]
    return {"frame": fields.pop("frame")["frame"], "fitted": fields}


def _lazy(kind: str, fields: Record) -> Record:
    if kind == "SkyFiles":
        kept = {key: fields[key] for key in ("sky_shape", "options")}
        return {"paths": fields["recipes"], **kept}
    chosen = {"seeds": fields["recipes"], "components": fields["components"]}
    return dict(fields["options"]["dict"]) | chosen


def upgrade(document: Record) -> Record:
    objects: list[Record] = []
    frames: list[Record] = []
    for entry in document["objects"]:
        kind = entry["type"]
        fields: Record = {k: _resolved(v, objects) for k, v in entry["fields"].items()}
        if kind in _PUBLIC:
            new = {"new": kind, "arguments": fields}
        elif kind in ("SimulatedSkies", "SkyFiles"):
            new = {"new": kind, "arguments": _lazy(kind, fields)}
        elif kind in ("Tiling", "Modes"):
            new = fields
        elif kind == "Frame":
            new = {"frame": len(frames), "fitted": {}}
            frames.append(_frame(fields))
        elif kind in ("Covariance", "Subspace", "Weights"):
            new = _state(fields)
        elif kind in _ESTIMATORS:
            state = objects[entry["fitted"]["object"]]
            new = {"estimator": kind, "parameters": fields, **state}
        else:
            raise KeyError(kind)
        objects.append(new)
    steps = []
    for pair in document["steps"]:
        name, step = pair["tuple"] if isinstance(pair, dict) else pair
        record = (
            objects[step["object"]] if isinstance(step, dict) else {"estimator": step}
        )
        steps.append({"name": name, **record})
    return {"frames": frames, "steps": steps}
