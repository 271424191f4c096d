"""The one-file HTML report of a run."""

import base64
import importlib.util
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from sklearn.pipeline import Pipeline

from .._checks import warn
from .._estimators.pipeline import frame_of
from .._instrument.instrument import check_instrument
from .._runs.outputs import settings_of
from .._skies import STOKES, Sky
from .._tables import format_cell
from .._version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NO_PICTURES = 'No pictures were drawn: install matplotlib, or the "plot" extra.'
_MOST_PICTURED = 16
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .8rem; border-bottom: 1px solid #ddd; text-align: left }
img { display: block; max-width: 100%; margin: 1rem 0 }
.warning { background: #fff4d6; border-left: 4px solid #c98a00; padding: .5rem 1rem }
"""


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


def _rank_rows(pipeline: Pipeline) -> Iterator[list[object]]:
    frame, covariance = frame_of(pipeline), pipeline["covariance"]
    narrow = covariance.narrow_fwhm_
    widths = (covariance.fwhm_ if narrow is None else narrow) / 60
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
                f"{widths[band]:.0f}°" if np.isfinite(widths[band]) else "whole sky",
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


def _stokes(fields: str, maps: np.ndarray) -> list[np.ndarray]:
    return [maps] if fields == "T" else [maps[index] for index in range(len(fields))]


def _map_images(
    plotting: ModuleType, pipeline: Pipeline, sky: Sky, output: np.ndarray
) -> Iterator[str]:
    frame = frame_of(pipeline)
    count = min(frame.n_channels, _MOST_PICTURED)
    for channel in np.linspace(0, frame.n_channels - 1, count).round().astype(int):
        name, maps = frame.names[channel], dict[str, np.ndarray]()
        pairs = zip(
            _stokes(frame.fields, sky[channel]),
            _stokes(frame.fields, output[channel]),
            strict=True,
        )
        for stokes, (before, after) in zip(STOKES[frame.fields], pairs, strict=True):
            label = name if frame.fields == "T" else f"{name} {stokes}"
            maps |= {f"{label}: input": before, f"{label}: foregrounds": after}
        figure = plotting.plot_maps(
            maps, unit=check_instrument(frame.instrument).units[channel], n_columns=2
        )
        yield _image(figure, f"Input and foregrounds of {name}")


def _pictures(
    pipeline: Pipeline, sky: Sky, foregrounds: np.ndarray, cmb: np.ndarray | None
) -> list[str]:
    frame, plotting, parts = frame_of(pipeline), load_plotting(), list[str]()
    if plotting is None:
        return []
    parts.append(_image(plotting.plot_bands(pipeline), "Needlet bands"))
    bands = frame.bands.active[:: -(-len(frame.bands.active) // _MOST_PICTURED)]
    for field in frame.fields:
        parts += [f"<h3>{field}</h3>"] * (frame.fields != "T")
        parts.append(
            _image(
                plotting.plot_ranks(pipeline, bands, field=field),
                f"Ranks in {field}",
            )
        )
    parts += ["<h2>Maps</h2>", *_map_images(plotting, pipeline, sky, foregrounds)]
    if cmb is not None:
        maps = {
            f"CMB {s}": m
            for s, m in zip(
                STOKES[frame.fields], _stokes(frame.fields, cmb), strict=True
            )
        }
        parts.append(_image(plotting.plot_maps(maps, unit="uK_CMB"), "The CMB"))
    return parts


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


def render_report(
    title: str,
    pipeline: Pipeline,
    sky: Sky,
    paths: Sequence[Path],
    foregrounds: np.ndarray,
    cmb: np.ndarray | None,
    warnings: Sequence[str],
) -> str:
    frame, pictures, notes = frame_of(pipeline), [], []
    with finished_maps_first():
        pictures = _pictures(pipeline, sky, foregrounds, cmb)
        notes = [NO_PICTURES] * (not pictures)
    notes = [*warnings, *notes]
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p>gilc-sklearn {__version__}: {escape(repr(frame))}, "
        f"{frame.mask.sky_fraction:.0%} of the sky.</p>",
        "<h2>Warnings</h2>",
        *(
            [f'<p class="warning">{escape(note)}</p>' for note in notes]
            or ["<p>None.</p>"]
        ),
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
        "<h2>Settings</h2>",
        _table(["Parameter", "Value"], settings_of(pipeline).items()),
    ]
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n"
        + "\n".join(parts)
        + "\n</html>\n"
    )
