"""The gilc command, on files that each test writes."""

import json
import re
from html import escape

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from helpers import ARCMIN, TRIO, above, mismatch
from numpy.testing import assert_array_equal

from gilc_sklearn import (
    Instrument,
    load_pipeline,
    make_gilc,
    make_ilc,
    noise,
    write_sky,
)
from gilc_sklearn._cli.main import main
from gilc_sklearn.datasets import make_sky

NAMES = ["070", "100", "143"]
SKY = make_sky(TRIO, 16, random_state=0)


def write_channels(prefix, maps, unit="uK_CMB"):
    for name, values in zip(NAMES, maps, strict=True):
        hp.write_map(
            f"{prefix}_{name}.fits",
            values,
            column_units=unit,
            coord="G",
            dtype=float,
            overwrite=True,
        )


def read(path):
    return hp.read_map(path, field=None)


@pytest.fixture
def template(tmp_path, monkeypatch, capsys):
    """Work in a folder with the maps that the template names, and return its text."""
    monkeypatch.chdir(tmp_path)
    write_channels("map", SKY.total)
    assert main(["template"]) == 0
    return capsys.readouterr().out


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(text, *options, encoding="utf-8", pictures=False):
        if not pictures:
            monkeypatch.setattr("gilc_sklearn._cli.report.load_plotting", lambda: None)
        (tmp_path / "run.toml").write_bytes(text.encode(encoding))
        return main(["run", "run.toml", *options])

    return run


def for_each_channel(template, line):
    return re.sub(
        r'(?m)^map = "map_(\d+)\.fits"$',
        lambda m: f"{m[0]}\n{line.replace('NNN', m[1])}",
        template,
    )


@pytest.mark.slow
def test_a_run_writes_what_the_pipeline_gives(template, run, capsys, tmp_path):
    text = template.replace("# cmb = false", "cmb = true").replace(
        "# pipeline = false", "pipeline = true"
    )
    assert run(text, pictures=True) == 0
    assert "Analysing maps" in capsys.readouterr().err
    pipeline = make_gilc(TRIO, adaptive=True)
    assert_array_equal(
        read("output/foregrounds.fits"), pipeline.fit_transform(SKY.total)
    )
    assert_array_equal(
        read("output/ranks.fits"), pipeline["rank"].rank_maps().squeeze()
    )
    assert_array_equal(
        read("output/cmb.fits"), make_ilc(TRIO, adaptive=True).fit_transform(SKY.total)
    )
    assert (tmp_path / "output/report.html").read_text().count("data:image/png") == 6

    write_channels("noise", SKY.noise / 1e6, "K_CMB")
    maps = [f"noise_{name}.fits" for name in NAMES]
    assert main(["apply", "output/pipeline.gilc", *maps, "--output", "left.fits"]) == 0
    assert mismatch(read("left.fits"), pipeline.transform(SKY.noise)) < 1e-9
    assert (
        main(
            ["apply", "output/pipeline.gilc", *maps, "--output", maps[0], "--overwrite"]
        )
        == 1
    )
    assert "is an input" in capsys.readouterr().err

    for path, fact in {
        "run.toml": "map_100.fits",
        "left.fits": "nside 16",
        "output/pipeline.gilc": "3 channels",
    }.items():
        assert main(["inspect", path]) == 0
        assert fact in capsys.readouterr().out


def test_every_setting_shown_in_the_template_works(template, run):
    start = template.index("# [mask]")
    settings = (
        re.sub(r"(?m)^# (?!fwhm|regions|shared|splits|n_modes)", "", template[start:])
        .replace("lmax = 512", "lmax = 32")
        .replace("[0, 64, 256, 512]", "[0, 32]")
    )
    hp.write_map("mask.fits", above(20, 16), dtype=np.int16)
    assert run(template[:start] + settings) == 0
    expected = make_gilc(
        TRIO, adaptive=True, mask=above(20, 16), output_fwhm=30
    ).fit_transform(SKY.total)
    assert_array_equal(
        read("output/foregrounds.fits"), np.nan_to_num(expected, nan=hp.UNSEEN)
    )


@pytest.mark.slow
def test_a_polarised_run(template, run):
    maps = make_sky(TRIO, 16, fields="TEB", random_state=0).total
    write_channels("map", maps)
    assert (
        run(
            template.replace('# fields = "T"', 'fields = "TEB"').replace(
                "# cmb = false", "cmb = true"
            ),
            pictures=True,
        )
        == 0
    )
    assert_array_equal(
        read("output/foregrounds.fits").reshape(maps.shape),
        make_gilc(TRIO, adaptive=True, fields="TEB").fit_transform(maps),
    )


@pytest.mark.parametrize(
    "kind", ["hits", "variance", "noise_spectrum", "halves", "simulations"]
)
def test_each_kind_of_noise(template, run, kind):
    hits = np.tile(np.linspace(1, 3, 3072), (3, 1))
    variance, other = SKY.noise.var(axis=1)[:, None] * hits, SKY.noise[:, ::-1]
    spectra = np.outer((TRIO.depths * ARCMIN) ** 2, np.linspace(3, 1, 33))
    line, first, model = {
        "hits": ('"a_NNN.fits"', hits, noise.White(hits=hits.astype(np.float32))),
        "variance": ('"a_NNN.fits"', variance, noise.Variance(variance)),
        "noise_spectrum": ('"NNN.txt"', hits, noise.Spectra(spectra)),
        "halves": (
            '["a_NNN.fits", "b_NNN.fits"]',
            SKY.noise,
            noise.HalfDifference(SKY.noise, other),
        ),
        "simulations": (
            '["a_NNN.fits", "b_NNN.fits"]',
            SKY.noise,
            noise.Simulations([SKY.noise, other]),
        ),
    }[kind]
    write_channels("a", first, "uK_CMB^2" if kind == "variance" else "uK_CMB")
    write_channels("b", other)
    for name, spectrum in zip(NAMES, spectra, strict=True):
        np.savetxt(f"{name}.txt", np.column_stack([range(33), spectrum]))
    assert run(for_each_channel(template, f"{kind} = {line}")) == 0
    expected = make_gilc(TRIO, noise=model, adaptive=True).fit_transform(SKY.total)
    assert mismatch(read("output/foregrounds.fits"), expected) < 1e-10


def test_outputs_are_kept_without_the_flag(template, run, capsys, tmp_path):
    (tmp_path / "output").mkdir()
    (tmp_path / "output/report.html").write_text("mine")
    assert run(template) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in (tmp_path / "output").iterdir()] == ["mine"]
    assert run(template, "--overwrite", "--quiet") == 0
    assert capsys.readouterr().err == ""


@pytest.mark.slow
def test_users_text_stays_text_and_warnings_reach_the_report(template, run, tmp_path):
    title, name = "<b>Ciel d'été</b> & $x^$ '/ " * 4 + "&", "<i>$\\bad$</i>"
    write_channels("map", SKY.total, "uK")
    text = template.replace('"My survey"', json.dumps(title)).replace(
        '# name = "70GHz"', f"name = '{name}'"
    )
    assert run(text, pictures=True) == 0
    report = (tmp_path / "output/report.html").read_text("utf-8")
    assert escape(title) in report
    assert not re.search("<[bi]>", report)
    assert "could be CMB or Rayleigh-Jeans" in report
    header = fits.getheader("output/foregrounds.fits", 1)
    assert [json.loads(f'"{header[key]}"') for key in ("TITLE", "NAME1")] == [
        title,
        name,
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_run_files_from_windows(template, run, encoding):
    assert run(template.replace("\n", "\r\n"), encoding=encoding) == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# threshold = 2", "treshold = 2", "Did you mean 'threshold'"),
        ('# gain = "wiener"', "lmax = 2", r"belongs under \[needlets\]"),
        ("[rank]", "[ranks]", "Did you mean 'rank'"),
        ("frequency = 100", 'frequency = "100"', "frequency in channel 2 must be"),
        ("frequency = 100", "", "'frequency' is missing from channel 2"),
        ("depth = 68", "", "Channel 2 .* has no depth"),
        ("beam = 7.1", "beam = 7,1", "not valid TOML.*decimal point"),
        ("map_143", "$NO_SUCH_FOLDER/map", "variable in it set"),
        ("My survey", "Été", "line 4.*UTF-8"),
        ("# threshold = 2", "threshold = 0.5", "above 1"),
        (
            '# deproject = ["cmb"]',
            'deproject = [{ name = "cib", temp = 9 }]',
            "'temp' in deproject",
        ),
    ],
)
def test_bad_run_files_are_named_and_write_nothing(
    template, run, capsys, tmp_path, old, new, message
):
    assert run(template.replace(old, new), encoding="latin-1") == 1
    assert re.search(f"gilc: error: .*{message}", capsys.readouterr().err)
    assert not (tmp_path / "output").exists()


@pytest.mark.slow
def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--output", str(tmp_path), "--nside", "32"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "errors.txt",
        "maps.png",
        "ranks.png",
    }
    row = re.search(r"(?m)^70GHz(.*)", capsys.readouterr().out)[1]
    signal, adaptive, plain, subtraction = map(float, row.split())
    assert adaptive < plain <= subtraction < signal


def test_settings_for_each_field_in_a_run_file(template, run):
    maps = make_sky(TRIO, 16, fields="EB", random_state=0).total
    write_channels("map", np.pad(maps, ((0, 0), (1, 0), (0, 0))))
    by_field = 'deproject = { E = [{ name = "cmb" }], B = [] }\nthreshold = { B = 9 }'
    text = template.replace('# fields = "T"', 'fields = "EB"')
    assert run(text.replace("[rank]", f"[rank]\n{by_field}")) == 0
    expected = make_gilc(
        TRIO, adaptive=True, fields="EB", deproject={"B": ()}, threshold={"B": 9}
    ).fit_transform(maps)
    assert_array_equal(read("output/foregrounds.fits").reshape(maps.shape), expected)


def saving(template):
    return template.replace("# pipeline = false", "pipeline = true")


def test_apply_matches_files_by_frequency_and_checks_coordinates(template, run, capsys):
    assert run(saving(template)) == 0
    for system, ghz, values in zip(
        "GGGE", [70, 100, 143, 70], [*SKY.noise, SKY.noise[0]], strict=True
    ):
        write_sky(
            f"{system}_{ghz}.fits", [values], Instrument([ghz], 0), coordinates=system
        )
    apply = ["apply", "output/pipeline.gilc", "G_100.fits", "G_143.fits"]
    assert main([*apply, "G_70.fits", "--output", "left.fits"]) == 0
    assert_array_equal(read("left.fits"), load_pipeline(apply[1]).transform(SKY.noise))
    assert main([*apply, "G_70.fits", "--coordinates", "E", "--output", "e.fits"]) == 1
    assert "ecliptic coordinates" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("key", "unit", "power"),
    [
        ("variance", "K_CMB^2", 2),
        ("rms", "K_CMB", 1),
        ("inverse_variance", "K_CMB^-2", -2),
    ],
)
def test_a_noise_file_keeps_its_own_unit_and_ordering(template, run, key, unit, power):
    sigma = SKY.noise.std(axis=1)[:, None] * np.linspace(1, 2, 3072)
    write_channels("noise", (1e-6 * sigma) ** power, unit)
    write_channels("map", hp.reorder(SKY.total, r2n=True), "")
    for name in NAMES:
        fits.delval(f"map_{name}.fits", "ORDERING", ext=1)
    lines = f'{key} = "noise_NNN.fits"\nordering = "nested"\nfile_unit = "uK_CMB"'
    assert run(for_each_channel(saving(template), lines)) == 0
    found = load_pipeline("output/pipeline.gilc")["rank"].noise.maps
    assert mismatch(found, sigma**2) < 1e-12


def test_a_rerun_sets_aside_what_it_no_longer_makes(template, run, tmp_path):
    assert run(saving(template)) == run(template, "--overwrite") == 0
    assert [path.name for path in tmp_path.glob("output/pipe*")] == [
        "pipeline.gilc.earlier"
    ]
    assert "came from another run" in (tmp_path / "output/report.html").read_text()


def test_a_failure_to_draw_does_not_cost_the_maps(template, run, monkeypatch, capsys):
    monkeypatch.setattr("gilc_sklearn.plotting.plot_bands", lambda _: 1 / 0)
    assert run(template, pictures=True) == 0
    assert "No pictures were drawn (ZeroDivisionError" in capsys.readouterr().err
    assert read("output/foregrounds.fits").shape == (3, 3072)


def test_the_report_shows_the_measured_responses(template, run, tmp_path):
    assert (
        run(saving(template).replace("# calibration_errors", "calibration_errors")) == 0
    )
    response = load_pipeline("output/pipeline.gilc")[0].responses_[0, 0]
    report = (tmp_path / "output/report.html").read_text()
    assert f"{response:.4f}" in report.partition("Measured responses")[2]
