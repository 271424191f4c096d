"""The first step: maps to needlet coefficients."""

from typing import Any, Self

import numpy as np

from .._checks import check_choice, check_flag, check_integer, check_number
from .._instrument.instrument import Instrument, check_instrument
from .._needlets.analysis import analyse_sky, check_layout, check_pixels
from .._needlets.containers import Coefficients
from .._needlets.errors import at_output_beam, check_truth
from .._needlets.frame import Frame
from .._skies import SPLIT_HINT, STOKES, Skies, shape_of
from .._sphere import harmonics, pixels
from .._sphere.masks import sky_fraction_of
from .._sphere.windows import gaussian_beam, needlet_windows
from . import inputs
from .base import Step, read_only


class NeedletTransform(Step[Frame]):
    """Bring the channels to one resolution and split them into needlet bands.

    X is one sky, ``(n_channels, n_pix)``, or several, ``(n_skies, n_channels,
    n_pix)``, with each channel at its own beam. A `Sky`, a list of maps of different
    nsides and a lazy set of skies are taken too. The output goes to the next step.

    Parameters
    ----------
    instrument : Instrument, optional
        Without one, the channels are taken to share one resolution and one
        thermodynamic unit.
    ell_peaks : array-like, optional
        The multipole at which each band peaks. ``[0]`` is a single band. The default
        is 0, 64, 256, then steps of about √2 up to `lmax`, one of which falls where
        the widest beam ends. With a fifth of the sky masked, 128 replaces 64.
    windows : {"cosine", "gaussian"} or array-like, default="cosine"
        The bands' shape, or h_ℓ itself as ``(n_bands, lmax + 1)`` with Σh² = 1.
    lmax : int, optional
        The default is 2·nside, or the end of the `windows` array.
    output_fwhm : float, optional
        The output's Gaussian beam in arcminutes. None returns each channel at its own.
    mask : array-like, optional
        At any nside: 0 is masked, and other values up to 1 weigh the covariances.
        Pixels that are bad in `fit` (NaN, UNSEEN, masked) join it.
    nest : bool, default=False
        Whether the maps, the mask and the output are NESTED.
    fields : {"T", "TEB", "EB"}, default="T"
        The last two take an axis of I, Q, U or Q, U before the pixel axis.
    n_iter : int, optional
        Full refinements of the HEALPix analysis, beyond that of the poles, which is
        always made. The default is none up to lmax = 2·nside, and one above. Three
        bring a band-limited map back to 1e-6 up to 2·nside, and ten up to 2.5·nside.
    remove_dipole : bool, default=False
        Subtract from each temperature map the monopole and dipole of its unmasked
        pixels. Otherwise they are separated like any other mode of the first band.
    n_jobs : int, optional
        Threads. None is one, and -1 is one for each core.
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
        ell_peaks: Any = None,
        windows: Any = "cosine",
        lmax: int | None = None,
        output_fwhm: float | None = None,
        mask: Any = None,
        nest: bool = False,
        fields: str = "T",
        n_iter: int | None = None,
        remove_dipole: bool = False,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.instrument = instrument
        self.ell_peaks = ell_peaks
        self.windows = windows
        self.lmax = lmax
        self.output_fwhm = output_fwhm
        self.mask = mask
        self.nest = nest
        self.fields = fields
        self.n_iter = n_iter
        self.remove_dipole = remove_dipole
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the bands and the mask. Of `y`, only the shape is checked."""
        self._fit(X, y)
        return self

    def _fit(self, X: Any, y: Any) -> Skies:
        skies = Skies(X, check_choice("fields", self.fields, STOKES))
        self._check_channel_count(len(skies.nsides))
        if y is not None:
            check_truth(y, shape_of(X), channel_axis=int(not skies.single))
        lmax = self._lmax(max(skies.nsides))
        threads, masked = self._workers().threads, self.mask is not None
        inputs.check_fits(skies, len(self.fields), lmax, threads, masked)
        beams = inputs.usable_beams(self.instrument, skies.nsides, lmax)
        fwhm = self.output_fwhm
        fwhm = None if fwhm is None else check_number("output_fwhm", fwhm)
        n_iter = (
            int(lmax > 2 * min(skies.nsides)) if self.n_iter is None else self.n_iter
        )
        mask = inputs.fitted_mask(self.mask, skies, self.nest)
        frame = Frame(
            instrument=self.instrument,
            nsides=skies.nsides,
            fields=self.fields,
            nest=check_flag("nest", self.nest),
            n_iter=check_integer("n_iter", n_iter, 0),
            remove_dipole=check_flag("remove_dipole", self.remove_dipole),
            output_fwhm=fwhm,
            windows=needlet_windows(
                self.windows, self.ell_peaks, beams, sky_fraction_of(mask)
            ),
            beams=beams,
            working_beam=beams.max(axis=0)
            if fwhm is None
            else gaussian_beam(fwhm, lmax),
            mask=mask,
        )
        check_layout(frame, skies)
        inputs.check_channels(frame, skies[0])
        inputs.check_reach(frame)
        self._state = frame
        return skies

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

    def _lmax(self, nside: int) -> int:
        if self.lmax is not None:
            return inputs.checked_lmax(self.lmax, nside)
        if not isinstance(self.windows, str) and np.ndim(self.windows) == 2:
            return inputs.checked_lmax(np.shape(self.windows)[1] - 1, nside)
        return 2 * nside

    def transform(self, X: Any) -> Coefficients:
        """Return the needlet coefficients, in a container for the next step.

        Its one public method, ``alms(sky=0)``, gives the a_ℓm behind them in healpy's
        order, as ``(n_channels, n_fields, n_alm)``, each channel at its own beam.
        """
        frame = self._fitted()
        skies = Skies(X, frame.fields)
        check_layout(frame, skies)
        for index in range(1 if skies.lazy else len(skies)):
            check_pixels(frame, skies[index], "X")
        return self._analyse(skies)

    def fit_transform(self, X: Any, y: Any = None) -> Coefficients:
        """Fit, and return the needlet coefficients."""
        return self._analyse(self._fit(X, y))

    def _analyse(self, skies: Skies) -> Coefficients:
        frame = self._fitted()
        source = (
            skies if len(skies) > 1 else analyse_sky(frame, skies[0], self._workers())
        )
        return Coefficients(frame, source, skies.single, skies.dtype)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Merge the bands into maps at the output beam.

        A channel lacks the bands that it does not resolve.
        """
        frame = self._fitted()
        coverage = frame.coverage()
        return self._coefficients(X, frame).to_maps(
            lambda alms: harmonics.filtered(
                at_output_beam(frame, alms), frame.lmax, coverage
            ),
            False,
            self._workers(),
        )

    @property
    def windows_(self) -> np.ndarray:
        return read_only(self._fitted().windows)

    @property
    def channels_(self) -> np.ndarray:
        return read_only(self._fitted().used)

    @property
    def mask_(self) -> np.ndarray | None:
        frame = self._fitted()
        if frame.mask is None:
            return None
        return read_only(frame.mask if frame.nest else pixels.to_ring(frame.mask))

    @property
    def lmax_(self) -> int:
        return self._fitted().lmax

    @property
    def nside_(self) -> int:
        return self._fitted().nside
