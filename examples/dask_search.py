"""
A search on Dask
================

Only seeds travel, and each worker simulates its own skies. It needs
``dask[distributed]``.
"""

import joblib
import matplotlib.pyplot as plt
from dask.distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import EachSky, Instrument, make_gilc
from gilc_sklearn.datasets import SimulatedSkies
from gilc_sklearn.plotting import plot_validation_curve

if __name__ == "__main__":
    NSIDE = 32
    planck = Instrument.preset("planck_bluebook")
    X = SimulatedSkies(planck, NSIDE, seeds=range(4))
    search = GridSearchCV(
        make_gilc(planck, output_fwhm=240),
        {"rank__threshold": [1.25, 2, 5, 10, 30]},
        cv=EachSky(),
        refit=False,
        n_jobs=-1,
    )
    # On a batch system, a dask_jobqueue cluster takes the place of this one.
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        search.fit(X, X.component("foregrounds"))
    print(search.best_params_, search.cv_results_["mean_test_score"].round(2))
    plot_validation_curve(search)
    plt.show()
