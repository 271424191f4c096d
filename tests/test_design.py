"""The rules of docs/code-map.md."""

import ast
import re
from dataclasses import dataclass
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
import pytest
from helpers import TRIO, above, mismatch

from gilc_sklearn import _pixels, make_gilc
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.noise import White

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "gilc_sklearn"
TABLE = re.findall(
    r"(?m)^\| (`\w+(?:/|\.py)`[^|]*)\|", (ROOT / "docs/code-map.md").read_text("utf-8")
)
LAYERS = {
    name: row for row, cell in enumerate(TABLE) for name in re.findall(r"`(\w+)", cell)
}


def imports():
    """Yield (importer, imported), each as a top-level part or an outside package."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[0], a.name.split(".")[0]) for a in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
                names = [node.module] if node.module else [a.name for a in node.names]
                yield from ((parts[0], name.split(".")[0]) for name in names)


def test_the_code_map_lists_every_part_and_imports_point_up_it():
    parts = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith("__")}
    assert parts - {"py"} == set(LAYERS)
    downwards = {
        (importer, imported)
        for importer, imported in imports()
        if {importer, imported} <= set(LAYERS) and LAYERS[imported] > LAYERS[importer]
    }
    assert not downwards


def test_the_numerical_parts_know_no_scikit_learn_and_few_know_ducc0():
    users = [importer for importer, imported in imports() if imported == "sklearn"]
    assert min(LAYERS[name] for name in users) > LAYERS["_weights"]
    assert {a for a, b in imports() if b == "ducc0"} == {
        "_sphere",
        "_pixels",
        "_parallel",
    }


@dataclass(frozen=True)
class GaussGrid(_pixels.Pixelisation):
    """A pixelisation with unequal areas, written against the interface alone."""

    n_pix, usual_lmax, safe_lmax = 64 * 128, 32, 40
    theta = ducc0.misc.GL_thetas(64)

    def check_lmax(self, lmax):
        assert lmax <= self.safe_lmax

    def rings(self):
        starts = 128 * np.arange(64, dtype=np.uint64)
        nphi = np.full(64, 128, np.uint64)
        return {
            "theta": self.theta,
            "nphi": nphi,
            "phi0": np.zeros(64),
            "ringstart": starts,
        }

    def areas(self):
        return np.repeat(ducc0.misc.GL_weights(64, 128), 128)

    def angles(self, pixels=slice(None)):
        ring, step = np.divmod(np.arange(self.n_pix)[pixels], 128)
        return self.theta[ring], step * np.pi / 64

    def pixels_at(self, theta, phi):
        ring = np.searchsorted((self.theta[1:] + self.theta[:-1]) / 2, theta)
        return 128 * ring + np.rint(phi * 64 / np.pi).astype(int) % 128

    def window(self, lmax):
        return np.ones(lmax + 1)

    def filler(self, observed):
        return lambda values: np.where(observed, values, values[observed].mean())


def on_grid(maps):
    alms = hp.map2alm(maps, 32, iter=6, pol=False)
    return np.array([GaussGrid().synthesise(alm[None], 32)[0] for alm in alms])


@pytest.mark.parametrize("options", ["plain", "dipole", "hits", "mask"])
def test_another_pixelisation_needs_only_the_interface(options, monkeypatch):
    grid, maps = GaussGrid(), make_sky(TRIO, 32, lmax=32, random_state=0).total
    z = [hp.pix2vec(32, np.arange(12288))[2], np.cos(grid.angles()[0])]
    healpix, other = (
        make_gilc(
            TRIO,
            lmax=32,
            ilc_bias=0.1,
            remove_dipole=options == "dipole",
            noise=White(hits=2 + height) if options == "hits" else None,
            mask=(height + 2) / 3 if options == "mask" else None,
        )
        for height in z
    )
    expected = healpix.fit_transform(maps)
    monkeypatch.setattr(_pixels.Healpix, "of", lambda *_: grid)
    found = other.fit_transform(on_grid(maps))
    assert mismatch(found, on_grid(expected)) < 2e-3
    assert mismatch(other["rank"].rank_maps(4), healpix["rank"].rank_maps(4)) < 0.1


def test_a_mask_crosses_pixelisations_without_uncovering_anything():
    grid, healpix = GaussGrid(), _pixels.Healpix(8)
    kept = np.abs(np.cos(grid.angles()[0])) > np.sin(np.radians(20))
    found = grid.resample_mask(kept, healpix)
    assert not found[~above(20, 8)].any()
    assert found[above(30, 8)].all()
