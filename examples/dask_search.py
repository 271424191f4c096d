"""A grid search on Dask. Only seeds travel; each worker simulates its own skies."""

import joblib
from common import options
from dask.distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV

from gilc_sklearn import EachSky, Instrument, make_gilc
from gilc_sklearn.datasets import SimulatedSkies

if __name__ == "__main__":
    args = options(__doc__, nside=128)
    planck = Instrument.preset("planck_bluebook")
    X = SimulatedSkies(planck, args.nside, seeds=range(4))
    search = GridSearchCV(
        make_gilc(planck, output_fwhm=60),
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
