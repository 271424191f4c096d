"""The command's error maps, components, products, tuning and report."""

import hashlib
import os
import tomllib

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import mismatch
from numpy.testing import assert_allclose, assert_array_equal

from gilc_sklearn import Instrument, load_run, make_ilc, read_sky, write_sky
from gilc_sklearn._cli import report
from gilc_sklearn._cli.main import main
from gilc_sklearn.datasets import make_sky
from gilc_sklearn.model_selection import uncertainty
from gilc_sklearn.results import output_alms

WMAP = Instrument.preset("wmap")


@pytest.fixture
def run_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(top="", output="", channel="", fields="T", pictures=False):
        if not pictures:
            monkeypatch.setattr(report, "load_plotting", lambda: None)
        sky = make_sky(WMAP, 16, fields=fields, random_state=0).total
        write_sky("sky.fits", sky, WMAP, overwrite=True)
        text = (
            f'# My note\npreset = "wmap"\n{top}\n[output]\nfolder = "out"\n{output}\n'
        )
        text += f'[needlets]\nfields = "{fields}"\n'
        for name in WMAP.names:
            text += f'[[channels]]\nname = "{name}"\nmap = "sky.fits"\n{channel}\n'
        (tmp_path / "run.toml").write_text(text)
        return sky

    return write


@pytest.mark.slow
def test_the_command_writes_what_python_gives(run_file, tmp_path):
    output = "errors = 2\nresolution = true\nalms = true\nspectra = true\n"
    output += '[[components]]\nname = "y"\npreserve = "sz"\ndeproject = ["cmb"]'
    sky = run_file(output=output, fields="TEB")
    assert main(["run", "run.toml", "--quiet"]) == 0
    pipeline, read = load_run("run.toml")
    assert_array_equal(read, sky)
    assert_array_equal(pipeline[0].instrument.depths, WMAP.depths)
    assert_allclose(
        read_sky("out/foregrounds.fits", WMAP, fields="TEB"),
        pipeline.fit_transform(read),
        atol=1e-8,
    )
    rms, qu = uncertainty(pipeline, read, 2, 0, return_qu=True)
    assert_allclose(read_sky("out/foregrounds_error.fits", WMAP, fields="TEB"), rms)
    assert_allclose(fits.getdata("out/foregrounds_error.fits", "QU_COV"), qu)
    y = make_ilc(WMAP, preserve="sz", deproject=("cmb",), fields="TEB").fit_transform(
        sky
    )
    assert mismatch(hp.read_map("out/y.fits"), y[0]) < 1e-8
    assert (hp.read_map("out/y_error.fits") > 0).all()
    assert_allclose(
        hp.read_alm("out/alms.fits", 6), output_alms(pipeline, read)[1, 2], atol=1e-9
    )
    spectra = fits.getdata("out/spectra.fits", "SPECTRA")
    assert (spectra["T1"] > 0).all()
    assert spectra.names[1:4] == ["T1", "E1", "BB1"]
    assert hp.read_map("out/resolution.fits").min() == pytest.approx(
        WMAP.beams[0], 1e-3
    )
    parts = [fits.getdata("out/foregrounds_error.fits", n) for n in ("NOISE", "CHANCE")]
    assert_allclose(np.hypot(*parts), rms)
    assert_allclose(
        fits.getdata("out/foregrounds_error.fits", "II_COV"), rms[:, 0] ** 2
    )
    assert hp.read_map("out/y_confidence.fits").all()
    page = (tmp_path / "out/report.html").read_text()
    assert hashlib.sha256((tmp_path / "sky.fits").read_bytes()).hexdigest() in page
    assert "<td>needlets__lmax</td><td>32</td>" in page
    for words in ("Default GNILC", "Error in the plane", "arXiv:1103.1166"):
        assert words in page
    assert ">None</td>" not in page
    assert ">auto</td>" not in page


@pytest.mark.parametrize(
    "channel, verdict", [("", "Passed"), ("depth = 40000", "Do not use")]
)
def test_the_report_opens_with_a_verdict(run_file, tmp_path, channel, verdict):
    run_file(channel=channel)
    assert main(["run", "run.toml", "--quiet"]) == 0
    assert verdict in (tmp_path / "out/report.html").read_text().split("<h2>")[0]


def test_a_tuned_file_runs_from_another_folder(run_file, tmp_path, capsys):
    run_file(top="adaptive = true")
    assert main(["tune", "run.toml", "--output", "run.toml", "--overwrite"]) == 1
    assert (
        main(
            ["tune", "run.toml", "--output", "a/tuned.toml", "--skies", "1", "--quiet"]
        )
        == 0
    )
    assert "untuned" in capsys.readouterr().out
    text = (tmp_path / "a/tuned.toml").read_text()
    assert text.startswith("# My note")
    pipeline, _ = load_run("a/tuned.toml")
    assert pipeline["rank"].threshold == tomllib.loads(text)["rank"]["threshold"]
    assert main(["run", "a/tuned.toml", "--quiet"]) == 0
    assert (tmp_path / "a/tuned/foregrounds.fits").exists()


def test_many_skies_in_one_call_are_all_written_or_none(run_file, capsys):
    sky = run_file(output="pipeline = true")
    assert main(["run", "run.toml", "--quiet"]) == 0
    write_sky("twice.fits", 2 * sky, WMAP)
    write_sky("coarse.fits", hp.ud_grade(sky, 8), WMAP)
    command = [
        "apply",
        "--each",
        "1",
        "--quiet",
        "--output",
        "many",
        "out/pipeline.gilc",
    ]
    assert main([*command, "sky.fits", "coarse.fits"]) == 1
    write_sky("holed.fits", np.where(np.arange(sky.shape[1]), sky, np.nan), WMAP)
    assert main([*command, "sky.fits", "holed.fits"]) == 1
    assert "the sky of holed.fits" in capsys.readouterr().err
    assert not os.path.exists("many")
    assert main([*command, "sky.fits", "twice.fits"]) == 0
    expected = 2 * np.asarray(read_sky("out/foregrounds.fits", WMAP))
    assert_allclose(read_sky("many/twice.fits", WMAP), expected, atol=1e-8)


def test_a_nuisance_and_a_presets_depth_in_another_unit(run_file):
    np.savetxt("cl.txt", np.column_stack([np.arange(40), np.full(40, 4e-6)]))
    run_file(top='unit = "mK_CMB"', channel='nuisance_spectrum = "cl.txt"')
    pipeline, sky = load_run("run.toml")
    assert_allclose(pipeline[0].instrument.depths, WMAP.depths / 1000)
    assert_allclose(pipeline["rank"].nuisance["T"][0].cl, np.full((5, 5, 40), 4e-6))
    assert np.isfinite(uncertainty(pipeline.fit(sky), sky, 1, 0)).all()


@pytest.mark.parametrize(
    "table, message",
    [
        ('name = "ranks"\npreserve = "sz"', "clash"),
        ('name = "../y"\npreserve = "sz"', "letters, digits"),
        ('name = "y"\npreserve = "zs"', "'zs'"),
    ],
)
def test_a_bad_component_is_refused(run_file, capsys, table, message):
    run_file(output=f"[[components]]\n{table}")
    assert main(["run", "run.toml", "--quiet"]) == 1
    assert message in capsys.readouterr().err
