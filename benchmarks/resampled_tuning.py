"""Whether resampled or simulated skies pick the better threshold for the real WMAP."""

from common import print_header, print_row
from real_maps import WMAP, compare_with_smica, read_wmap

from gilc_sklearn import make_gilc
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.model_selection import ResampledSkies, ThresholdCV
from gilc_sklearn.noise import White

sky, noise = read_wmap(), White(smoothed=True)

print_header("Method", "Threshold from", "Threshold", "Q, µK", "V, µK", "W, µK")
for adaptive in (False, True):
    pipe = make_gilc(WMAP, adaptive=adaptive, noise=noise, n_jobs=-1).fit(sky)
    choices = {"No tuning": pipe}
    for name, X in {
        "Simulated skies": SimulatedSkies(WMAP, 128, range(3), noise=noise),
        "Resampled skies": ResampledSkies(pipe, sky, range(3)),
    }.items():
        curve = ThresholdCV(pipe).fit(X, X.component("foregrounds"))
        choices[name] = curve.tuned_estimator_
    for name, chosen in choices.items():
        differences, _ = compare_with_smica(chosen.fit_transform(sky))
        method = "Adaptive" if adaptive else "Default"
        print_row(method, name, chosen["rank"].threshold, *differences[2:])
