"""The report's pictures of what went in, what came out and what was removed."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from sklearn.pipeline import Pipeline

from .._estimators.base import state_of, workers_of
from .._estimators.fitted import Fitted
from .._estimators.pipeline import frame_of
from .._instrument.cmb import cmb_spectrum
from .._instrument.instrument import check_instrument
from .._masks.apodising import apodised
from .._needlets.analysis import analyse_sky
from .._needlets.frame import Frame
from .._skies import STOKES, Sky
from .._sphere import harmonics
from ..noise._models import White, drawn
from ..noise._whitening import noise_models
from ..plotting import _plain, _project
from .summaries import off_plane

_TAPER = 40  # over lmax, in radians: keeps large scales out of the small
_RMS = "rms"  # ends the title of a map that cannot be negative


def _show(
    ax: Axes, values: np.ndarray, title: str, unit: str, like: np.ndarray | None = None
) -> None:
    """Draw a map with both its poles and its plane in range, or those of `like`."""
    image = _project(values, False, None)
    sizes = np.abs(
        np.ma.compressed(image if like is None else _project(like, False, None))
    )
    low, high = np.percentile(sizes[sizes > 0], [50, 99.5]) if sizes.any() else (1, 1)
    ticks = [0, low, high] if high > 3 * low else [0, high]
    colours, norm = "viridis", AsinhNorm(low, 0, high)
    if not title.endswith(_RMS):
        colours, norm = "coolwarm", AsinhNorm(low, -high, high)
        ticks += [-tick for tick in ticks[1:]]
    shown = ax.imshow(image, origin="lower", cmap=colours, norm=norm)
    bar = ax.figure.colorbar(
        shown, ax=ax, orientation="horizontal", shrink=0.85, label=unit
    )
    bar.set_ticks(
        ticks, labels=[f"{float(f'{tick:.2g}'):g}" for tick in ticks], fontsize=8
    )
    bar.minorticks_off()
    ax.set_title(_plain(title))
    ax.set_axis_off()


def _by_stokes(frame: Frame, maps: np.ndarray) -> list[np.ndarray]:
    return [maps] if frame.fields == "T" else list(maps)


def _noise_spectra(pipeline: Pipeline) -> np.ndarray | None:
    frame = frame_of(pipeline)
    if state_of(pipeline["ilc"]).noise_spectra is None:
        return None
    models = noise_models("noise", pipeline["rank"].noise) or [White()]
    maps = drawn(models, frame, np.random.default_rng(0))
    sky = [p.from_rings(m) for p, m in zip(frame.layout.pixels, maps, strict=True)]
    alms = analyse_sky(frame, sky, workers_of(pipeline["needlets"]))
    return harmonics.power_spectrum(alms, frame.lmax) / frame.mask.power_share


def _plot_spectra(ax: Axes, curves: dict[str, np.ndarray], title: str) -> None:
    for label, spectrum in curves.items():
        # A bright source rings at the band limit, far beyond any mask.
        ell = np.arange(2, spectrum.size - spectrum.size // 20)
        power = ell * (ell + 1) * spectrum[ell] / (2 * np.pi)
        ax.loglog(ell, np.where(power > 0, power, np.nan), label=label, linewidth=1)
    # Every curve is on the axes, down to well below its own peak.
    peaks = [
        np.nan_to_num(np.asarray(line.get_ydata())).max() for line in ax.get_lines()
    ]
    if shown := [peak for peak in peaks if peak > 0]:
        ax.set_ylim(min(shown) / 300, 3 * max(shown))
    ax.set(xlabel="ℓ", title=title)
    ax.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2)


def channel_figures(
    pipeline: Pipeline,
    sky: Sky,
    output: np.ndarray,
    error: np.ndarray | None,
    channels: list[int],
) -> Iterator[tuple[str, Figure]]:
    fitted = Fitted(pipeline)
    frame, coefficients = fitted.frame, fitted.one_sky(sky)
    instrument = check_instrument(frame.instrument)
    given = fitted.needlets.inverse_transform(coefficients)  # at the output's beam
    ((kept, whole),) = fitted.outputs(coefficients)
    whole = harmonics.filtered(whole, frame.lmax, frame.bands.coverage())
    filters, noise = frame.beams.own_to_output(), _noise_spectra(pipeline)
    cmb = cmb_spectrum(frame.lmax)[["TEB".index(field) for field in frame.fields]]
    valid = frame.mask.valid(frame.n_channels, fitted.weights.needed)
    tapers: dict[bytes, np.ndarray] = {}
    for channel in channels:
        name = frame.names[channel]
        unit = instrument.units[channel]
        n = len(frame.fields)
        maps = {"Input": given[channel], "Foregrounds": output[channel]}
        maps["Removed"] = given[channel] - output[channel]
        high = off_plane(frame, valid[channel])
        if (key := np.packbits(high).tobytes()) not in tapers:
            width = min(_TAPER / frame.lmax, 0.3 * np.sqrt(frame.pixels.mean(high)))
            tapers = {key: apodised(frame.pixels, 1.0 * high, width)}
        pair = np.stack([whole[:, channel], kept[:, channel]], axis=1)
        three = np.concatenate([pair, pair[:, :1] - pair[:, 1:]], axis=1)
        spectra = fitted.observed(tapers[key]).pseudo(three).swapaxes(0, 1)
        curves = dict(zip(maps, spectra, strict=True))
        response = instrument.response("cmb")[channel] * frame.beams.true()[:, channel]
        curves["CMB, expected"] = cmb * (response * filters[:, channel]) ** 2
        if noise is not None:
            curves["Noise, drawn from its model"] = (
                noise[:, channel] * filters[:, channel] ** 2
            )
        if error is not None:
            maps["Error, rms"] = error[channel]
        for index, (stokes, field) in enumerate(
            zip(STOKES[frame.fields], frame.fields, strict=True)
        ):
            label = name if n == 1 else f"{name} {stokes}"
            figure = plt.figure(figsize=(11, 5), layout="constrained")
            grid = figure.add_gridspec(1, 2, width_ratios=(2, 1))
            left, right = (figure.add_subfigure(grid[side]) for side in (0, 1))
            axes = left.subplots(2, 2).ravel()
            axes[-1].set_axis_off()
            first = _by_stokes(frame, given[channel])[index]
            for ax, (title, values) in zip(axes, maps.items(), strict=False):
                like = first if title == "Foregrounds" else None
                _show(
                    ax,
                    _by_stokes(frame, values)[index],
                    f"{label}: {title.lower()}",
                    unit,
                    like,
                )
            ours = {title: spectra[index] for title, spectra in curves.items()}
            _plot_spectra(
                right.subplots(), ours, f"{field * 2}: ℓ(ℓ+1)Cℓ/2π, ({unit})²"
            )
            yield label, figure


def component_figure(
    frame: Frame, name: str, maps: np.ndarray, error: np.ndarray | None, unit: str
) -> Figure:
    columns = (
        {name: maps} if error is None else {name: maps, f"{name}: error, rms": error}
    )
    shape = len(frame.fields), len(columns)
    figure, axes = plt.subplots(
        *shape,
        figsize=(5 * shape[1], 3.4 * shape[0]),
        layout="constrained",
        squeeze=False,
    )
    for column, (title, values) in zip(axes.T, columns.items(), strict=True):
        for ax, stokes, one in zip(
            column, STOKES[frame.fields], _by_stokes(frame, values), strict=True
        ):
            _show(
                ax, one, title if frame.fields == "T" else f"{stokes} of {title}", unit
            )
    return figure
