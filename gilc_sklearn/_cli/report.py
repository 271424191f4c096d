"""The one-file HTML report of a run."""

import base64
import hashlib
import importlib.util
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import warn
from .._estimators.base import state_of
from .._estimators.pipeline import frame_of
from .._instrument.instrument import check_instrument
from .._runs.outputs import settings_of
from .._runs.run_file import RunFile
from .._skies import Sky
from .._sphere.tiling import Tiling
from .._sphere.windows import FWHM_PER_SIGMA
from .._tables import format_cell
from .._version import __version__
from ..model_selection import ErrorMaps
from ..results import TensorRatio
from .summaries import CITATIONS, error_rows, method_of, percent, unit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_PICTURES = 'No pictures were drawn: install matplotlib, or the "plot" extra.'
_MOST_PICTURED = 16
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
table { overflow-wrap: normal }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
img { display: block; max-width: 100%; margin: 1rem 0 }
.warning { background: #fff4d6; border-left: 4px solid #c98a00; padding: .5rem 1rem }
.passed { background: #e3f4e3; border-left: 4px solid #2a7d2a; padding: .5rem 1rem }
.failed { background: #fde3e0; border-left: 4px solid #b3261e; padding: .5rem 1rem }
"""
_NOT_ADAPTIVE = (
    "The channels differ in their footprints or filters. With the default method such "
    "channels can raise the error; set adaptive = true, with which they should not."
)


@dataclass(frozen=True, eq=False)
class Results:
    pipelines: dict[str, Pipeline]  # by the output's name, the foregrounds first
    sky: Sky
    maps: dict[str, np.ndarray]
    errors: dict[str, ErrorMaps]
    ratio: TensorRatio | None

    @property
    def pipeline(self) -> Pipeline:
        return self.pipelines["foregrounds"]

    def rms(self, name: str) -> np.ndarray | None:
        return self.errors[name].rms if name in self.errors else None


def load_plotting() -> ModuleType | None:
    """Return the plotting module, set to need no screen, or None without matplotlib."""
    if importlib.util.find_spec("matplotlib") is None:
        return None
    import matplotlib

    matplotlib.use("agg")
    from .. import plotting

    return plotting


@contextmanager
def finished_maps_first() -> Iterator[None]:
    """Turn any failure to draw into a warning, so that the results are still saved."""
    try:
        yield
    except Exception as error:
        warn(f"No pictures were drawn ({type(error).__name__}: {error}).")


def png(figure: "Figure") -> bytes:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    plt.close(figure)
    return buffer.getvalue()


def _image(figure: "Figure", description: str) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return (
            "<tr>"
            + "".join(f"<{tag}>{escape(format_cell(c))}</{tag}>" for c in cells)
            + "</tr>"
        )

    return "\n".join(
        ["<table>", line("th", header), *(line("td", r) for r in rows), "</table>"]
    )


def _window(tiling: Tiling) -> str:
    if tiling.sigma * FWHM_PER_SIGMA > np.pi:
        return "whole sky"
    if tiling.sigma:
        return f"{np.degrees(tiling.sigma * FWHM_PER_SIGMA):.0f}°"
    return "whole sky" if tiling.is_global else f"{tiling.n_columns} regions"


def _rank_rows(pipeline: Pipeline) -> Iterator[list[object]]:
    frame, state = frame_of(pipeline), state_of(pipeline["rank"])
    ranks = pipeline["rank"].rank_maps(min(pipeline["needlets"].nside_, 256))
    for field, maps in zip(
        frame.fields, ranks.reshape(-1, *ranks.shape[-2:]), strict=True
    ):
        for band, values in enumerate(maps):
            seen = values[np.isfinite(values)].astype(int)
            left = [
                name
                for name, used in zip(frame.names, frame.bands.used[band], strict=True)
                if not used
            ]
            yield [
                f"{field}, {frame.bands.describe(band)}",
                ", ".join(left) or "none",
                _window(state.tilings[band]) if band in state.tilings else "none",
                *(
                    (seen.min(), f"{seen.mean():.1f}", seen.max())
                    if seen.size
                    else "–––"
                ),
            ]


def _channel_rows(pipeline: Pipeline, paths: Sequence[Path]) -> Iterator[list[object]]:
    frame = frame_of(pipeline)
    instrument = check_instrument(frame.instrument)
    for index, path in enumerate(paths):
        beam = instrument.beams[index]
        seen = frame.mask.seen_by(index, frame.layout.pixels[index])
        yield [
            instrument.names[index],
            instrument.frequencies[index],
            f"{beam:g}′" if np.ndim(beam) == 0 else "measured",
            frame.layout.pixels[index],
            f"{1 if seen is None else frame.layout.pixels[index].mean(seen):.0%}",
            instrument.units[index],
            path.name,
        ]


def _pictures(results: Results) -> list[str]:
    pipeline, plotting = results.pipeline, load_plotting()
    if plotting is None:
        return []
    from .figures import channel_figures, component_figure

    frame = frame_of(pipeline)
    parts = [_image(plotting.plot_bands(pipeline), "Needlet bands")]
    bands = frame.bands.active[:: -(-len(frame.bands.active) // _MOST_PICTURED)]
    for field in frame.fields:
        parts += [f"<h3>{field}</h3>"] * (frame.fields != "T")
        figure = plotting.plot_ranks(pipeline, bands, field=field)
        parts.append(_image(figure, f"Ranks in {field}"))
    parts += [
        "<h2>Maps</h2>",
        "<p>Colours are linear near zero and logarithmic beyond. What was removed "
        "should look like CMB and noise. The spectra are at the output's beam, and "
        "leave out the Galactic plane, which would outshine the CMB.</p>",
    ]
    count = min(frame.n_channels, _MOST_PICTURED)
    channels = np.linspace(0, frame.n_channels - 1, count).round().astype(int).tolist()
    error = results.rms("foregrounds")
    for name, figure in channel_figures(
        pipeline, results.sky, results.maps["foregrounds"], error, channels
    ):
        parts.append(_image(figure, f"Input and foregrounds of {name}"))
    for name, maps in list(results.maps.items())[1:]:
        figure = component_figure(
            frame, name, maps, results.rms(name), unit_of(results.pipelines[name])
        )
        parts.append(_image(figure, "The CMB" if name == "cmb" else name))
    return parts


def _resolved(pipeline: Pipeline) -> dict[str, object]:
    """Return the settings, with what the fit chose for those that were left to it."""
    frame, covariance = frame_of(pipeline), state_of(pipeline["covariance"])
    chosen: dict[str, object] = {
        "needlets__lmax": frame.lmax,
        "needlets__n_iter": frame.layout.n_iter,
        "needlets__ell_peaks": frame.bands.windows.argmax(axis=1).tolist(),
        "needlets__output_fwhm": "each channel's own beam",
        "needlets__output_pixels": str(frame.pixels),
        "needlets__coordinates": frame.labels.coordinates or "not stated",
        "covariance__fwhm": pipeline["covariance"].fwhm_.round().tolist(),
        "covariance__weighting": "none"
        if covariance.emphasis is None
        else "towards cmb",
        "rank__noise": "white, at the channels' depths",
    }
    settings = {
        name: chosen.get(name) if value is None or value == "auto" else value
        for name, value in settings_of(pipeline).items()
    }
    return {name: value for name, value in settings.items() if value is not None}


def _file_rows(paths: Iterable[Path]) -> Iterator[list[object]]:
    for path in paths:
        with open(path, "rb") as file:
            yield [path.name, hashlib.file_digest(file, "sha256").hexdigest()]


def _verdict(warnings: Sequence[str]) -> str:
    if not warnings:
        return (
            '<p class="passed"><strong>Passed.</strong> The checks of the inputs, the '
            "noise model and the recovered CMB found nothing.</p>"
        )
    return (
        '<p class="failed"><strong>Do not use these maps yet.</strong> '
        "Settle each warning below first.</p>"
    )


def _responses(pipeline: Pipeline) -> list[str]:
    frame, needlets = frame_of(pipeline), pipeline["needlets"]
    if check_instrument(frame.instrument).calibration_errors is None:
        return []
    rows = [
        [frame.bands.describe(band), *(f"{value:.4f}" for value in responses)]
        for band, responses in enumerate(needlets.responses_)
    ]
    return [
        "<h2>Measured responses to the CMB</h2>",
        _table(["Band", *frame.names], rows),
    ]


def _errors(results: Results) -> list[str]:
    if not results.errors:
        return [
            "<h2>Errors</h2>",
            "<p>None were estimated. Run again with <code>--errors 20</code>.</p>",
        ]
    rows = [
        row
        for name, errors in results.errors.items()
        for row in error_rows(name, results.pipelines[name], results.maps[name], errors)
    ]
    header = ["Output", "Unit", "Signal", "Error", "Noise", "Chance", "Hidden"]
    return [
        "<h2>Errors</h2>",
        "<p>Each is an rms within the confidence mask, off the Galactic plane. The "
        "error's three parts add in quadrature. Noise averages down over pixels. The "
        "CMB's chance correlation with the foregrounds does so only over large areas, "
        "and foregrounds hidden behind the CMB's own spectrum do not.</p>",
        _table([*header, "Error in the plane"], rows),
    ]


def _ratio(result: TensorRatio | None) -> list[str]:
    if result is None:
        return []
    rows = [
        ["Best fit", result.r],
        ["σ, half the 68% interval", result.sigma],
        ["Upper limit at 95%, for r ≥ 0", result.upper_limit()],
        ["Best fit with no template of the foregrounds", result.r_without_template],
        ["Lensing amplitude", result.lensing],
        ["p-value of the fit", result.p_value],
    ]
    parts = [
        "<h2>The tensor-to-scalar ratio r</h2>",
        _table(["Quantity", "Value"], rows),
    ]
    with finished_maps_first():
        if plotting := load_plotting():
            figure = plotting.plot_tensor_ratio(result)
            parts.append(_image(figure, "The B spectrum and the posterior of r"))
    return parts


def render_report(
    title: str, results: Results, spec: RunFile, run_file: Path, warnings: Sequence[str]
) -> str:
    pipeline, paths = results.pipeline, spec.each("map")
    verdict = _verdict(
        [text for text in warnings if "came from another run" not in text]
    )
    frame, pictures, notes = frame_of(pipeline), [], []
    with finished_maps_first():
        pictures = _pictures(results)
        notes = [NO_PICTURES] * (not pictures)
    is_joined = frame.mask.footprints or frame.beams.filtering
    notes = [
        *warnings,
        *notes,
        *[_NOT_ADAPTIVE] * bool(is_joined and not spec.parameters.get("adaptive")),
    ]
    parts = [
        f"<h1>{escape(title)}</h1>",
        verdict,
        f"<p>gilc-sklearn {__version__}: {escape(repr(frame))}, "
        f"{percent(frame.mask.sky_fraction)} of the sky.</p>",
        f"<p><strong>Method.</strong> {escape(method_of(pipeline))}</p>",
        "<h2>Warnings</h2>",
        *(
            [f'<p class="warning">{escape(note)}</p>' for note in notes]
            or ["<p>None.</p>"]
        ),
        *_ratio(results.ratio),
        *_errors(results),
        "<h2>Channels</h2>",
        _table(
            ["Name", "GHz", "Beam", "Pixels", "Sky", "Unit", "File"],
            _channel_rows(pipeline, paths),
        ),
        *_responses(pipeline),
        "<h2>Foreground modes in each band</h2>",
        _table(
            ["Band", "Channels left out", "Window", "Least", "Mean", "Most"],
            _rank_rows(pipeline),
        ),
    ]
    parts += pictures
    parts += [
        "<h2>What to cite</h2>",
        "<ul>",
        *(f"<li>{escape(text)}</li>" for text in CITATIONS),
        "</ul>",
        "<h2>Settings</h2>",
        _table(["Parameter", "Value"], _resolved(pipeline).items()),
        "<h2>Files</h2>",
        _table(["File", "SHA-256"], _file_rows([run_file, *spec.inputs()])),
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )
