"""The first step: maps to needlet coefficients."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _tuning as tuning
from .._checks import check_choice, check_flag, check_integer, check_number, in_unit
from .._diagnostics.calibration import band_responses, calibrated
from .._diagnostics.input_checks import (
    check_beam_units,
    check_channels,
    check_keepers,
    check_reach,
)
from .._instrument.instrument import Instrument, check_instrument
from .._limits import check_memory
from .._masks.dipoles import holds_cmb_dipole
from .._masks.mask import Mask
from .._masks.user_masks import fitted_mask, listed_masks, region_of
from .._needlets.analysis import completed
from .._needlets.bands import Bands
from .._needlets.beams import Beams, fitted_beams, fitted_windows
from .._needlets.frame import Frame
from .._needlets.memory import check_fits
from .._needlets.splitting import SplitSky
from .._pixels import Healpix, Pixelisation, finest
from .._skies import SPLIT_HINT, STOKES, Labels, Skies, SkiesLike, shape_of
from .._skies.labels import check_labels
from .._skies.layout import Layout
from .._skies.maps import Placement
from .._skies.placing import place_channels, place_output, settle_sector
from .._sphere import harmonics
from .._sphere.grids import WHOLE
from .._sphere.windows import usual_first_peak
from .._typing import Numbers, PerChannel
from .base import Step, read_only, state_of, workers_of
from .coefficients import Coefficients
from .scores import at_output_beam, check_truth


class Planned(NamedTuple):
    """Skies that have passed every check, with the frame that was chosen for them."""

    frame: Frame
    skies: Skies


class NeedletTransform(Step[Frame]):
    """Bring the channels to one resolution and split them into needlet bands.

    X is one sky, ``(n_channels, n_pix)``, or several, ``(n_skies, n_channels,
    n_pix)``, with each channel at its own beam. A `Sky`, a list of maps of different
    nsides and a lazy set of skies are taken too, and astropy quantities are converted.
    In place of HEALPix maps, a channel may hold a pixell ``ndmap`` in CAR, or a_ℓm.
    The output goes to the next step.

    Parameters
    ----------
    instrument : Instrument, optional
        Without one, the channels are taken to share one resolution and one
        thermodynamic unit.
    ell_peaks : array-like, optional
        The multipole at which each band peaks. ``[0]`` is a single band. The default
        is 0, 64, 256, then steps of about √2 up to `lmax`, one of which falls where
        the widest beam ends, and one at each end of the instrument's `ell_ranges`.
        With a fifth of the sky masked, 128 replaces 64. A small patch drops the peaks
        below which it has too few modes.
    first_peak : int or sequence of int, optional
        One peak or several in place of that 64 or 128, with or without a mask. None
        above 128 is used, and none close to `lmax`.
    windows : {"cosine", "gaussian", "mexican"} or array-like, default="cosine"
        The bands' shape, or h_ℓ itself as ``(n_bands, lmax + 1)`` with Σh² = 1.
    lmax : int, optional
        The default is 2·nside, or the end of the `windows` array.
    output_fwhm : float, optional
        The output's Gaussian beam in arcminutes. None returns each channel at its own.
    mask : array-like, optional
        At any nside: 0 is masked, and other values up to 1 weigh the covariances.
        Pixels that are bad in `fit` (NaN, UNSEEN, masked) join it. It may be one for
        each channel, in that channel's coordinates, with None for no mask.
    footprints : {"common", "each"}, default="common"
        Whether to keep only the sky that all channels share, or to let every place use
        the channels that saw it. A channel's output is then NaN where it did not.
    holes : array-like, optional
        Like `mask`, but the output is returned filled there. See `source_mask`.
    mask_coordinates : {"G", "C", "E", "B"}, optional
        Those of `mask`, `holes` and `dipole_mask`, if they state none. By default, one
        mask for all the channels is in the output's coordinates.
    coordinates : {"G", "C", "E", "B"} or one for each channel, optional
        Those of the maps, if they state none or the wrong ones.
    rotate_to : {"G", "C", "E", "B"}, optional
        The output's coordinates. Without it nothing is rotated.
    output_pixels : int or array, optional
        An nside, or a map whose pixels the output is to have. The default is the
        finest channel's.
    nest : bool, default=False
        Whether the output is NESTED, and any plain array that is given. Maps that this
        package returned know their own ordering.
    fields : {"T", "TEB", "EB"}, default="T"
        The last two take an axis of I, Q, U or Q, U before the pixel axis.
    n_iter : int, optional
        Full refinements of the HEALPix analysis, beyond that of the poles, which is
        always made. The default is none up to lmax = 2·nside, and one above. Three
        bring a band-limited map back to 1e-6 up to 2·nside, and ten up to 2.5·nside.
    remove_dipole : bool, default=False
        Subtract from each temperature map its own monopole and dipole. The CMB's need
        no removing, and others are separated like any mode of the first band.
    dipole_mask : array-like, optional
        A map at any nside, true where `remove_dipole` is to fit. Without it the fit
        takes every unmasked pixel, and an unmasked Galactic plane then sets it.
    pixel_windows : bool, default=True
        Whether maps of different nsides were averaged over their pixels, as real maps
        are. Those from `make_sky` and from healpy's ``alm2map`` were not.
    n_jobs : int, optional
        Threads, or -1 for one a core. None is one, unless ``joblib.parallel_config``
        says otherwise.
    verbose : bool, default=False
        Show progress bars.

    Attributes
    ----------
    windows_ : ndarray of shape (n_bands, lmax + 1)
    channels_ : ndarray of bool, of shape (n_bands, n_channels)
        Which channels each band uses.
    mask_ : ndarray of shape (n_pix,) or None
    lmax_, nside_ : int
        The output's, which has the nside of the finest channel.
    coordinates_ : {"G", "C", "E", "B"} or None
        The output's. A plain array states none.
    sky_fraction_ : float
        The share of the sky that the mask and the bad pixels leave.
    responses_ : ndarray of shape (n_bands, n_channels)
        Each channel's response to the CMB over the stated one, as measured if the
        instrument has ``calibration_errors``. Otherwise it is 1.
    gains_ : ndarray of shape (n_channels,)
        The same at ℓ = 0, where a beam's width does not matter.

    Examples
    --------
    >>> from gilc_sklearn import Instrument, NeedletTransform
    >>> from gilc_sklearn.datasets import make_sky
    >>> wmap = Instrument.preset("wmap")
    >>> sky = make_sky(wmap, nside=32, random_state=0).total
    >>> needlets = NeedletTransform(wmap, ell_peaks=[0, 32, 64]).fit(sky)
    >>> needlets.windows_.shape
    (3, 65)
    >>> needlets.inverse_transform(needlets.transform(sky)).shape
    (5, 12288)
    """

    def __init__(
        self,
        instrument: Instrument | None = None,
        *,
        ell_peaks: Numbers | None = None,
        first_peak: int | Sequence[int] | None = None,
        windows: Literal["cosine", "gaussian", "mexican"] | np.ndarray = "cosine",
        lmax: int | None = None,
        output_fwhm: float | None = None,
        mask: ArrayLike | None = None,
        footprints: Literal["common", "each"] = "common",
        holes: ArrayLike | None = None,
        mask_coordinates: str | None = None,
        coordinates: PerChannel[str | None] = None,
        rotate_to: str | None = None,
        output_pixels: int | np.ndarray | None = None,
        nest: bool = False,
        fields: str = "T",
        n_iter: int | None = None,
        remove_dipole: bool = False,
        dipole_mask: ArrayLike | None = None,
        pixel_windows: bool = True,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.instrument = instrument
        self.ell_peaks = ell_peaks
        self.first_peak = first_peak
        self.windows = windows
        self.lmax = lmax
        self.output_fwhm = output_fwhm
        self.mask = mask
        self.footprints = footprints
        self.holes = holes
        self.mask_coordinates = mask_coordinates
        self.coordinates = coordinates
        self.rotate_to = rotate_to
        self.output_pixels = output_pixels
        self.nest = nest
        self.fields = fields
        self.n_iter = n_iter
        self.remove_dipole = remove_dipole
        self.dipole_mask = dipole_mask
        self.pixel_windows = pixel_windows
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: SkiesLike, y: SkiesLike | None = None) -> Self:
        """Choose the bands and the mask. Of `y`, only the shape is checked."""
        frame, skies = planned(self, X, y)
        frame, whole = self._completed(frame, skies)
        if getattr(frame.instrument, "calibration_errors", None) is not None:
            frame = self._calibrated(frame, skies, whole).frame
        self._keep(frame)
        return self

    def _calibrated(
        self, frame: Frame, skies: Skies, whole: list[np.ndarray] | None
    ) -> Coefficients:
        workers = workers_of(self)
        coefficients = Coefficients.of(frame, skies, workers, whole)
        if (errors := getattr(frame.instrument, "calibration_errors", None)) is None:
            return coefficients

        def under(current: Frame) -> Coefficients:
            if current.completion is None or current.beams.gains is None:
                return replace(coefficients, frame=current)
            # What is predicted for a channel must have its measured response too.
            refitted, whole = self._completed(replace(current, completion=None), skies)
            return Coefficients.of(refitted, skies, workers, whole)

        def data(current: Frame) -> Iterator[SplitSky]:
            return (under(current) if current.beams.restores else coefficients).each(
                workers
            )

        return under(calibrated(frame, errors, data, workers))

    def _completed(
        self, frame: Frame, skies: Skies
    ) -> tuple[Frame, list[np.ndarray] | None]:
        """Fit how channels are predicted from others, if they must be, on one sky."""
        alike = len(set(skies.pixels)) == 1 or all(
            isinstance(p, Healpix) for p in skies.pixels
        )
        if (
            frame.mask.footprints
            or frame.beams.restores
            or (frame.mask.is_cut and not alike)
        ):
            whole, completion = completed(frame, skies[0], workers_of(self))
            return replace(frame, completion=completion), whole
        return frame, None

    def _plan(self, X: SkiesLike, y: SkiesLike | None) -> Planned:
        fields, workers = check_choice("fields", self.fields, STOKES), workers_of(self)
        instrument = (
            None if self.instrument is None else check_instrument(self.instrument)
        )
        skies = Skies(X, fields, "X", check_flag("nest", self.nest), instrument)
        self._check_channel_count(len(skies.pixels))
        check_labels(skies.labels, instrument)
        if y is not None:
            check_truth(y, shape_of(X), channel_axis=int(not skies.single))
        each = check_choice("footprints", self.footprints, ("common", "each")) == "each"
        labels = place_channels(skies, self.coordinates, self.rotate_to)
        output, labels = place_output(
            self.output_pixels, skies, labels, self.nest, each
        )
        lmax = self._lmax(min(finest(skies.pixels), output, key=lambda p: p.usual_lmax))
        output, sources = settle_sector(skies, output, lmax)
        mixed = len({(type(p), p.n_given < p.n_pix) for p in skies.pixels}) > 1
        masked, itemsize = self.mask is not None or each, skies.dtype.itemsize
        filters = (*instrument.transfers, *instrument.mode_cuts) if instrument else ()
        check_fits(
            skies.pixels,
            len(fields),
            lmax,
            itemsize,
            workers.threads,
            masked,
            each or mixed or any(each is not None for each in filters),
        )
        check_memory(
            len(skies.pixels) * len(fields) * output.n_pix * itemsize,
            f"An output at {output}",
            "Give output_pixels fewer pixels.",
        )
        layout = replace(self._layout(skies, output, lmax), sources=sources)
        mask, region = self._masks(skies, layout, labels, each)
        beams, bands = self._bands(layout, lmax, mask)
        if not layout.remove_dipole and fields != "EB" and output.sector == WHOLE:
            response = None if instrument is None else instrument.response("cmb")
            if beams.filtering:
                response = response * beams.filtering.keeps_dipole()
            found = (
                holds_cmb_dipole(sky, skies.pixels, mask, response)
                for sky in skies.at_hand()
            )
            layout = replace(layout, cmb_dipole=any(found))
        frame = Frame(instrument, labels, layout, mask, beams, bands, region)
        check_channels(frame, skies[0])
        check_beam_units(instrument, beams.output_fwhm)
        check_reach(frame)
        check_keepers(frame)
        return Planned(frame, skies)

    def _masks(
        self, skies: Skies, layout: Layout, labels: Labels, each: bool
    ) -> tuple[Mask, np.ndarray | None]:
        """Return the observed sky, and the part of it in which to fit dipoles."""
        placement = Placement(layout.nest, labels.coordinates, bool(self.rotate_to))
        if (system := self.mask_coordinates) is not None:
            check_choice("mask_coordinates", system, "GCEB")
        masks, holes, regions = (
            listed_masks(getattr(self, name), name, layout, placement, system)
            for name in ("mask", "holes", "dipole_mask")
        )
        mask = fitted_mask(masks, holes, each, skies, layout)
        if not regions:
            return mask, None
        if not layout.remove_dipole:
            raise ValueError("dipole_mask has no use without remove_dipole=True.")
        region = region_of(regions[0], mask)
        if len(regions) > 1 or np.count_nonzero(region) < 12:
            raise ValueError(
                "dipole_mask must be one map, or leaves too little observed sky. In "
                "it, 1 means used."
            )
        return mask, region

    def _bands(self, layout: Layout, lmax: int, mask: Mask) -> tuple[Beams, Bands]:
        fwhm = in_unit("output_fwhm", self.output_fwhm, "arcmin")
        beams = fitted_beams(
            self.instrument,
            layout.given,
            layout.output,
            layout.fields,
            lmax,
            check_flag("pixel_windows", self.pixel_windows),
            None if fwhm is None else check_number("output_fwhm", fwhm),
        )
        patch = None if layout.output.sector == WHOLE else mask.sky_fraction
        windows = windows_for(self, beams, mask.least_fraction, patch)
        return beams, Bands.resolved_by(beams, windows)

    def _layout(self, skies: Skies, output: Pixelisation, lmax: int) -> Layout:
        n_iter = self.n_iter
        if n_iter is None:
            n_iter = int(any(pixels.needs_iteration(lmax) for pixels in skies.pixels))
        return Layout(
            pixels=skies.pixels,
            output=output,
            fields=self.fields,
            nest=bool(self.nest),
            n_iter=check_integer("n_iter", n_iter, 0),
            remove_dipole=check_flag("remove_dipole", self.remove_dipole),
        )

    def _check_channel_count(self, n_channels: int) -> None:
        if self.instrument is not None and n_channels != len(
            check_instrument(self.instrument)
        ):
            raise ValueError(
                f"X has {n_channels} channels, but the instrument has "
                f"{len(self.instrument)}. For I, Q, U maps, set fields. {SPLIT_HINT}"
            )
        if n_channels < 2:
            raise ValueError(f"Separation needs two channels or more. {SPLIT_HINT}")

    def _lmax(self, pixels: Pixelisation) -> int:
        lmax = self.lmax
        if lmax is None and np.ndim(self.windows) == 2:
            lmax = np.shape(self.windows)[1] - 1
        if lmax is None:
            return pixels.usual_lmax
        lmax = check_integer("lmax", lmax, 2)
        pixels.check_lmax(lmax)
        return lmax

    def transform(self, X: SkiesLike) -> Coefficients:
        """Return the needlet coefficients, in a container for the next step.

        Its one public method, ``alms(sky=0)``, gives the a_ℓm behind them in healpy's
        order, as ``(n_channels, n_fields, n_alm)``, each channel at its own beam.
        """
        return Coefficients.checked(state_of(self), X, workers_of(self))

    def fit_transform(
        self, X: SkiesLike | Planned, y: SkiesLike | None = None
    ) -> Coefficients:
        """Fit, and return the needlet coefficients."""
        frame, skies = planned(self, X, y)
        frame, whole = self._completed(frame, skies)
        coefficients = self._calibrated(frame, skies, whole)
        self._keep(coefficients.frame)
        return coefficients

    def inverse_transform(self, X: Coefficients) -> np.ndarray:
        """Merge the bands into maps at the output beam.

        A channel lacks the bands that it does not resolve.
        """
        frame = state_of(self)
        coverage = frame.bands.coverage()
        return self._coefficients(X, frame).to_maps(
            lambda sky, _: harmonics.filtered(
                at_output_beam(frame, sky.alms), frame.lmax, coverage
            ),
            False,
            workers_of(self),
        )

    @property
    def windows_(self) -> np.ndarray:
        return read_only(state_of(self).bands.windows)

    @property
    def channels_(self) -> np.ndarray:
        return read_only(state_of(self).bands.used)

    @property
    def mask_(self) -> np.ndarray | None:
        mask = state_of(self).mask
        if mask.weights is None:
            return None
        weights = read_only(mask.pixels.from_rings(mask.weights))
        return mask.pixels.shaped(weights, self.coordinates_)

    @property
    def lmax_(self) -> int:
        return state_of(self).lmax

    @property
    def nside_(self) -> int:
        return Healpix.like(state_of(self).pixels).nside

    @property
    def coordinates_(self) -> str | None:
        return state_of(self).labels.coordinates

    @property
    def sky_fraction_(self) -> float:
        return state_of(self).mask.sky_fraction

    @property
    def responses_(self) -> np.ndarray:
        return band_responses(state_of(self))

    @property
    def gains_(self) -> np.ndarray:
        frame = state_of(self)
        gains = frame.beams.gains
        return np.ones(frame.n_channels) if gains is None else read_only(gains)


def planned(
    step: NeedletTransform, X: SkiesLike | Planned, y: SkiesLike | None = None
) -> Planned:
    """Return the bands and the mask that a fit would choose, with no transform."""
    return X if isinstance(X, Planned) else step._plan(X, y)  # noqa: SLF001


def windows_for(
    step: NeedletTransform, beams: Beams, least_fraction: float, patch: float | None
) -> np.ndarray:
    """Return h_ℓ. `patch` is the sky fraction, if the maps lie on a wedge."""
    first = [usual_first_peak(least_fraction)]
    if (given := step.first_peak) is not None:
        listed = np.ravel(np.array(given, object)).tolist() or [given]
        first = sorted({check_integer("first_peak", peak, 1) for peak in listed})
    # A share f of the sky has f·ℓ² modes below ℓ.
    lowest = np.sqrt(tuning.PATCH_MODES * len(beams.own) / patch) if patch else 0
    return fitted_windows(beams, step.windows, step.ell_peaks, first, lowest)
