"""
Tuning on simulations
=====================

Search two settings for WMAP, confirm them on other skies, and see what the error is
made of. Scores are minus a mean squared error, so higher is better.
"""

import healpy as hp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from gilc_sklearn import EachSky, Instrument, make_gilc
from gilc_sklearn.datasets import SimulatedSkies, make_sky
from gilc_sklearn.model_selection import SkyScorer, error_budget
from gilc_sklearn.plotting import plot_spectra, plot_validation_curve

NSIDE = 64
latitude = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
high = np.abs(latitude) > 20

# %%
# Simulate WMAP at its own beams, where its noise is white.

wmap = Instrument.preset("wmap")
X = SimulatedSkies(wmap, NSIDE, seeds=range(3), galaxy_state=0)
y = X.component("foregrounds")
pipe = make_gilc(wmap, output_fwhm=120)

# %%
# Search, with a score for the part of the sky that we care about.

scorer = SkyScorer(region=high)
grid = {
    "rank__threshold": [1.25, 2, 5, 10, 20, 50, 200],
    "covariance__weighting": [None, "cmb"],
}
search = GridSearchCV(pipe, grid, scoring=scorer, cv=EachSky(), refit=False)
search.fit(X, y)
print(f"Best: {search.best_params_}, score {search.best_score_:.2f}")
plot_validation_curve(search, "rank__threshold")

# %%
# Confirm on skies that the search never saw.

tuned = clone(pipe).set_params(**search.best_params_)
unseen = SimulatedSkies(wmap, NSIDE, seeds=range(100, 103), galaxy_state=0)
truth = unseen.component("foregrounds")
for name, candidate in {
    "threshold 1.25": clone(pipe).set_params(rank__threshold=1.25),
    "default": pipe,
    "tuned": tuned,
}.items():
    scores = cross_val_score(candidate, unseen, truth, scoring=scorer, cv=EachSky())
    print(f"Unseen skies, {name}: {scores.mean():.2f}")

# %%
# The two splitters answer different questions.

scorer = SkyScorer(channel="W", region=high)
for name, cv in {"EachSky": EachSky(), "KFold": KFold(3)}.items():
    scores = cross_val_score(tuned, X, y, cv=cv, scoring=scorer)
    print(f"{name}: rms error in W of {np.sqrt(-scores.mean()):.1f} µK")

# %%
# See what the error is made of.

sky = make_sky(wmap, NSIDE, random_state=200, galaxy_state=0)
budget = error_budget(clone(tuned).fit(sky.total), sky, region=high)
print(budget)
plot_spectra(budget, "W")
plt.show()
