"""Shared fixtures. Every test runs with no network and an empty home folder."""

import os
import socket
from pathlib import Path

import pytest
from helpers import PLANCK
from hypothesis import settings
from threadpoolctl import threadpool_limits

from gilc_sklearn import _memo, make_gilc
from gilc_sklearn.datasets import make_sky

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def offline_and_homeless(tmp_path_factory):
    resolve, connect = socket.getaddrinfo, socket.socket.connect

    def allow(host):
        if host not in (None, "localhost", "127.0.0.1", "::1"):
            pytest.fail(f"Something tried to reach {host}.")

    def guarded_resolve(host, *args, **kwargs):
        allow(host)
        return resolve(host, *args, **kwargs)

    def guarded_connect(self, address):
        if isinstance(address, tuple):
            if self.type == socket.SOCK_DGRAM:  # how Dask looks for its own address
                raise OSError("Network is unreachable")
            allow(address[0])
        return connect(self, address)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME"):
            patch.delenv(name, raising=False)
        patch.setattr(socket, "getaddrinfo", guarded_resolve)
        patch.setattr(socket.socket, "connect", guarded_connect)
        yield


@pytest.fixture(scope="session", autouse=True)
def single_threaded_oracles():
    """Keep healpy's and BLAS's idle threads from slowing the other test processes."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def nothing_remembered():
    _memo.forget()


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("GILC_DATA"):
        pytest.skip(
            "GILC_DATA does not name the folder of public WMAP and Planck files"
        )
    return Path(os.environ["GILC_DATA"]).resolve()


@pytest.fixture(scope="session")
def sky():
    """A Blue Book sky of nside 32, whose maps no test or estimator can change."""
    sky = make_sky(PLANCK, 32, random_state=0)
    for maps in (sky.total, sky.foregrounds, sky.cmb, sky.sz, sky.noise):
        maps.flags.writeable = False
    return sky


@pytest.fixture(scope="session")
def fitted(sky):
    """A pipeline whose weights vary over the sky. Clone it before changing it."""
    return make_gilc(PLANCK, output_fwhm=120, ilc_bias=0.1).fit(sky.total)
