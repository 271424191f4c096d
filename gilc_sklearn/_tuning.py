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
