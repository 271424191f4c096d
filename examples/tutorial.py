"""From simulations, to a tuned pipeline, to real maps. See docs/tuning.md."""

import numpy as np
from common import above, options
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from wmap import BANDS, WMAP, compare_with_smica, read_wmap

from gilc_sklearn import EachSky, Instrument, make_gilc
from gilc_sklearn.datasets import SimulatedSkies, make_sky
from gilc_sklearn.model_selection import SkyScorer, error_budget
from gilc_sklearn.noise import White
from gilc_sklearn.plotting import plot_spectra, plot_validation_curve

args = options(__doc__, nside=128, data=True)
high = above(20, args.nside)

# 1. Simulate WMAP at its own beams, where its noise is white.
wmap = Instrument.preset("wmap")
X = SimulatedSkies(wmap, args.nside, seeds=range(6), galaxy_state=0)
y = X.component("foregrounds")
pipe = make_gilc(wmap, output_fwhm=60)

# 2. Search, with a score for the part of the sky that we care about.
scorer = SkyScorer(region=high)
grid = {
    "rank__threshold": [1.25, 2, 5, 10, 20, 50, 200],
    "covariance__weighting": [None, "cmb"],
}
search = GridSearchCV(pipe, grid, scoring=scorer, cv=EachSky(), refit=False, n_jobs=-1)
search.fit(X, y)
print(f"Best: {search.best_params_}, score {search.best_score_:.2f}")
figure = plot_validation_curve(search, "rank__threshold")
figure.savefig(args.output / "validation_curve.png")

# 3. Confirm on skies that the search never saw.
tuned = clone(pipe).set_params(**search.best_params_)
unseen = SimulatedSkies(wmap, args.nside, seeds=range(100, 106), galaxy_state=0)
truth = unseen.component("foregrounds")
for name, candidate in {
    "threshold 1.25": clone(pipe).set_params(rank__threshold=1.25),
    "default": pipe,
    "tuned": tuned,
}.items():
    scores = cross_val_score(
        candidate, unseen, truth, scoring=scorer, cv=EachSky(), n_jobs=-1
    )
    print(f"Unseen skies, {name}: {scores.mean():.2f}")

# 4. The two splitters answer different questions.
scorer = SkyScorer(channel="W", region=high)
for name, cv in {"EachSky": EachSky(), "KFold": KFold(3)}.items():
    scores = cross_val_score(tuned, X, y, cv=cv, scoring=scorer, n_jobs=-1)
    print(f"{name}: rms error in W of {np.sqrt(-scores.mean()):.1f} µK")

# 5. See what the error is made of.
sky = make_sky(wmap, args.nside, random_state=200, galaxy_state=0)
budget = error_budget(clone(tuned).fit(sky.total), sky, region=high)
print(budget)
plot_spectra(budget, "W").savefig(args.output / "error_spectra.png")

# 6. Fit the tuned settings on the real sky, whose maps and noise come smoothed to 1°.
real = clone(tuned).set_params(
    needlets__instrument=WMAP, rank__noise=White(smoothed=True)
)
differences, _ = compare_with_smica(real.fit_transform(read_wmap(args.data)), args.data)
print(f"Real {', '.join(BANDS)} against (band − SMICA): {differences.round(1)} µK")
