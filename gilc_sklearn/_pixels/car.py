"""The plate carrée (CAR) pixelisation, as pixell and ACT use it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import ducc0
import numpy as np

from .._sphere.harmonics import by_spin, n_coefficients
from .._sphere.transforms import Rings, even_rings, useful_threads
from .base import Pixelisation
from .healpix import Healpix
from .wcs import Wcs, directions, in_degrees, system_of, unit_vectors

_AXES = {"C": ("RA---CAR", "DEC--CAR"), "G": ("GLON-CAR", "GLAT-CAR")}
_AXES |= {"E": ("ELON-CAR", "ELAT-CAR"), "B": _AXES["C"]}
_MISPLACED = 0.05  # of a pixel: headers hold few digits, and errors add up along a row


class CarMap(np.ndarray):
    """What stands in for pixell's ndmap where that is not installed."""

    wcs: Wcs

    def __array_finalize__(self, source: np.ndarray | None) -> None:
        self.wcs = getattr(source, "wcs", None)

    def __reduce__(self) -> tuple[object, ...]:
        return with_wcs, (np.asarray(self), self.wcs)


def with_wcs(values: np.ndarray, wcs: Wcs) -> np.ndarray:
    try:
        from pixell.enmap import ndmap
    except ImportError:
        view = values.view(CarMap)
        view.wcs = wcs
        return view
    return ndmap(values, wcs)


def _whole(value: float) -> int | None:
    return round(value) if abs(value - round(value)) < 1e-2 else None


def _run(first: int, step: int, count: int) -> slice:
    stop = first + step * count
    return slice(first, stop if stop >= 0 else None, step)


@dataclass(frozen=True)
class Car(Pixelisation):
    """A block of the grid that covers the sphere. The rest counts as unobserved."""

    n_rings: int
    n_phi: int
    has_poles: bool  # Clenshaw-Curtis rows, rather than Fejér's
    phi0: float  # in degrees, of each ring's first pixel
    # The user's rows and columns, as the first one, the step of ±1, and the count.
    rows: tuple[int, int, int]
    columns: tuple[int, int, int]
    shift: float = 0  # in rows, southward of Fejér's, as `enmap.downgrade` leaves them
    is_fk5: bool = field(default=False, compare=False)  # pixell tells that from ICRS

    @classmethod
    def of(cls, shape: tuple[int, ...], wcs: Wcs, name: str) -> Self:
        kinds = list(wcs.wcs.ctype)
        if kinds[0][:4] in ("DEC-", "GLAT", "ELAT"):
            raise ValueError(
                f"{name} is transposed: its first axis is {kinds[0]}. Swap the axes of "
                "the array and of its WCS."
            )
        if [kind[4:] for kind in kinds] != ["-CAR"] * 2:
            raise ValueError(
                f"{name} has the projection {kinds[0][5:] or 'none'} "
                f"({', '.join(kinds)}), and only CAR and HEALPix are taken. "
                "Reproject it first."
            )
        if system_of(wcs, name) is None:
            raise ValueError(
                f"{name} has the axes {', '.join(kinds)}. Only equatorial, Galactic "
                "and J2000 ecliptic ones are taken, so reproject it first."
            )
        wcs = in_degrees(wcs, name)
        turn = wcs.wcs.get_pc()
        if len(shape) < 2 or turn[0, 1] or turn[1, 0] or abs(wcs.wcs.crval[1]) > 1e-9:
            raise ValueError(
                f"{name} must have two axes of pixels, with rows along parallels: an "
                "unrotated CAR with CRVAL2 = 0. Reproject it first."
            )
        if (found := cls._on_grid(shape[-2], shape[-1], wcs)) is None:
            raise ValueError(
                f"The pixels of {name} are not part of a Fejér or Clenshaw-Curtis grid "
                "over the sphere, nor of a shifted one: they "
                "must divide 360° and 180°, and go round once at most. Downgrade by a "
                "factor that keeps that, or reproject onto enmap.fullsky_geometry."
            )
        if not (off := found._distance_from(wcs)) < _MISPLACED:  # noqa: SLF001
            raise ValueError(
                f"By its WCS, the pixels of {name} lie up to {off:.2g} pixels from a "
                "plain CAR grid. Check LONPOLE, LATPOLE, PV and any distortion in its "
                "header, or reproject it."
            )
        return found

    @classmethod
    def _on_grid(cls, n_rows: int, n_columns: int, wcs: Wcs) -> Self | None:
        across, up = wcs.wcs.get_cdelt() * np.diag(wcs.wcs.get_pc())
        ra, dec = wcs.wcs.crval + (1 - wcs.wcs.crpix) * [across, up]
        n_phi, n_steps = _whole(360 / abs(across)), _whole(180 / abs(up))
        # The column at 360° may repeat the first.
        if not (n_phi and n_steps and n_rows and 0 < n_columns <= n_phi + 1):
            return None
        depth = (90 - dec) / abs(up)
        half_steps = _whole(2 * depth)
        has_poles = half_steps is not None and half_steps % 2 == 0
        first = int(np.floor(depth)) if half_steps is None else half_steps // 2
        shift = round(float(depth - first - 0.5), 4) if half_steps is None else 0
        rows = (first, -int(np.sign(up)), n_rows)
        ends = first, first + rows[1] * (n_rows - 1)
        if min(ends) < 0 or max(ends) >= n_steps + has_poles:
            return None
        column = int(np.floor(ra * n_phi / 360 + 1e-4))
        columns = (column % n_phi, int(np.sign(across)), n_columns)
        phi0 = round(float(ra - column * (360 / n_phi)), 8) + 0.0
        is_fk5 = wcs.wcs.radesys == "FK5"
        return cls(
            n_steps + has_poles, n_phi, has_poles, phi0, rows, columns, shift, is_fk5
        )

    def _distance_from(self, wcs: Wcs) -> float:
        """Return how far astropy puts a sample of the pixels from here, in pixels."""
        spread = (
            np.linspace(0, n - 1, 7).round() for *_, n in (self.rows, self.columns)
        )
        row, column = (each.ravel() for each in np.meshgrid(*spread))
        theta = self._theta(self.rows[0] + self.rows[1] * row)
        phi = (
            self.phi0 + (self.columns[0] + self.columns[1] * column) * 360 / self.n_phi
        )
        apart = directions(wcs, row, column) - unit_vectors(theta, np.radians(phi))
        # Older astropy gives NaN for a pixel on the projection's very edge.
        return float(
            np.fmax.reduce(np.linalg.norm(apart, axis=0)) / np.radians(self._step)
        )

    def part(self, rows: range, columns: range) -> "Car":
        """Return the pixels of some rows and columns, which may run past the ends."""
        (top, down, _), (left, across, _) = self.rows, self.columns
        left = (left + across * columns.start) % self.n_phi
        return replace(
            self.as_given,
            rows=(top + down * rows.start, down, len(rows)),
            columns=(left, across, len(columns)),
        )

    def __str__(self) -> str:
        shape = f"{self.rows[2]} × {self.columns[2]}"
        return f"CAR of {shape} pixels of {60 * self._step:.3g}′"

    @property
    def as_given(self) -> "Car":
        return self

    def declinations(self) -> np.ndarray:
        """Return that of each of the user's rows, in degrees."""
        rings = self.rows[0] + self.rows[1] * np.arange(self.rows[2])
        return 90 - np.degrees(self._theta(rings))

    def row_areas(self) -> np.ndarray:
        """Return the solid angle of one pixel in each of those rows."""
        widths = np.cos(np.radians(self.declinations())) * 2 * np.pi / self.n_phi
        return widths * np.radians(self._step)

    def longitudes(self) -> np.ndarray:
        """Return each column's, in degrees. They never jump, so may pass 0 or 360."""
        steps = self.columns[0] + self.columns[1] * np.arange(self.columns[2])
        return self.phi0 + steps * 360 / self.n_phi

    @property
    def _first(self) -> float:
        """The first ring's colatitude, in rows."""
        return 0.5 * (not self.has_poles) + self.shift

    @property
    def _step(self) -> float:
        return 180 / (self.n_rings - self.has_poles)

    def wcs(self, coordinates: str | None) -> Wcs:
        from astropy.wcs import WCS  # slow to import, and most runs are in HEALPix

        wcs, across = WCS(naxis=2), self.columns[1] * 360 / self.n_phi
        dec = 90 - (self.rows[0] + self._first) * self._step
        middle = (self.columns[2] - 1) / 2
        centre = self.phi0 + self.columns[0] * abs(across) + middle * across
        wcs.wcs.ctype = _AXES[coordinates or "C"]
        if coordinates == "B":
            wcs.wcs.radesys, wcs.wcs.equinox = "FK4", 1950
        elif self.is_fk5 and coordinates in (None, "C"):
            wcs.wcs.radesys, wcs.wcs.equinox = "FK5", 2000
        wcs.wcs.cdelt = across, -self.rows[1] * self._step
        wcs.wcs.crval = (centre + 180) % 360 - 180, 0
        wcs.wcs.crpix = middle + 1, 1 + dec / (self.rows[1] * self._step)
        return wcs

    @property
    def n_pix(self) -> int:
        return self.n_rings * self.n_phi

    @property
    def n_given(self) -> int:
        return self.rows[2] * self.columns[2]

    @property
    def usual_lmax(self) -> int:
        """As for HEALPix pixels this large."""
        return min(2 * self.n_rings // 3, self.safe_lmax)

    @property
    def safe_lmax(self) -> int:
        return min(self.n_rings - 1 - self.has_poles, (self.n_phi - 1) // 2)

    def needs_iteration(self, lmax: int) -> bool:
        return bool(self.shift)

    def check_lmax(self, lmax: int) -> None:
        if lmax > self.safe_lmax:
            raise ValueError(
                f"lmax={lmax} is more than a {self} can hold. "
                f"Use at most {self.safe_lmax}."
            )

    def _theta(self, rings: np.ndarray) -> np.ndarray:
        return np.minimum(np.radians((rings + self._first) * self._step), np.pi)

    def rings(self) -> Rings:
        theta = self._theta(np.arange(self.n_rings))
        return even_rings(theta, self.n_phi, np.radians(self.phi0))

    @property
    def _geometry(self) -> str:
        return "CC" if self.has_poles else "F1"

    def areas(self) -> np.ndarray:
        if self.shift:
            # The trapezoidal rule is exact but for the poles, where sin θ has a kink.
            # Its error there is h²·B₂(x)/2, by the Euler–Maclaurin formula.
            step, first = np.radians(self._step), self._first
            weights = step * np.sin(self._theta(np.arange(self.n_rings)))
            weights[[0, -1]] += step**2 * (first**2 - first + 1 / 6) / 2
            return np.repeat(2 * np.pi * weights / self.n_phi, self.n_phi)
        weights = ducc0.sht.get_gridweights(self._geometry, self.n_rings)
        return np.repeat(weights / self.n_phi, self.n_phi)

    def angles(self, pixels: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        ring, column = np.divmod(np.arange(*pixels.indices(self.n_pix)), self.n_phi)
        return self._theta(ring), np.radians(self.phi0 + column * 360 / self.n_phi)

    def pixels_at(self, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
        ring = (np.degrees(theta) / self._step + 0.5 - self._first).astype(int)
        column = np.rint((np.degrees(phi) - self.phi0) * self.n_phi / 360).astype(int)
        return np.minimum(ring, self.n_rings - 1) * self.n_phi + column % self.n_phi

    def _heights(self) -> np.ndarray:
        """Return sin(declination) at the top and the bottom of the user's rows."""
        first, step, count = self.rows
        rings = sorted([first, first + step * (count - 1)])
        edges = np.add(rings, [-0.5, 0.5]) + self._first
        return np.cos(np.radians(edges * self._step).clip(0, np.pi))

    def flat_steps(self) -> tuple[float, float]:
        """Return a pixel's height and its mean width over the rows, in radians."""
        height = np.radians(self._step)
        mean_cosine = -np.diff(self._heights())[0] / (height * self.rows[2])
        return height, mean_cosine * 2 * np.pi / self.n_phi

    def seen_with(self, others: Sequence[Pixelisation]) -> "Car":
        # Strips of one grid have the same pixels where they overlap.
        top, bottom = self._heights()
        strips = [
            other
            for other in others
            if isinstance(other, Car)
            and not isinstance(other, Harmonic)
            and (other.n_rings, other.n_phi) == (self.n_rings, self.n_phi)
            and other._heights()[0] > bottom  # noqa: SLF001
            and other._heights()[1] < top  # noqa: SLF001
        ]
        return min(
            strips,
            key=lambda c: c.rows[2],
            default=replace(self, rows=(0, 1, self.n_rings)),
        )

    def window(self, lmax: int) -> np.ndarray:
        # A side d damps a wave along it by 1 − (ℓd)²/24, and half of that on average
        # over directions. Rows narrow as cos(dec), whose square is averaged by area.
        top, bottom = self._heights()
        narrowing = 1 - (top**2 + top * bottom + bottom**2) / 3
        squares = (
            np.radians(self._step) ** 2 + narrowing * (2 * np.pi / self.n_phi) ** 2
        )
        return np.exp(-(np.arange(lmax + 1) ** 2) * squares / 48)

    def filler(self, observed: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        scratch = Healpix.resolving(self.usual_lmax // 2)
        inside = scratch.pixels_at(*self.angles())
        seen, hidden = inside[observed], inside[~observed]
        counts = np.bincount(seen, minlength=scratch.n_pix)
        diffuse = scratch.filler(counts > 0)

        def fill(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(seen, values[observed], counts.size)
            with np.errstate(invalid="ignore"):  # anything may be masked
                filled = values.astype(float)
            filled[~observed] = diffuse(sums / np.maximum(counts, 1))[hidden]
            return filled

        return fill

    def _blocks(self) -> list[tuple[tuple[slice, slice], tuple[slice, slice]]]:
        """Pair parts of the sphere's grid with the user's, which may wrap around."""
        (top, down, n_rows), (left, across, n_columns) = self.rows, self.columns
        ahead = min(self.n_phi - left if across > 0 else left + 1, n_columns)
        parts = [
            (left, 0, ahead),
            (0 if across > 0 else self.n_phi - 1, ahead, n_columns),
        ]
        rows = _run(top, down, n_rows)
        return [
            ((rows, _run(first, across, stop - start)), np.s_[:, start:stop])
            for first, start, stop in parts
            if stop > start
        ]

    def to_rings(self, maps: np.ndarray, outside: float = 0) -> np.ndarray:
        leading = maps.shape[:-1]
        whole = np.full((*leading, self.n_rings, self.n_phi), outside, maps.dtype)
        given = maps.reshape(*leading, self.rows[2], -1)
        for ours, theirs in self._blocks():
            whole[..., *ours] = given[..., *theirs]
        return whole.reshape(*leading, -1)

    def from_rings(self, maps: np.ndarray) -> np.ndarray:
        whole = maps.reshape(*maps.shape[:-1], self.n_rings, self.n_phi)
        parts = [whole[..., *ours] for ours, _ in self._blocks()]
        return np.concatenate(parts, axis=-1).reshape(*maps.shape[:-1], -1)

    def shaped(self, maps: np.ndarray, coordinates: str | None) -> np.ndarray:
        return with_wcs(
            maps.reshape(*maps.shape[:-1], self.rows[2], -1), self.wcs(coordinates)
        )

    def _first_analysis(
        self, maps: np.ndarray, lmax: int, threads: int, depths: np.ndarray | None
    ) -> np.ndarray:
        if self.shift:
            return self.quadrature(maps, lmax, threads)
        alm = np.empty((len(maps), n_coefficients(lmax)), np.result_type(maps, 1j))
        for part, spin in by_spin(len(maps)):
            ducc0.sht.analysis_2d(
                map=maps[part].reshape(-1, self.n_rings, self.n_phi),
                alm=alm[part],
                spin=spin,
                lmax=lmax,
                geometry=self._geometry,
                phi0=np.radians(self.phi0),
                nthreads=useful_threads(threads, lmax),
            )
        return alm


@dataclass(frozen=True)
class Harmonic(Car):
    """a_ℓm as input. They are put on a grid that holds them exactly."""

    @classmethod
    def up_to(cls, lmax: int) -> Self:
        n_rings, n_phi = lmax + 1, 2 * lmax + 2
        return cls(n_rings, n_phi, False, 0.0, (0, 1, n_rings), (0, 1, n_phi))

    def __str__(self) -> str:
        return f"a_ℓm up to ℓ = {self.safe_lmax}"

    @property
    def usual_lmax(self) -> int:
        return self.safe_lmax

    def seen_with(self, others: Sequence[Pixelisation]) -> Self:
        return self

    def window(self, lmax: int) -> np.ndarray:
        return np.ones(lmax + 1)
