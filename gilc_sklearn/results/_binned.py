"""Bandpowers with their windows and covariance, from binned spectra of masked maps."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._checks import check_choice
from .._files.atomic import staged_file
from .._limits import check_memory
from .._masks.bandpowers import WeightedSky
from .._masks.spectra import Bins
from .._typing import StrPath

# A pair of fields, alone or followed by the names of its two maps.
Spectrum: TypeAlias = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class Tracer:
    beam: np.ndarray  # (field, ℓ)
    bandpass: np.ndarray | None  # GHz and transmission, for a channel


def _roots(matrices: np.ndarray) -> np.ndarray:
    """Return R with R Rᵗ = M, which changes smoothly with M whatever the units."""
    sigma = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[..., None]
    safe = np.where(sigma > 0, sigma, 1)
    values, vectors = np.linalg.eigh(matrices / safe / safe.mT)
    return sigma * (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT


class Bandpowers:
    """The result of `bandpowers`: D_ℓ = ℓ(ℓ+1)C_ℓ/2π, in the maps' units squared.

    A spectrum is named by its fields, such as ``"TE"``, and by its two maps.
    One name stands for both, and none is needed if there is one map. A bin in which a
    beam is below 1% is NaN.

    Attributes
    ----------
    names : tuple of str
        The maps: channels and components.
    ell : ndarray of shape (n_bins,)
        Each bin's mean multipole.
    """

    def __init__(
        self,
        sky: WeightedSky,
        bins: Bins,
        tracers: dict[str, Tracer],
        total: np.ndarray,
        noise: np.ndarray,
        n_noise: int,
    ) -> None:
        self.names, self.ell = tuple(tracers), bins.centres
        self._bins, self._tracers, self._fields = bins, tracers, sky.fields
        # Both are (bin, map and field, map and field), with mask and beams still in.
        self._signal, self._scatter = total - noise, sky.scatter(bins.means)
        self._roots = [_roots(total)]
        if n_noise:  # whose estimate scatters too
            self._roots.append(_roots(noise) / n_noise**0.25)
        pairs = map("".join, itertools.product(sky.fields, repeat=2))
        self._responses = {pair: sky.response(pair, bins.averages) for pair in pairs}

    def _named(self, pair: str, *names: str) -> tuple[str, str, str]:
        if len(names) > 2 or (not names and len(self.names) > 1):
            raise ValueError(f"Name one or two of the maps {', '.join(self.names)}.")
        chosen = [check_choice("map", name, self.names) for name in names or self.names]
        return check_choice("spectrum", pair, self._responses), chosen[0], chosen[-1]

    def _index(self, pair: str, first: str, second: str) -> tuple[int, int]:
        a, b = (
            self.names.index(name) * len(self._fields) + self._fields.index(field)
            for name, field in zip((first, second), pair, strict=True)
        )
        return a, b

    def _response(self, pair: str, source: str, first: str, second: str) -> np.ndarray:
        a, b = (
            self._tracers[name].beam[self._fields.index(field)]
            for name, field in zip((first, second), source, strict=True)
        )
        return self._responses[pair].get(source, 0 * self._bins.averages) * a * b

    def _decoupling(self, pair: str, first: str, second: str) -> dict[str, np.ndarray]:
        """Return the (bin, bin) matrices that take masked spectra to one bandpower."""
        bins, group = self._bins, list(self._responses[pair])
        beams = np.vstack([self._tracers[name].beam for name in (first, second)])
        lit, shapes = bins.lit(beams), bins.shapes
        blocks = [
            [self._response(p, q, first, second)[lit] @ shapes[lit].T for q in group]
            for p in group
        ]
        rows = np.split(np.linalg.inv(np.block(blocks))[: lit.sum()], len(group), 1)
        found = np.zeros((len(group), lit.size, lit.size))
        found[:, np.outer(lit, lit)] = np.reshape(rows, (len(group), -1))
        found[:, ~lit] = np.nan
        return dict(zip(group, found[:, : self.ell.size], strict=True))

    def spectrum(self, pair: str, *names: str) -> np.ndarray:
        """Return one spectrum's bandpowers, such as ``spectrum("TE", "cmb", "y")``."""
        pair, *both = self._named(pair, *names)
        terms = self._decoupling(pair, *both).items()
        return np.sum(
            [m @ self._signal[:, *self._index(p, *both)] for p, m in terms], 0
        )

    def window(self, pair: str, *names: str, source: str | None = None) -> np.ndarray:
        """Return W, as (n_bins, lmax + 1): a theory's C_ℓ has the bandpowers W @ C_ℓ.

        With ``source="EE"``, for instance, it gives what the true EE adds to this one.
        """
        pair, *both = self._named(pair, *names)
        source = check_choice("source", source or pair, self._responses)
        terms = self._decoupling(pair, *both).items()
        return np.sum([m @ self._response(p, source, *both) for p, m in terms], 0)

    def covariance(self, spectra: Sequence[Spectrum]) -> np.ndarray:
        """Return that of spectra laid end to end, such as ``["EE", ("BB", "cmb")]``.

        It takes the maps to be Gaussian and even over the sky, with their own measured
        power. Galactic foregrounds are neither, and scatter more.
        """
        listed = [spectra] if isinstance(spectra, str) else spectra
        terms = []
        for each in listed:
            pair, *both = self._named(*[each] if isinstance(each, str) else each)
            parts = self._decoupling(pair, *both).items()
            terms.append([(m, self._index(p, *both)) for p, m in parts])
        return np.block(
            [
                [
                    sum(m @ self._masked(i, j) @ n.T for m, i in row for n, j in column)
                    for column in terms
                ]
                for row in terms
            ]
        )

    def _masked(self, first: tuple[int, int], second: tuple[int, int]) -> np.ndarray:
        """Apply Wick's theorem. Square roots across bins keep the result positive."""
        (a, b), (c, d), total = first, second, np.zeros_like(self._scatter)
        for r in self._roots:
            for i, j in ((c, d), (d, c)):
                total += (r[:, a] @ r[:, i].T) * (r[:, b] @ r[:, j].T)
        return total * self._scatter

    def write_sacc(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write every spectrum, its windows and the covariance as a SACC file in FITS.

        It needs the ``sacc`` extra. SACC holds C_ℓ, so each bandpower is divided by its
        bin's ℓ(ℓ+1)/2π. A map's temperature is the tracer ``<name>_s0``, and its
        polarisation ``<name>_s2``.
        """
        try:
            import sacc
        except ImportError as error:
            raise ImportError(
                'SACC files need sacc. Install it, or this package\'s "sacc" extra.'
            ) from error
        file, ell = sacc.Sacc(), np.arange(self._bins.averages.shape[1])
        spins = {field: 0 if field == "T" else 2 for field in self._fields}
        for (name, tracer), spin in itertools.product(
            self._tracers.items(), sorted(set(spins.values()))
        ):
            band = tracer.bandpass
            file.add_tracer(
                "Map" if band is None else "NuMap",
                f"{name}_s{spin}",
                quantity="cmb_polarization" if spin else "cmb_temperature",
                spin=spin,
                ell=ell,
                beam=np.ones(ell.size),
                **({} if band is None else {"nu": band[0], "bandpass": band[1]}),
            )
        maps = list(itertools.product(self.names, self._fields))
        pairs = itertools.combinations_with_replacement(maps, 2)
        spectra = [(f + g, a, b) for (a, f), (b, g) in pairs]
        check_memory(
            24 * (len(spectra) * self.ell.size) ** 2,
            f"The covariance of {len(spectra)} spectra",
            "Choose fewer maps= or wider bins.",
        )
        to_c, kept = 2 * np.pi / (self.ell * (self.ell + 1)), []
        for pair, a, b in spectra:
            values = self.spectrum(pair, a, b) * to_c
            kept.append(lit := np.isfinite(values))
            window = (self.window(pair, a, b) * to_c[:, None])[lit]
            file.add_ell_cl(
                f"cl_{pair.lower().replace('t', '0')}",
                f"{a}_s{spins[pair[0]]}",
                f"{b}_s{spins[pair[1]]}",
                self.ell[lit],
                values[lit],
                window=sacc.BandpowerWindow(ell, window.T),
            )
        scale, used = np.tile(to_c, len(spectra)), np.concatenate(kept)
        covariance = self.covariance(spectra) * np.outer(scale, scale)
        file.add_covariance(covariance[np.ix_(used, used)])
        with staged_file(path, overwrite) as staged:
            file.save_fits(str(staged), overwrite=True)

    def __repr__(self) -> str:
        return f"Bandpowers({', '.join(self.names)}; {self.ell.size} bins)"
