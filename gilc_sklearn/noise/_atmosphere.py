"""White noise under an atmosphere."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_choice, check_flag, float_array, per_channel
from .._instrument.filters import split_transfer
from .._instrument.instrument import Instrument, check_instrument
from .._instrument.presets import ATMOSPHERES, PAIR_CORRELATION, PRESETS
from .._needlets.frame import Frame
from .._needlets.white_noise import depth_spectra
from .._skies.maps import is_several
from ._drawing import Maps
from ._expected import Request, Seen
from ._models import Hits, NoiseModel, Spectra, White, drawn


@dataclass(frozen=True, eq=False)
class Atmosphere(NoiseModel):
    """White noise and an atmosphere: N_ℓ = N_white · (1 + (ℓ / knee)^slope).

    Below ℓ = 2 the spectrum is flat.

    Parameters
    ----------
    knees : float or array-like
        For each channel, the ℓ at which the two are equal. 0 is no atmosphere.
    slopes : float or array-like, default=-3
    depths : array-like, optional
        As in `White`. The default is the instrument's own.
    pol_knees, pol_slopes : float or array-like, optional
        Those of E and B. The default is the same as in temperature.
    correlation : float or array-like of shape (n_channels, n_channels), default=0
        Of the atmosphere between channels. The white noise is independent.
    hits : array-like, optional
        As in `White`. The variance of both parts goes as 1 / hits.
    filtered : bool, default=False
        True if the instrument's `transfers` acted on the atmosphere too.

    Examples
    --------
    >>> from gilc_sklearn import Instrument
    >>> from gilc_sklearn.noise import Atmosphere
    >>> both = Instrument.preset("wmap") + Instrument.preset("so_sat")
    >>> Atmosphere.preset("so_sat", both).knees[3:8]
    array([ 0.,  0., 30., 30., 50.])
    """

    knees: ArrayLike
    slopes: ArrayLike = -3
    _: KW_ONLY
    depths: ArrayLike | None = None
    pol_knees: ArrayLike | None = None
    pol_slopes: ArrayLike | None = None
    correlation: ArrayLike = 0
    hits: Hits = None
    filtered: bool = False

    @classmethod
    def preset(
        cls,
        name: str,
        instrument: Instrument | None = None,
        *,
        channels: Sequence[str] | None = None,
        hits: Hits = None,
        filtered: bool = False,
    ) -> Self:
        """Return the published atmosphere of a Simons Observatory telescope.

        Parameters
        ----------
        name : {"so_sat", "so_lat"}
            The small telescopes publish only polarisation, which stands in for their
            temperature. The real atmosphere is far brighter there.
        instrument : Instrument, optional
            Its channels that have that preset's frequencies get the atmosphere, and
            the others none. The default is the preset itself.
        channels : sequence of str, optional
            The names of those channels, if the instrument does not have each of the six
            frequencies just once. Each gets the atmosphere of the nearest.
        hits : array-like, optional
            One hit map for those channels, or one or None for every channel.
        filtered : bool, default=False
        """
        table = ATMOSPHERES[check_choice("preset", name, ATMOSPHERES)]
        known = PRESETS[name]["frequencies"]
        ghz = (
            np.array(known)
            if instrument is None
            else check_instrument(instrument).frequencies
        )
        index = np.abs(np.log(ghz[:, None] / known)).argmin(axis=1)
        found = np.isin(ghz, known)
        if channels is not None:
            names = (instrument or Instrument.preset(name)).names
            found = np.isin(
                names, [check_choice("channel", c, names) for c in channels]
            )
        elif sorted(ghz[found]) != known:
            raise ValueError(
                f"{name} has one channel at each of {known} GHz. The instrument has "
                f"{ghz[found].tolist() or 'none'} of those frequencies. Name the "
                "channels that are under this atmosphere with channels=."
            )
        values = {key: np.take(row, index) * found for key, row in table.items()}
        # The two bands of one detector array, which stand side by side, share a sky.
        paired = (index == index[:, None] ^ 1) & found & found[:, None]
        paired &= (paired.sum(axis=0) == 1) & (paired.sum(axis=0) == 1)[:, None]
        correlation = np.where(np.eye(found.size), 1, PAIR_CORRELATION[name] * paired)
        if hits is not None and not is_several(hits):
            hits = [hits if each else None for each in found]
        return cls(**values, correlation=correlation, hits=hits, filtered=filtered)

    def _numbers(self, name: str, n_channels: int) -> np.ndarray:
        if (given := getattr(self, name)) is None:
            given = getattr(self, name.removeprefix("pol_"))
        values = float_array(name, per_channel(name, given, n_channels))
        sign = 1 if name.endswith("knees") else -1
        if values.ndim != 1 or (sign * values < 0).any():
            raise ValueError(
                f"{name} must be one number for each channel, and "
                f"{'0 or more' if sign > 0 else '0 or less, such as -3'}."
            )
        return values[:, None]

    def _correlation(self, n_channels: int) -> np.ndarray:
        given = float_array("correlation", self.correlation)
        matrix = given if given.ndim else np.where(np.eye(n_channels), 1, given)
        if (
            matrix.shape != (n_channels, n_channels)
            or not np.allclose(matrix, matrix.T)
            or not np.allclose(np.diag(matrix), 1)
            or np.linalg.eigvalsh(matrix)[0] < -1e-9
        ):
            raise ValueError(
                "correlation must be a number from 0 to 1, or a symmetric matrix of "
                f"{n_channels} rows with a diagonal of 1 and no negative eigenvalue."
            )
        return matrix

    def _parts(self, frame: Frame) -> tuple[White, np.ndarray, np.ndarray]:
        """Return the white model, its spectra, and the atmosphere's cross spectra."""
        if (white := depth_spectra(frame, self.depths)) is None:
            raise ValueError("Atmosphere needs depths, since the instrument has none.")
        n, ell = frame.n_channels, np.maximum(np.arange(frame.lmax + 1), 2)
        rms = np.sqrt(white)
        for values, field in zip(rms, frame.fields, strict=True):
            prefix = "" if field == "T" else "pol_"
            knees, slopes = (
                self._numbers(prefix + key, n) for key in ("knees", "slopes")
            )
            values *= (knees > 0) * (knees / ell) ** (-slopes / 2)
        if check_flag("filtered", self.filtered) and frame.instrument:
            rms *= [
                np.multiply(*split_transfer(t, frame.lmax))
                for t in frame.instrument.transfers
            ]
        red = rms[:, None] * rms[:, :, None] * self._correlation(n)[..., None]
        return White(self.depths, hits=self.hits), white, red

    def _check(self, frame: Frame) -> None:
        self._parts(frame)[0]._check(frame)  # noqa: SLF001

    def _see(self, request: Request, on_sky: bool) -> Seen:
        frame = request.frame
        _, white, red = self._parts(frame)
        total = red + white[:, None] * np.eye(frame.n_channels)[..., None]
        return Spectra(frame.public(total), hits=self.hits)._see(request, False)  # noqa: SLF001

    def _draw(self, frame: Frame, rng: np.random.Generator, on_sky: bool) -> Maps:
        white, _, red = self._parts(frame)
        return drawn([white, Spectra(frame.public(red), hits=self.hits)], frame, rng)
