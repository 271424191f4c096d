"""The method's tuned constants, each with its reason. A change moves users' maps.

Constants that only trade speed or memory against rounding stand beside their code.
"""

# The adaptive method. docs/method.md derives it, and docs/accuracy.md measures it.
ADAPTIVE = {
    "first_peak": 64,  # even under a mask, since the first band can borrow
    "ilc_bias": 0.03,  # the wide window may be small, as it defers to the whole sky
    "weighting": "inverse_variance",  # best for a regression whose residual is the CMB
    "threshold": 2,  # low, since Wiener gains shrink a doubtful mode
    "borrow": True,
    "prior": True,
    "gain": "wiener",
}
# The modes in its narrow window: enough that noise seldom passes the threshold.
LEAST_NARROW_MODES, NARROW_MODES_PER_CHANNEL = 40, 5

# Borrowing. How far above its least Mallows' C_p may go, in units of χ², on the whole
# sky and in a window. C_p scatters by a few units, and would refuse sound evidence.
SLACK, LOCAL_SLACK = 20, 10
PRIOR_MODES = 5  # the known SEDs weigh as so many modes: only a poor fit feels them
FAINTEST_LENT_MODE = 2  # over the noise; a fainter one has no direction to speak of
# A larger set of channels departs from a subset's weights by steps whose χ² is above
# this. Chance seldom passes it, and a step that it hides is worth under 3σ.
SIGNIFICANT = 9
POOR_SUBSET = 20  # if each added channel gains this much χ², the subset is no guide
LEAST_STEP_VARIANCE = 1e-3  # of a step not taken: small, yet no strain on rounding
RED = 5  # noise this much stronger at ℓ < 8 than near 20 is taken for an atmosphere

# The weighting of multipoles in a covariance.
LAST_WEIGHTED = 500  # further out the CMB fades, and its inverse would favour noise
LIKE_THE_MONOPOLE = 8  # ℓ < 2 holds no CMB, but real maps have uncertain offsets
FADED = 0.1  # a beam this low leaves mostly noise
FULL_CUT = 0.2  # with this share of the sky masked, the Galactic plane is gone

# Channels with different footprints.
COVERED = 0.9  # of a cell, for a channel to count there; so small holes cost nothing
CELL_DEGREES = 4  # how closely the sets of channels follow the footprints
LEAST_SET_MODES = 10  # for each channel of a set, or its weights would fit chance
# In radians. Just under π a window is flat to 2e-4, yet keeps the nodes that sets need.
WHOLE_SKY_SIGMA = 3.1

# Filtered channels.
FILLED = 0.5  # T_ℓ is made up to this, so that undoing it at most doubles the noise
LEAST_PASSED = 0.01  # where no channel's T_ℓ reaches this, the modes are given up
LOWEST_KNEE = 16  # in polarisation, of a filter that gets a band of its own below it
MOST_SHARPENING = 2  # of a beam, to predict a sharper channel; more would add noise
CMB_GHZ = (20, 300)  # outside these, a channel is a poor witness of the CMB

STEADYING = (
    2.5  # times a narrow window, in which a few noise realisations would scatter
)

# Resampled skies, which stand in for the true one in error maps.
FAINT = 1.2  # times the noise; lower, and chance modes make the sky too hard
# The adaptive method fits nearly one set of SEDs to the whole sky, so its own output is
# too easy for it. The published method's lets them vary, but holds chance correlations,
# which take over as the plane is cut. The share was chosen on `make_sky`.
PUBLISHED_SHARE = 0.7

# Self-calibration.
BEAM_ERROR = 0.02  # 1σ of a FWHM: above what surveys quote, as the fit may shrink it
CALIBRATION_MODES = 15  # for each channel, in a window so small that SEDs barely vary
MOST_PREDICTED = 0.5  # of a band, for a filtered channel to be calibrated in it
CALIBRATION_PASSES = 2  # a wrong beam blurs the first measurement within each band

# The self-check. Its limits lie just outside what sound skies, real or not, give.
PRESENT = (0.5, 2)  # the CMB is there if it has about its known power,
CLEAR = 20  # and stands this far above the noise
# An ILC that allows for gains this far off cannot cancel the CMB by using such errors.
CAUTIOUS, SLOPPY = 0.03, 0.1
WORST_LOSS = 0.08  # of the CMB's power in the plain ILC, beyond what chance takes
SIGMAS = 6  # over √modes: chance, with room for many channels and bands
TOLERANCE = 0.2  # in a response or a power; smaller errors show as a loss instead
# A channel's own foregrounds correlate with the CMB that the others show, by this
# much at least, and by this much more for each unit of rms foreground left in that.
LEAST_CORRELATION, FOREGROUND_CORRELATION = 0.05, 0.3
# Below this share of the best mix's noise, at every ℓ, the CMB is not worth cancelling.
NEGLIGIBLE = 0.01

# The check for unstated filters.
LAST_CHECKED = (
    47  # any high-pass filter shows by this ℓ, and so few cost next to nothing
)
ORDERS_CHECKED = 10  # a wider cut in m shows in the lowest ℓ as well
LEAST_CHECKED_SKY = 0.02  # a smaller patch holds too few such modes
QUIET_SHARE = 0.6  # of a footprint; the rest may hold the Galaxy
# Two channels show the CMB if they differ by under this share of their power, though
# their frequencies differ by over this ratio.
ALIKE, APART = 0.05, 1.3
WELL_PREDICTED = 2e-3  # of a channel's power; SEDs that vary with scale leave more
