"""Pictures of bands, maps, ranks, spectra and scores. Needs the ``plot`` extra.

Each function returns a Matplotlib figure. Maps are drawn in their own coordinates,
with longitude rising to the left.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV

from ._checks import suggestion
from ._estimators.base import state_of
from ._estimators.needlet_transform import NeedletTransform
from ._estimators.pipeline import find_step
from ._estimators.subspace_rank import SignalSubspaceRank
from ._pixels import Wedge
from ._skies.maps import Placement
from ._weights.plan import threshold_value
from .model_selection import ErrorBudget, ThresholdCV
from .results import TensorRatio

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator
except ImportError as error:
    raise ImportError(
        'Pictures need matplotlib. Install it, or this package with its "plot" extra.'
    ) from error

__all__ = [
    "plot_bands",
    "plot_maps",
    "plot_ranks",
    "plot_spectra",
    "plot_tensor_ratio",
    "plot_validation_curve",
]

Patch = tuple[float, float, float]
Search: TypeAlias = ThresholdCV | GridSearchCV | RandomizedSearchCV


def _axes(ax: Axes | None) -> tuple[Figure, Axes]:
    if ax is None:
        return plt.subplots(figsize=(7, 4), layout="constrained")
    return cast(Figure, ax.figure), ax


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")  # users' text is not TeX


def _project(values: ArrayLike, nest: bool, patch: Patch | None) -> np.ndarray:
    from healpy import projector, vec2ang

    found = Placement(nest).place(values, "Each map")
    if patch is None and isinstance(found.pixels, Wedge):  # a speck on the whole sky
        rows, columns = found.pixels.rows, found.pixels.columns
        image = found.pixels.from_rings(found.rings()).reshape(rows[2], columns[2])
        step = -(-max(image.shape) // 900)
        return np.ma.masked_invalid(image[:: -step * rows[1], :: -step * columns[1]])
    if patch is None:
        view = projector.MollweideProj(xsize=900)
    else:
        view = projector.GnomonicProj(
            rot=patch[:2], xsize=400, reso=patch[2] * 60 / 400
        )

    def lookup(*xyz: np.ndarray) -> np.ndarray:
        theta, phi = vec2ang(np.stack(xyz, axis=-1))
        return found.pixels.pixels_at(theta, phi).reshape(np.shape(xyz[0]))

    return np.ma.masked_invalid(view.projmap(found.rings(), lookup))


def _panels(
    count: int, n_columns: int, patch: Patch | None
) -> tuple[Figure, np.ndarray]:
    n_columns = min(n_columns, count)
    n_rows = -(-count // n_columns)
    size = (4.4 * n_columns, (3.1 if patch is None else 4.6) * n_rows)
    figure, axes = plt.subplots(
        n_rows, n_columns, figsize=size, squeeze=False, layout="constrained"
    )
    for ax in axes.flat:
        ax.set_axis_off()
    return figure, axes.ravel()[:count]


def _draw(
    ax: Axes,
    image: np.ndarray,
    title: str,
    label: str,
    colours: str | Colormap,
    span: tuple[float, float],
) -> Colorbar:
    drawn = ax.imshow(
        image,
        colours,
        vmin=span[0],
        vmax=span[1],
        origin="lower",
        interpolation="nearest",
    )
    ax.set_title(_plain(title), fontsize=11)
    bar = ax.figure.colorbar(
        drawn, ax=ax, location="bottom", shrink=0.7, pad=0.03, label=_plain(label)
    )
    if bar.ax.get_xscale() == "linear":
        bar.ax.locator_params(nbins=4)  # long labels would run into each other
    return bar


def _log_x(ax: Axes) -> None:
    """Label 1, 2, 5 and so on, since the usual labels collide over a short range."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter="")


def plot_maps(
    maps: Mapping[str, ArrayLike],
    *,
    patch: Patch | None = None,
    unit: str = "",
    limits: Mapping[str, float] | None = None,
    n_columns: int = 3,
    nest: bool = False,
) -> Figure:
    """Draw maps side by side, such as an input, an output and an error.

    Parameters
    ----------
    maps : dict of title to HEALPix map
    patch : (longitude, latitude, width), optional
        In degrees. The default is the whole sky.
    unit : str, optional
    limits : dict of title to float, optional
        Colours run from minus to plus this value. The default clips 5% of the pixels
        of the whole sky, or 1% of a patch.
    n_columns : int, default=3
    nest : bool, default=False
        Whether plain arrays are NESTED. A pipeline's outputs know their ordering.
    """
    if not isinstance(maps, Mapping) or not maps:
        raise TypeError("maps must be a dict, such as {'Output': foregrounds[2]}.")
    images = {title: _project(values, nest, patch) for title, values in maps.items()}
    figure, axes = _panels(len(maps), n_columns, patch)
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        shown = np.abs(np.ma.compressed(image))
        usual = np.percentile(shown, 95 if patch is None else 99) if shown.size else 0
        limit = (limits or {}).get(title, usual or 1)
        _draw(ax, image, title, unit, "coolwarm", (-limit, limit))
    return figure


def plot_ranks(
    pipeline: BaseEstimator,
    bands: Sequence[int] | None = None,
    *,
    field: str | None = None,
    patch: Patch | None = None,
) -> Figure:
    """Draw the number of foreground modes in each band of a fitted pipeline.

    Parameters
    ----------
    pipeline : Pipeline or SignalSubspaceRank
    bands : sequence of int, optional
        The default is every band.
    field : {"T", "E", "B"}, optional
        The default is the first fitted.
    patch : (longitude, latitude, width), optional
    """
    step = find_step(pipeline, SignalSubspaceRank)
    frame = state_of(step).frame
    if field not in (None, *frame.fields):
        raise ValueError(
            f"field={field!r} was not fitted. {suggestion(field, frame.fields)}"
        )
    ranks = step.rank_maps(128 if patch is None else 256)
    if frame.fields != "T":
        ranks = ranks[frame.fields.index(field or frame.fields[0])]
    chosen = frame.bands.active if bands is None else list(bands)
    top = int(np.nanmax(ranks[chosen]))
    figure, axes = _panels(len(chosen), 3, patch)
    for ax, band in zip(axes, chosen, strict=True):
        title = (
            f"{frame.bands.describe(band)}, {len(frame.bands.channels(band))} channels"
        )
        bar = _draw(
            ax,
            _project(ranks[band], False, patch),
            title,
            "foreground modes",
            plt.get_cmap("viridis", top + 1),
            (-0.5, top + 0.5),
        )
        bar.set_ticks(range(0, top + 1, top // 12 + 1))
    return figure


def plot_bands(pipeline: BaseEstimator, *, ax: Axes | None = None) -> Figure:
    """Draw the needlet windows of a fitted pipeline or `NeedletTransform`."""
    needlets = find_step(pipeline, NeedletTransform)
    figure, ax = _axes(ax)
    for band, window in enumerate(needlets.windows_):
        count = needlets.channels_[band].sum()
        ax.plot(window, label=f"band {band}: {count} channels")
    ax.set(
        xlabel=r"$\ell$", ylabel=r"$h_\ell$", xlim=(0, needlets.lmax_), ylim=(0, 1.05)
    )
    if len(needlets.windows_) <= 14:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def plot_spectra(
    budget: ErrorBudget,
    channel: int | str = 0,
    *,
    field: int = 0,
    ax: Axes | None = None,
) -> Figure:
    """Draw the spectrum of each part of the error.

    Parameters
    ----------
    budget : ErrorBudget
    channel : int or str, default=0
    field : int, default=0
        With polarisation, the index of the field.
    ax : Axes, optional
    """
    if isinstance(channel, str) and channel not in budget.names:
        raise ValueError(
            f"There is no channel {channel!r}. {suggestion(channel, budget.names)}"
        )
    index = budget.names.index(channel) if isinstance(channel, str) else channel
    (figure, ax), top = _axes(ax), 0.0
    for name, spectra in budget.spectra.items():
        spectrum = (spectra if spectra.ndim == 2 else spectra[field])[index, 2:]
        ell = np.arange(2, spectrum.size + 2)
        power = ell * (ell + 1) * spectrum / (2 * np.pi)
        top = max(top, power.max())
        ax.loglog(
            ell, power, label=_plain(name), color="k" if name == "total" else None, lw=1
        )
    # A deprojected term lies many decades down, and would flatten the others.
    ax.set(
        xlabel=r"$\ell$",
        ylabel=r"$\ell(\ell+1)C_\ell/2\pi$",
        ylim=(top * 1e-6, top * 3),
    )
    ax.set_title(f"Error in {_plain(budget.names[index])}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def plot_tensor_ratio(result: TensorRatio) -> Figure:
    """Draw the B spectrum with the parts of its model, and the posterior of r."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    spectra, ell, limit = result.spectra, result.ell, result.upper_limit()
    parts = {name: spectra[name] for name in ("noise", "lensing", "foregrounds")}
    model = sum(parts.values()) + result.r * spectra["tensor"]
    errors = model * np.sqrt(2 / result.n_modes)
    left.errorbar(ell, spectra["measured"], errors, fmt="ko", ms=4, label="measured")
    left.plot(ell, model, "k", lw=1, label="best fit")
    parts["tensors at the 95% limit"] = limit * spectra["tensor"]
    for name, values in parts.items():
        left.plot(ell, np.where(values > 0, values, np.nan), label=name)
    _log_x(left)
    left.set(yscale="log", xlabel=r"$\ell$")
    left.set_ylabel(r"$\ell(\ell+1)C_\ell^{BB}/2\pi$ in µK²")
    left.legend(frameon=False, fontsize=9)
    right.plot(result.grid, result.density / result.density.max(), "k")
    right.axvline(0, color="0.7", lw=1)
    right.axvline(limit, color="C3", ls="--", label=f"r < {limit:.2g} (95%)")
    right.axvline(
        result.r_without_template, color="C2", ls=":", label="fit with no template"
    )
    marks = [0, limit, result.r_without_template, result.r]
    right.set(
        xlabel="r",
        ylabel="posterior over its peak",
        title=f"r = {result.r:.2g} ± {result.sigma:.2g}",
        xlim=(min(marks) - 3.5 * result.sigma, max(marks) + 2 * result.sigma),
        ylim=(0, 1.25),
    )
    right.locator_params(axis="x", nbins=5)
    right.legend(frameon=False, fontsize=9, loc="upper left")
    return figure


def _curve(
    search: Search, parameter: str | None, metric: str
) -> tuple[str, list, np.ndarray]:
    if isinstance(search, ThresholdCV):
        return "threshold", search.thresholds_, search.scores_
    candidates = search.cv_results_["params"]
    if parameter not in candidates[0] and (parameter or len(candidates[0]) > 1):
        raise ValueError(
            f"Name the parameter to draw. {suggestion(parameter, candidates[0])}"
        )
    parameter = parameter or next(iter(candidates[0]))
    scores = np.array(
        [search.cv_results_[f"split{i}_test_{metric}"] for i in range(search.n_splits_)]
    )
    best: dict[str, int] = {}
    for index in np.argsort(-scores.mean(axis=0)):
        best.setdefault(repr(candidates[index].get(parameter)), index)
    chosen = sorted(best.values())
    return parameter, [candidates[i].get(parameter) for i in chosen], scores[:, chosen]


def plot_validation_curve(
    search: Search,
    parameter: str | None = None,
    *,
    metric: str = "score",
    ax: Axes | None = None,
) -> Figure:
    """Draw the mean score against one parameter, with each fold's own curve behind it.

    Folds differ far more in level than in shape, so each is shifted to the mean level.

    Parameters
    ----------
    search : fitted ThresholdCV, GridSearchCV or RandomizedSearchCV
    parameter : str, optional
        Needed if several were searched; the others are then at their best.
    metric : str, default="score"
        The name of a scorer, if there were several.
    ax : Axes, optional
    """
    name, values, scores = _curve(search, parameter, metric)
    figure, ax = _axes(ax)
    if name.endswith("threshold") and all(np.ndim(value) == 0 for value in values):
        values = [threshold_value(value) or 1.0 for value in values]
    if all(isinstance(value, int | float) and value > 0 for value in values):
        order = np.argsort(values)
        x, scores = np.array(values)[order], scores[:, order]
        _log_x(ax)
    else:
        x = np.array([_plain(value) for value in values])
    mean = scores.mean(axis=0)
    for fold in scores:
        ax.plot(x, fold - np.nanmean(fold) + np.nanmean(mean), color="0.8", lw=1)
    ax.plot(x, mean, "o-", label="mean over folds")
    ax.plot(x[np.nanargmax(mean)], np.nanmax(mean), "*", markersize=16, label="best")
    ax.set(xlabel=name, ylabel=metric)
    ax.legend(frameon=False)
    return figure
