"""What the B power of a CMB map should be, from the data and the noise model alone."""

from dataclasses import replace

import numpy as np
from sklearn.pipeline import make_pipeline

from .. import _tuning as tuning
from .._algebra.filters import multidimensional_filter
from .._algebra.subspace import Problem, Projected
from .._estimators.coefficients import Coefficients
from .._estimators.fitted import Fitted
from .._estimators.scores import as_output
from .._instrument.cmb import cmb_spectrum
from .._instrument.mixing import mixing_vector
from .._masks.b_power import BPower
from .._skies import SkiesLike
from .._sphere import harmonics
from ..model_selection import ResampledSkies
from ..model_selection._resampling import cmb_of, foregrounds_of


class BModel:
    """Every power is in the bins of `power`, at the output's beam."""

    def __init__(
        self, fitted: Fitted, X: SkiesLike, power: BPower, seeds: range
    ) -> None:
        self._fitted, self._power, self._data = fitted, power, fitted.one_sky(X)
        self._skies = ResampledSkies(
            make_pipeline(*fitted.ours), fitted.entering(X), seeds
        )
        self._noise, outputs = list[np.ndarray](), []
        for maps in self._skies.component("noise"):
            alms = fitted.needlets.transform(maps).held()
            outputs.append(power(self._b(alms)))
            self._noise += [alms] * (len(self._noise) < tuning.REFITS)
        self.noise = np.mean(outputs, axis=0)
        self._cmb = [
            fitted.needlets.transform(maps).held()
            for maps in self._skies.component("cmb")[: tuning.REFITS]
        ]
        self._output = fitted.output(self._data)[:, 0]
        self.measured = power(self._output[-1])

    def _sky(self, alms: np.ndarray) -> Coefficients:
        return replace(self._data, source=alms)

    def _b(self, alms: np.ndarray) -> np.ndarray:
        return self._fitted.output(self._sky(alms))[-1, 0]

    def has_pixel_window(self) -> bool:
        """Say whether the known spectrum of E fits better with the pixels' window."""
        frame, sky, averages = self._fitted.frame, self._power.sky, self._power.averages
        noise = self._fitted.output(self._sky(self._noise[0]))[:, 0]
        found, floor = (
            averages @ harmonics.power_spectrum(sky.cut(alms[-2:])[0], frame.lmax)
            for alms in (self._output, noise)
        )
        known = cmb_spectrum(frame.lmax)[1] * self._fitted.weights.beam()[-2, 0] ** 2
        response, misfits = sky.response("EE", averages)["EE"], []
        for window in (1, frame.pixels.window(frame.lmax)):
            model = response @ (known * window**2) + floor
            misfits.append(np.sum(found / model + np.log(model)))
        return bool(misfits[1] < misfits[0])

    def leakage(self) -> np.ndarray:
        """Return what masks and filters do to the power of a CMB with no tensors."""
        weights = self._fitted.weights
        changes = [
            self._power(self._b(alms))
            - self._power(as_output(weights, cmb_of(self._skies, index))[-1, 0])
            for index, alms in enumerate(self._cmb)
        ]
        return np.mean(changes, axis=0)

    def chance(self) -> np.ndarray:
        """Return what fitting the weights to the sky itself adds, which is negative.

        Each simulated sky passes through its own weights, and through another's.
        """
        fitted, foregrounds = self._fitted, foregrounds_of(self._skies)
        draws = list(map(np.add, self._noise, self._cmb))
        fits = [fitted.refit(self._sky(foregrounds + each))[0] for each in draws]
        left = np.array([fitted.output(self._sky(foregrounds), w)[-1, 0] for w in fits])
        left -= left.mean(axis=0)  # which the template stands for
        changes = []
        for index, alms in enumerate(draws):
            own, other = (
                fitted.output(self._sky(alms), fits[index - n])[-1, 0] for n in (0, 1)
            )
            changes.append(self._power(own + left[index]) - self._power(other))
        return np.mean(changes, axis=0)

    def templates(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the foregrounds that are seen to be left, and the shape of the rest.

        One GNILC filter is fitted to all the bins, on the sky that they use. Its maps
        pass through the CMB's weights, and give the first. The rest comes from modes
        too faint to find, and is taken to fall with ℓ as the faintest that was found.
        `expected` is the power of the noise and the lensing.
        """
        frame, power = self._fitted.frame, self._power
        first = frame.bands.windows[:, round(power.ell[0])].argmax()
        used = frame.bands.channels(int(first))
        filters = frame.beams.to_working()[-1, used]
        filters = filters * filters.all(axis=0)
        skies = [self._data.held(), *self._noise]
        maps = [harmonics.filtered(sky[-1, used], frame.lmax, filters) for sky in skies]
        data, *draws = map(power.matrices, maps)
        noise = np.mean(draws, axis=0)
        # Bins count by their modes over the ILC's variance. Foregrounds fall with ℓ,
        # and a channel whose beam has faded must not be drowned by its own noise.
        beams = np.interp(
            power.ell, range(frame.lmax + 1), frame.beams.own[used].min(0)
        )
        shares = beams**2 / (expected * power.ell)
        pooled = [np.tensordot(power.n_modes * shares, m, 1) for m in (data, noise)]
        levels = shares * expected
        n_modes = (power.n_modes @ levels) ** 2 / (power.n_modes @ levels**2)
        cmb = mixing_vector("cmb", frame.instrument, frame.n_channels)[used, None]
        edge = (1 + tuning.TEMPLATE_EDGE * np.sqrt((len(used) - 1) / n_modes)) ** 2
        modes = Projected(Problem(pooled[0], pooled[1], cmb)).modes(edge)
        gnilc = multidimensional_filter(modes, wiener=False)
        back = np.divide(1, filters, out=np.zeros_like(filters), where=filters > 0)

        def through_both(b_alms: np.ndarray) -> np.ndarray:
            alms = np.zeros_like(skies[0])
            alms[-1, used] = harmonics.filtered(gnilc @ b_alms, frame.lmax, back)
            return power(self._b(alms))

        seen, *floors = map(through_both, maps)
        index = min(max(int(modes.rank) - 1, tuning.LEAST_TEMPLATE_MODE), len(used) - 2)
        row = modes.unmixing[:, index]
        return (
            np.maximum(seen - np.mean(floors, axis=0), 0) / tuning.TEMPLATE_SHARE,
            self._power_law(row @ data @ row, row @ noise @ row),
        )

    def _power_law(self, measured: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the power law in ℓ that best fits a power above its noise."""
        power, beam = self._power, self._fitted.weights.beam()[-1, 0]
        usual, spread = tuning.TEMPLATE_SLOPE
        slopes = usual + spread * np.linspace(-3, 3, 31)
        ell = np.maximum(np.arange(beam.size), 2.0)
        shapes = ell ** slopes[:, None] * beam**2 @ power.windows.T
        shapes /= (shapes / measured).mean(axis=1, keepdims=True)
        models = noise + np.geomspace(1e-3, 30, 200)[:, None, None] * shapes
        misfits = (measured / models + np.log(models)) @ power.n_modes
        return shapes[np.argmin(misfits.min(axis=0) + ((slopes - usual) / spread) ** 2)]
