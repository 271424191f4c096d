"""The current saved format: a pipeline as a document, and back.

Every key is spelt out here or in `frames` and `values`, so the classes are free to
change. A key added later needs a default for the files that lack it. Any other change
raises `FORMAT`, and needs an upgrade from the format before, as in `format1`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from .._algebra.subspace import Modes
from .._covariance.channel_sets import Sets
from .._covariance.covariance import Covariance
from .._estimators import pipeline as ours
from .._estimators.base import fitted_parameters, restore, state_of
from .._estimators.constrained_ilc import ConstrainedILC
from .._estimators.local_covariance import LocalCovarianceEstimator
from .._estimators.multidim_ilc import MultiDimILC
from .._estimators.needlet_transform import NeedletTransform
from .._estimators.subspace_rank import SignalSubspaceRank
from .._needlets.frame import Frame
from .._sphere.tiling import Tiling
from .._weights.subspace import Subspace
from .._weights.weights import Weights, foreground_weights
from .frames import (
    array,
    optional_array,
    read_cells,
    read_frame,
    write_cells,
    write_frame,
)
from .packing import packed, unpacked
from .values import Decoder, Json, encode, unsavable

FORMAT = 3


def _write_bands(tilings: dict[int, Tiling], content: Callable[[int], Json]) -> Json:
    return [
        {"band": band, "cells": write_cells(tiling), **content(band)}
        for band, tiling in tilings.items()
    ]


class _Bands:
    """The records of a step's bands, whose arrays are checked against the frame."""

    def __init__(self, record: Json, frame: Frame) -> None:
        self._frame = frame
        self._records = {entry["band"]: entry for entry in record["bands"]}
        if sorted(self._records) != frame.bands.active:
            raise ValueError("the bands are not those of the frame")
        self.tilings = {
            b: read_cells(r["cells"], frame.pixels.sector)
            for b, r in self._records.items()
        }

    def read(self, key: str, axes: str) -> dict[int, np.ndarray]:
        """Read an array on the nodes, whose last `axes` are (c)hannels or free (*)."""
        found, n_fields = {}, len(self._frame.fields)
        for band, record in self._records.items():
            n_channels = len(self._frame.bands.channels(band))
            sizes = [n_channels if axis == "c" else None for axis in axes]
            nodes = self.tilings[band].node_shape
            found[band] = array(
                {key: unpacked(record[key])}, key, n_fields, *nodes, *sizes
            )
        return found


def _noise_spectra(record: Json, frame: Frame) -> np.ndarray | None:
    shape = len(frame.fields), frame.n_channels, frame.lmax + 1
    return optional_array(record, "noise_spectra", *shape)


def _write_covariance(state: Covariance) -> Json:
    return {
        "n_skies": state.n_skies,
        "shared": state.shared,
        "noiseless": state.noiseless,
        "emphasis": state.emphasis,
        "bands": _write_bands(
            state.tilings,
            lambda b: {
                "matrices": packed(state.matrices[b]),
                "mean": state.means[b],
                "quiet": state.quiet[b],
            },
        ),
        "sets": [
            {
                "band": band,
                "members": sets.members,
                "of_node": sets.of_node,
                "cells": sets.cells,
                "means": state.set_means[band],
            }
            for band, sets in state.sets.items()
        ],
        "narrow": state.narrow and _write_covariance(state.narrow),
    }


def _read_covariance(record: Json, frame: Frame) -> Covariance:
    bands, narrow = _Bands(record, frame), record.get("narrow")
    matrices = bands.read("matrices", "cc")
    means: dict[int, Json] = {}
    quiet = {}
    for entry in record["bands"]:
        band, local = entry["band"], matrices[entry["band"]]
        means[band] = optional_array(entry, "mean", len(local), *local.shape[-2:])
        if "quiet" in entry:
            quiet[band] = array(entry, "quiet", len(local), *local.shape[-2:])
        if means[band] is None:
            shares = frame.mask.node_shares(bands.tilings[band])
            means[band] = np.einsum("rc,frcij->fij", shares, local)
    return Covariance(
        frame=frame,
        emphasis=optional_array(record, "emphasis", len(frame.fields), frame.lmax + 1),
        tilings=bands.tilings,
        matrices=matrices,
        n_skies=record["n_skies"],
        shared=record.get("shared", False),
        noiseless=record.get("noiseless", False),
        means=means,
        quiet=means | quiet,
        sets={
            s["band"]: Sets(s["members"], s["of_node"], s["cells"])
            for s in record.get("sets", ())
        },
        set_means={s["band"]: s["means"] for s in record.get("sets", ())},
        narrow=narrow and _read_covariance(narrow, frame),
    )


def _write_subspace(state: Subspace) -> Json:
    def content(band: int) -> Json:
        modes = state.modes[band]
        kept = np.arange(modes.mixing.shape[-1]) < modes.rank[..., None]
        return {
            "eigenvalues": packed(modes.eigenvalues),
            "mixing": packed(modes.mixing, kept[..., None, :]),
            "unmixing": packed(modes.unmixing, kept[..., None, :]),
            "signal_share": packed(modes.signal_share, kept),
            "rank": modes.rank,
            "bypass": state.bypasses.get(band),
        }

    return {
        "noise_spectra": state.noise_spectra,
        "needed": state.needed,
        "dipole_weights": state.dipole_weights,
        "bands": _write_bands(state.tilings, content),
    }


def _read_subspace(record: Json, frame: Frame) -> Subspace:
    bands = _Bands(record, frame)
    eigenvalues, share = bands.read("eigenvalues", "*"), bands.read("signal_share", "*")
    mixing, unmixing = bands.read("mixing", "c*"), bands.read("unmixing", "c*")
    modes = {
        b: Modes(eigenvalues[b], mixing[b], unmixing[b], share[b], rank)
        for b, rank in bands.read("rank", "").items()
    }
    return Subspace(
        frame,
        bands.tilings,
        modes,
        _noise_spectra(record, frame),
        {entry["band"]: entry.get("bypass") for entry in record["bands"]},
        record.get("needed", 1),
        optional_array(record, "dipole_weights", frame.n_channels),
    )


def _write_weights(state: Weights) -> Json:
    return {
        "noise_spectra": state.noise_spectra,
        "preserved": state.preserved,
        "dipole_weights": state.dipole_weights,
        "needed": state.needed,
        "bands": _write_bands(
            state.tilings, lambda b: {"matrices": packed(state.matrices[b])}
        ),
    }


def _read_weights(record: Json, frame: Frame) -> Weights:
    bands = _Bands(record, frame)
    return Weights(
        frame=frame,
        tilings=bands.tilings,
        matrices=bands.read("matrices", "*c"),
        noise_spectra=_noise_spectra(record, frame),
        needed=record.get("needed", 1),
        dipole_weights=optional_array(record, "dipole_weights", frame.n_channels),
        preserved=optional_array(record, "preserved", frame.n_channels),
    )


_STEPS: dict[str, tuple[type, Callable[[Any], Json], Callable[[Json, Frame], Any]]] = {
    "NeedletTransform": (NeedletTransform, lambda _: {}, lambda _, frame: frame),
    "LocalCovarianceEstimator": (
        LocalCovarianceEstimator,
        _write_covariance,
        _read_covariance,
    ),
    "SignalSubspaceRank": (SignalSubspaceRank, _write_subspace, _read_subspace),
    "MultiDimILC": (MultiDimILC, _write_weights, _read_weights),
    "ConstrainedILC": (ConstrainedILC, _write_weights, _read_weights),
}
_NAMES = {kind: name for name, (kind, _, _) in _STEPS.items()}
_EMPTY_STEPS = (None, "passthrough")


def _gain_of(state: object, before: object) -> Json:
    """Return the record of weights that follow from the modes of the step before."""
    if isinstance(state, Weights) and isinstance(before, Subspace):
        for wiener in (False, True):
            rebuilt = foreground_weights(before, wiener)
            if (
                state.frame is before.frame
                and state.tilings is before.tilings
                and all(
                    np.array_equal(m, state.matrices[b])
                    for b, m in rebuilt.matrices.items()
                )
            ):
                return {"from_modes": "wiener" if wiener else "unit"}
    return None


def to_document(pipeline: Pipeline) -> Json:
    frames: dict[Frame, int] = {}
    steps, before = [], None
    for name, step in pipeline.steps:
        if step in _EMPTY_STEPS:
            steps.append({"name": name, "estimator": step})
            continue
        if type(step) not in _NAMES:
            raise unsavable(step)
        state, estimator = state_of(step), _NAMES[type(step)]
        frame = state if isinstance(state, Frame) else state.frame
        parameters = step.get_params(deep=False)
        steps.append(
            {
                "name": name,
                "estimator": estimator,
                "parameters": {key: encode(v) for key, v in parameters.items()},
                "fitted_with": {
                    key: encode(value)
                    for key, value in fitted_parameters(step).items()
                    if value is not parameters[key]
                },
                "frame": frames.setdefault(frame, len(frames)),
                "fitted": _gain_of(state, before) or _STEPS[estimator][1](state),
            }
        )
        before = state
    return {
        "frames": list(map(write_frame, frames)),
        "steps": steps,
        "adaptive": bool(getattr(pipeline, "adaptive", False)),
        "choices": encode(ours.choices_of(pipeline)),
    }


def from_document(document: Json) -> Pipeline:
    decode = Decoder()
    frames = [read_frame(record, decode) for record in document["frames"]]
    steps = []
    state: Any = None
    for record in document["steps"]:
        step = record["estimator"]
        if step not in _EMPTY_STEPS:
            kind, _, read = _STEPS[step]
            step = kind(**decode.each(record["parameters"]))
            earlier = step.get_params(deep=False) | decode.each(
                record.get("fitted_with", {})
            )
            if gain := record["fitted"].get("from_modes"):
                state = foreground_weights(state, gain == "wiener")
            else:
                state = read(record["fitted"], frames[record["frame"]])
            restore(step, state, earlier)
        steps.append((record["name"], step))
    pipeline = ours.Pipeline(steps, adaptive=document["adaptive"])
    return ours.restore_choices(pipeline, *decode(document["choices"]))
