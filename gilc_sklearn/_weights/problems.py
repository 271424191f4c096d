"""Each band's `Problem`, with footprints, splits and shared weights already settled."""

from dataclasses import replace

import numpy as np

from .._algebra.filters import constrained_filter, reading_filter
from .._algebra.subspace import Decomposition, Modes, Problem
from .._checks import per_field, warn
from .._covariance.covariance import Covariance
from .._diagnostics.self_check import check_cmb_matters, check_run
from .._instrument.mixing import mixing_vector, names_cmb
from .._parallel import Workers
from ..noise._whitening import whitening
from .methods._two_windows import TwoWindows
from .plan import Plan
from .raising import raised
from .wide_weights import wide_weights


class Problems:
    def __init__(self, covariance: Covariance, plan: Plan, workers: Workers) -> None:
        self.plan, self._covariance, settings = plan, covariance, plan.settings
        self.local, self._noise, self._wide = covariance, None, []
        if not plan.is_plain:
            self.local = covariance.narrow or covariance
        if plan.needs_noise or (plan.has_noise and not plan.is_plain):
            self._noise = whitening(
                covariance, settings.noise, settings.nuisance, plan.needs_noise, workers
            )
        self.noise_spectra = None if self._noise is None else self._noise.spectra
        check_run(covariance, self._noise.doubt if self._noise else None)
        if self._noise and self._cancels_cmb():
            check_cmb_matters(covariance.frame, self._noise.alone.spectra)
        if self._noise and plan.foreground_weights.max() > 1:
            covariance = raised(covariance, plan, self._noise)
        if plan.is_plain:
            self.local = covariance
        elif plan.method is TwoWindows:
            self._wide = wide_weights(covariance, plan, self._noise, workers)

    def _cancels_cmb(self) -> bool:
        frame, settings = self.local.frame, self.plan.settings
        cmb = mixing_vector("cmb", frame.instrument, frame.n_channels)
        given = per_field("deproject", settings.deproject, frame.fields, "cmb")[0]
        return settings.preserved is None and names_cmb(given, cmb)

    def _whitener(self, field: int, band: int) -> np.ndarray:
        if self._noise is None or self.plan.is_plain:
            scales = self.local.scales(band)
            if self.plan.settings.n_modes is not None:
                # Principal components, all far above this "noise".
                scales = np.full_like(scales, 1e-8 * scales.min())
            return self.local.hide(band, np.diag(scales**2))
        return self.local.hide(band, self._noise.total.matrices[band][field])

    def problem(self, field: int, band: int, keeps_all: bool = True) -> Problem:
        local, mixing = self.local, self.plan.mixing[field][band]
        problem = Problem(
            local.usable(field, band), self._whitener(field, band), mixing
        )
        if local.noiseless and self._noise is not None and not keeps_all:
            noisy = problem.covariance + self._noise.alone.matrices[band][field]
            problem = replace(problem, covariance=noisy)
        if self._wide and mixing.size:
            wide = self._covariance.tilings[band]
            weights = wide.at_nodes_of(local.tilings[band], self._wide[field][band])
            problem = replace(problem, weights=weights)
        return problem

    def decompose(self, field: int, band: int, keeps_all: bool) -> Decomposition:
        return self.plan.method_for(keeps_all)(self.problem(field, band, keeps_all))

    def modes(self, field: int, band: int) -> Modes:
        if (count := self.plan.counts[field, band]) >= 0:
            return self.decompose(field, band, False).strongest(count)
        threshold = self.plan.thresholds[field, band]
        return self.decompose(field, band, not threshold).modes(threshold)

    def bypass(self, band: int) -> np.ndarray | None:
        """Return what acts on all that the modes leave, if anything does."""
        seen, rows, residuals = self.local.seen(band), [], self.plan.residuals
        if seen is None and not any(each[band].any() for each in residuals):
            return None
        for field, each in enumerate(self.plan.mixing):
            mixing = each[band]
            reading = reading_filter(self._whitener(field, band), mixing)
            rows.append(mixing * residuals[field][band] @ reading)
            if seen is not None:
                cancelling = np.eye(len(mixing)) - mixing @ reading
                rows[-1] = rows[-1] + cancelling * ~seen[..., None]
        nodes = self.local.tilings[band].node_shape
        return np.array([np.broadcast_to(r, (*nodes, *r.shape[-2:])) for r in rows])

    def dipole_weights(self) -> np.ndarray | None:
        """Return weights that read the CMB's dipole, if that must be removed first.

        The fit never saw that dipole, so only weights that cancel or keep the CMB
        would treat it rightly.
        """
        frame, settings = self.local.frame, self.plan.settings
        cmb = mixing_vector("cmb", frame.instrument, frame.n_channels)
        nuisance = per_field("nuisance", settings.nuisance, frame.fields, None)[0]
        unwanted = names_cmb(nuisance, cmb) or (
            settings.preserved is not None and not names_cmb(settings.preserved, cmb)
        )
        # The paper's projection lets a little of the CMB through, and so of its dipole.
        unwanted |= not self.plan.method.extensible and self._cancels_cmb()
        if not (frame.layout.cmb_dipole and unwanted):
            return None
        band, weights = frame.bands.active[0], np.zeros(frame.n_channels)
        lit = cmb[channels := frame.bands.channels(band)] != 0
        mean = self._covariance.means[band][0][np.ix_(lit, lit)]
        weights[channels[lit]] = constrained_filter(mean, cmb[channels[lit], None])[0]
        return weights * cmb

    def channels_needed(self) -> int:
        """Return how many channels must see a pixel, and warn where too few did."""
        mask, plan = self.local.frame.mask, self.plan
        needed = max(v.shape[1] for each in plan.mixing for v in each.values())
        needed += plan.settings.preserved is None  # one to spare, for the foregrounds
        if mask.footprints:
            enough, any_seen = (np.asarray(mask.shown(1, n)[0]) for n in (needed, 1))
            if (lost := mask.pixels.mean(any_seen & ~enough)) > 1e-4:
                warn(
                    f"{lost:.1%} of the sky was seen by some channels, but by fewer "
                    f"than the {needed} that the constraints need. The output is NaN "
                    "there."
                )
        return needed
