"""The method's tuned constants, each with its reason. A change moves users' maps.

Constants that only trade speed or memory against rounding stand beside their code.
"""

# The adaptive method. docs/adaptive.md derives it, and docs/accuracy.md measures it.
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

# Weighing foregrounds above noise. The largest eigenvalue of pure noise scatters about
# its limit, and a mode that passed by chance would be amplified; hence this margin.
NOISE_EDGE = 1.3

# A donut window. Its hole reaches this far beyond a cell, over √modes: about one wave
# of the band. It is at most this many σ, or the window would hold only its tail.
DONUT_MARGIN, WIDEST_HOLE = 6, 2.5

# From B to r. All were chosen on `make_sky`, and TEMPLATE_SHARE on PySM as well.
B_MODE_ILC = {
    "fields": "EB",
    "first_peak": (15, 40, 80, 128),  # foregrounds fall steeply against the noise
    "ilc_bias": 0,  # local weights cancel more signal by chance, and clean no better
    "foreground_weight": 4,  # more adds noise, and takes out little more foreground
}
TEMPLATE_EDGE = 2  # as NOISE_EDGE, for a noise that is itself measured on a few draws
# GNILC's maps hold about half of what the weights leave, as they lack the faintest
# modes and the variation of the SEDs. The amplitude that makes up for it has this 1σ.
TEMPLATE_SHARE, TEMPLATE_DOUBT = 0.5, 0.2
LEAST_TEMPLATE_MODE = 2  # modes 0 and 1 are dust and synchrotron, which an ILC removes
# The slope of the template's C_ℓ where the data do not show it, and its 1σ. Polarised
# dust has about −2.4 and synchrotron −3.
TEMPLATE_SLOPE = (-2.6, 0.5)
PURE_LMAX = 32  # modes up to ℓ = 20 need these harmonics to vanish behind a mask
PURE_LEAK = 1e-3  # of a mode's power; less would leave few modes under ℓ = 10
B_TAPER = 10  # degrees; a narrower one scatters small scales into the lowest bins
B_BIN = 10  # multipoles
LEAST_BIN_MODES = 6  # with fewer, a chance lack of power spikes the likelihood
LAST_TENSOR = 300  # beyond it tensors are lost under lensing
LEAST_TENSOR_MODES = 1000  # with fewer, the template takes up the tensors by chance
POOR_FIT = 1e-4  # a p-value that a sound model seldom falls under
REFITS = 4  # paired skies, whose difference scatters little

# Channels with different footprints.
COVERED = 0.9  # of a cell, for a channel to count there; so small holes cost nothing
CELL_DEGREES = 4  # how closely the sets of channels follow the footprints
LEAST_ROWS = 16  # of those cells, across a patch and its margins
LEAST_SET_MODES = 10  # for each channel of a set, or its weights would fit chance
# In radians. Just under π a window is flat to 2e-4, yet keeps the nodes that sets need.
WHOLE_SKY_SIGMA = 3.1

# Patches and tiles.
PATCH_MODES = 50  # for each channel, below the first peak; fewer would fit chance
TILE_DEGREES, TILE_PIXELS = 20, 1800  # the most along a side: about 1 GB for a few maps
OVERLAP, BLEND = 3, 0.5  # degrees beyond a tile's side: what it reads, what it writes
# A band is left to the tiles from this ℓ times the overlap, where its needlets have
# faded within that distance, and if its window's σ is at most this share of it.
TILED_REACH, TILED_WINDOW = 30, 0.7

# Filtered channels.
FILLED = 0.5  # T_ℓ is made up to this, so that undoing it at most doubles the noise
LEAST_PASSED = 0.01  # where no channel's T_ℓ reaches this, the modes are given up
LOWEST_KNEE = 16  # in polarisation, of a filter that gets a band of its own below it
MOST_SHARPENING = 2  # of a beam, to predict a sharper channel; more would add noise
CMB_GHZ = (20, 300)  # outside these, a channel is a poor witness of the CMB

STEADYING = 2.5  # times a narrow window, in which a few noise draws would scatter

# Resampled skies, which stand in for the true one in error maps.
FAINT = 1.2  # times the noise; lower, and chance modes make the sky too hard
# What the data cannot tell from the CMB is taken to be like this mode that they can,
# counted from the faintest, which is mostly noise. Its variance is this many times the
# geometric mean of that mode's and the chance error's. See docs/publishing.md.
HIDDEN_MODE, HIDDEN_SCALE = 1, 1.2
RIM = 2  # output beams: how far in from a mask's edge the error maps do not hold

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
