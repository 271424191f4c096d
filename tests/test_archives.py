"""Files as surveys ship them, judged by astropy, healpy and pixell."""

import json
import zipfile
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from helpers import CLEAN, TRIO, beam, mismatch, random_alm, write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pixell import curvedsky, enmap, wcsutils

from gilc_sklearn import (
    GILCWarning,
    Instrument,
    NeedletTransform,
    load_pipeline,
    load_run,
    make_gilc,
    make_ilc,
    read_beam,
    read_sky,
    read_variance,
    save_pipeline,
    write_sky,
)
from gilc_sklearn._cli.main import main
from gilc_sklearn.datasets import make_sky

ONE = Instrument([90], 60)
CAR = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 30.0, "CRVAL2": 0.0}
CAR |= {"CRPIX1": 10.0, "CRPIX2": 5.5, "CDELT1": -2.0, "CDELT2": 2.0, "BUNIT": "uK_CMB"}
ALMS = random_alm(np.random.default_rng(0), 12, 3)


def image(path, planes, **cards):
    values = np.multiply.outer(planes, np.ones((20, 30)))
    fits.writeto(path, values, fits.Header(CAR | cards), overwrite=True)
    return path


def corner(sky):
    return np.asarray(sky)[..., 0, 0].tolist()


def round_trip(maps, **params):
    step = NeedletTransform(**params)
    return step.inverse_transform(step.fit_transform(maps))


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"LONPOLE": 180.0, "LATPOLE": -90.0}, "LONPOLE"),
        ({"PV1_1": 20.0}, "PV"),
        ({"CROTA2": 5.0}, "unrotated"),
        ({"RADESYS": "FK5", "EQUINOX": 1975.0}, "equinox 1975"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "transposed"),
        ({"CUNIT1": "parsec"}, "WCS"),
    ],
)
def test_a_keyword_that_moves_the_pixels_is_refused(cards, cause, tmp_path):
    with pytest.raises(ValueError, match=cause) as caught:
        read_sky(image(tmp_path / "m.fits", 1, **cards), ONE)
    assert "m.fits" in str(caught.value)


@pytest.mark.parametrize(
    "cards",
    [
        {"CUNIT1": "degree", "CUNIT2": "DEG"},
        {"CUNIT1": "arcmin", "CRVAL1": 1800.0, "CDELT1": -120.0},
        {"CDELT1": 1.0, "PC1_1": -2.0},
    ],
)
def test_another_spelling_of_a_geometry_is_the_same(cards, tmp_path):
    plain, other = (
        read_sky(image(tmp_path / "m.fits", 1, **c), ONE)[0] for c in ({}, cards)
    )
    assert_allclose(other.posmap(), plain.posmap(), atol=1e-9)


def test_a_b1950_map_is_rotated_from_b1950(tmp_path):
    shape, wcs = enmap.fullsky_geometry(np.radians(3))
    spots = enmap.enmap(
        [
            np.exp(-((enmap.modrmap(shape, wcs, ref=[0.5, 1]) / w) ** 2))
            for w in (0.2, 0.3)
        ],
        wcs,
    )
    enmap.write_map(
        str(tmp_path / "m.fits"),
        spots,
        extra={"BUNIT": "uK_CMB", "RADESYS": "FK4", "EQUINOX": 1950.0},
    )
    sky = read_sky(tmp_path / "m.fits", Instrument([90, 150], 0))
    turned = np.asarray(round_trip(sky, rotate_to="G", output_pixels=32)[0])
    centre = hp.vec2ang(
        np.array(hp.pix2vec(32, np.arange(12288))) @ turned**2, lonlat=True
    )
    expected = SkyCoord(1, 0.5, unit="rad", frame="fk4")
    assert (
        SkyCoord(*centre, unit="deg", frame="galactic")
        .separation(expected.galactic)
        .arcmin
        < 1
    )


def test_planes_are_what_their_axes_say(tmp_path):
    stokes = {"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": 3, "CDELT3": -1}
    cube = {
        "CTYPE4": "FREQ",
        "CUNIT4": "MHz",
        "CRPIX4": 1,
        "CRVAL4": 9e4,
        "CDELT4": 6e4,
    }
    path, pair = tmp_path / "m.fits", Instrument([90, 150], 60)
    image(path, [[3, 2, 1], [30, 20, 10]], POLCCONV="COSMO", **stokes, **cube)
    assert corner(read_sky(path, pair, fields="TEB")) == [[1, 2, 3], [10, 20, 30]]
    assert corner(read_sky(path, pair)) == [1, 10]
    with pytest.raises(ValueError, match="frequency of 90 GHz"):
        read_sky(path, Instrument([150, 90], 60))
    with pytest.warns(GILCWarning, match="read as IAU"):
        assert corner(read_sky(image(path, [3, 2], **stokes), ONE, fields="EB")) == [
            [2, -3]
        ]
    with pytest.raises(ValueError, match="Stokes maps U, Q, not I"):
        read_sky(path, ONE)
    paths = [image(tmp_path / f"{tag}.fits", 1, FREQ=tag) for tag in ("f150", "f090")]
    with pytest.raises(ValueError, match="frequency of 150 GHz"):
        read_sky(paths, pair)


def test_stokes_maps_may_have_an_extension_or_a_file_each(tmp_path):
    parts = [
        fits.ImageHDU(np.full((20, 30), v), fits.Header(CAR | {"POLTYPE": s}))
        for v, s in ((3.0, "U"), (1.0, "T"), (2.0, "Q"))
    ]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "m.fits")
    assert corner(read_sky(tmp_path / "m.fits", ONE, fields="TEB")) == [[1, 2, 3]]
    q, u = (
        write(tmp_path / f"{s}.fits", n * CLEAN, column_names=[s])
        for n, s in ((1, "Q"), (2, "U"))
    )
    assert_array_equal(read_sky([(q, u)], ONE, fields="EB")[0], [CLEAN, 2 * CLEAN])
    with pytest.raises(ValueError, match="given for Q, but holds U"):
        read_sky([(u, q)], ONE, fields="EB")


def test_weights_are_divided_out(tmp_path):
    rng = np.random.default_rng(0)
    sky, root = rng.normal(size=(48, 3, 1)), rng.normal(size=(48, 3, 5))
    weights = root @ root.mT
    weights[0] = 0
    columns = np.hstack([(weights @ sky)[..., 0], weights[:, *np.triu_indices(3)]]).T
    names = ["T", "Q", "U", "TT", "TQ", "TU", "QQ", "QU", "UU"]
    path = write(
        tmp_path / "m.fits", columns, column_names=names, header={"WEIGHTED": True}
    )
    sky[0] = np.nan
    assert_allclose(read_sky(path, ONE, fields="TEB")[0], sky[..., 0].T)


def test_files_of_alms_are_read(tmp_path):
    hp.write_alm(tmp_path / "a.fits", list(ALMS), mmax=5, mmax_in=12)
    sky = read_sky(tmp_path / "a.fits", ONE, fields="TEB", units="mK_CMB")
    assert_allclose(sky.maps[0], 1000 * ALMS * (hp.Alm.getlm(12)[1] <= 5))
    short = np.array(
        [
            hp.resize_alm(a, 50, 50, 50, 20)
            for a in random_alm(np.random.default_rng(0), 50, 2)
        ]
    )
    with pytest.raises(ValueError, match="mmax"):
        NeedletTransform().fit(short)


def test_an_inverse_variance_may_have_one_plane_or_three(tmp_path):
    one = image(tmp_path / "1.fits", 4, BUNIT="uK_CMB^-2")
    three = image(tmp_path / "3.fits", [4, 2, 2], BUNIT="uK_CMB^-2", CTYPE3="STOKES")
    for path in (one, three):
        assert corner(read_variance(path, ONE)) == [0.25]
        assert corner(read_variance(path, ONE, fields="TEB")) == [[0.25, 0.5, 0.5]]


def test_only_a_beam_in_steradians_is_normalised(tmp_path):
    window = beam(1.4, 3000)
    np.savetxt(
        tmp_path / "b.txt", np.c_[np.arange(3001), 3.5e-8 * window, 1e-3 * window]
    )
    assert_allclose(read_beam(tmp_path / "b.txt"), window)
    with pytest.raises(ValueError, match="normalise"):
        read_beam(tmp_path / "b.txt", column=2)


def test_unseen_is_bad_in_a_scaled_column(tmp_path):
    path = write(
        tmp_path / "m.fits",
        np.r_[hp.UNSEEN, np.ones(11)],
        dtype="f4",
        header={"TSCAL1": 1e-6},
    )
    assert_allclose(read_sky(path, ONE)[0][:2], [np.nan, 1e-6])


@pytest.mark.parametrize("variant", ["fejer1", "CC"])
@pytest.mark.parametrize("rows", [np.s_[:], np.s_[53:225]], ids=["sphere", "strip"])
def test_a_downgraded_map_is_analysed_where_it_lies(variant, rows, tmp_path):
    fine = enmap.zeros(*enmap.fullsky_geometry(np.radians(0.5), variant=variant))[rows]
    coarse = enmap.downgrade(fine, 4)
    dec, ra = coarse.posmap()
    maps = enmap.enmap(
        [curvedsky.alm2map_pos(a, coarse.posmap(), spin=0) for a in ALMS], coarse.wcs
    )
    back = round_trip(maps)
    # A strip rings at its edges, as any cut sky does.
    assert np.std((back - maps)[:, 8:-8]) < (1e-2 if rows.start else 1e-4) * maps.std()
    assert_allclose(back.posmap(), [dec, ra], atol=1e-5)
    save_pipeline(tmp_path / "p.gilc", pipeline := make_ilc().fit(maps))
    assert_allclose(
        load_pipeline(tmp_path / "p.gilc").transform(maps), pipeline.transform(maps)
    )


def test_a_repeated_column_an_fk5_frame_and_a_masked_array_come_back():
    shape, wcs = enmap.fullsky_geometry(np.radians(6))
    wcs.wcs.radesys, wcs.wcs.equinox = "FK5", 2000
    maps = curvedsky.alm2map(ALMS, enmap.zeros((3, *shape), wcs), spin=0)
    closed = enmap.ndmap(np.concatenate([maps, maps[..., :1]], axis=-1), wcs)
    back = round_trip(closed)
    assert_allclose(back, closed, atol=1e-8)
    assert wcsutils.is_compatible(round_trip(maps).wcs, wcs)
    bad = np.broadcast_to(np.asarray(maps.posmap()[0]) > 0.5, maps.shape)
    assert_array_equal(np.isnan(round_trip(np.ma.masked_array(maps, bad))), bad)
    with pytest.raises(ValueError, match="WCS"):
        round_trip(np.array(maps))


@given(
    st.lists(
        st.text(max_size=9)
        | st.sampled_from(["Q", "U", "pix", "sky mask", "var", "K "]),
        min_size=2,
        max_size=2,
        unique=True,
    ),
    st.sampled_from(["ring", "nest", "car"]),
    st.sampled_from("GCEB"),
    st.sampled_from(["T", "EB", "TEB"]),
)
def test_what_is_written_reads_back_everywhere(
    tmp_path_factory, names, kind, system, fields
):
    path = tmp_path_factory.mktemp("written") / "m.fits"
    pair = Instrument([40, 50], 60, units=["mK_RJ", "uK_CMB"], names=names)
    patch = enmap.zeros(*enmap.fullsky_geometry(np.radians(15)))[2:8, 3:11]
    values = np.random.default_rng(0).normal(
        size=(2, *[len(fields)] * (fields != "T"), 48)
    )
    maps = (
        enmap.ndmap(values.reshape(*values.shape[:-1], 6, 8), patch.wcs)
        if kind == "car"
        else values
    )
    write_sky(path, maps, pair, coordinates=system, nest=kind == "nest")
    back, rows = read_sky(path, pair, fields=fields), values.reshape(-1, 48)
    if kind == "car":
        theirs = enmap.read_map(str(path))
        assert_allclose(theirs.posmap(), patch.posmap(), atol=1e-9)
    else:
        theirs = hp.read_map(path, None)
        rows = hp.reorder(rows, n2r=True) if kind == "nest" else rows
    assert back.coordinates == system
    assert_array_equal(np.reshape(back, rows.shape), rows)
    assert_array_equal(np.reshape(theirs, rows.shape), rows)
    stored = fits.getval(path, "NAME1", ext=int(kind != "car"))
    assert (
        json.loads(f'"{stored}"')
        == names[0] + {"T": "", "EB": "_Q", "TEB": "_I"}[fields]
    )


def test_stated_sizes_are_checked_before_anything_is_allocated(tmp_path):
    raw = image(tmp_path / "m.fits", [1, 2]).read_bytes()
    start = raw.index(b"NAXIS3  =") + 10
    (tmp_path / "m.fits").write_bytes(
        raw[:start] + b"%20d" % 10**11 + raw[start + 20 :]
    )
    with pytest.raises(ValueError, match=r"m\.fits is truncated or damaged"):
        read_sky(tmp_path / "m.fits", ONE)
    save_pipeline(tmp_path / "p.gilc", make_ilc().fit(ALMS))
    with (
        zipfile.ZipFile(tmp_path / "p.gilc", "a") as archive,
        archive.open("huge.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
        )
    with pytest.raises(ValueError, match=r"p\.gilc is damaged"):
        load_pipeline(tmp_path / "p.gilc")
    with pytest.raises(MemoryError, match="output at nside 1048576"):
        make_ilc(output_pixels=2**20).fit(ALMS)


def run_file(folder, top="", last=""):
    text = f'{top}\n[output]\nfolder = "out"\nspectra = true\nalms = true\n'
    for ghz, values in zip(
        TRIO.frequencies, make_sky(TRIO, 16, random_state=0).total, strict=True
    ):
        write(folder / f"{ghz}.fits", values)
        text += f'[[channels]]\nfrequency = {ghz}\nmap = "$MAPS/{ghz}.fits"\n'
        text += "beam = 10\ndepth = 100\n"
    (folder / "run.toml").write_text(text + last)
    return str(folder / "run.toml")


@pytest.mark.parametrize(
    ("top", "last", "cause"),
    [
        ("", "[rank]\ndeproject = " + "[" * 600 + "]" * 600, "nested more than"),
        ("", "[rank.deproject" + ".T" * 600 + "]", "nested more than"),
        ('preset = "wmap"\nunit = "furlong"', 'name = "W"', "furlong"),
        ("", "[needlets]\nell_peaks = [{ a = 1 }]", "gilc: error"),
    ],
    ids=["lists", "tables", "unit", "type"],
)
def test_no_run_file_ends_in_a_traceback(
    top, last, cause, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("MAPS", ".")
    assert main(["run", run_file(tmp_path, top, last), "--quiet"]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_tables_say_what_they_hold_and_tuned_files_find_their_maps(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("MAPS", ".")
    monkeypatch.setattr("gilc_sklearn._cli.report.load_plotting", lambda: None)
    tuned = str(tmp_path / "elsewhere/run.toml")
    assert (
        main(
            [
                "tune",
                run_file(tmp_path, last='name = ""'),
                "--output",
                tuned,
                "--skies",
                "1",
                "--quiet",
            ]
        )
        == 0
    )
    assert main(["run", tuned, "--quiet"]) == 0
    out = tmp_path / "elsewhere/run"
    header = fits.getheader(out / "spectra.fits", "SPECTRA")
    assert (header["TUNIT2"], header["NAME2"]) == ("(uK_CMB)^2", "70GHz_T")
    assert json.loads(header["EDGES"]) == [2, 33]
    alms = read_sky(out / "alms.fits", TRIO)
    assert_allclose(alms.maps[1], hp.read_alm(out / "alms.fits", 2))


def test_an_output_beam_in_radians_is_noticed():
    with pytest.warns(GILCWarning, match="output_fwhm is 0.0087"):
        make_gilc(TRIO, output_fwhm=np.radians(0.5)).fit(
            make_sky(TRIO, 16, random_state=0).total
        )


@pytest.mark.slow
def test_act_and_planck_as_they_are_released(tmp_path, monkeypatch, capsys):
    ell = np.arange(49)
    planck = Instrument([30, 70, 100, 217, 353], 150, [60, 60, 30, 30, 90])
    both = (
        replace(Instrument([98, 150], 120, 8), transfers=ell**2 / (ell**2 + 64))
        + planck
    )
    sky = make_sky(both, 32, lmax=48, fields="TEB", random_state=0)
    strip = enmap.zeros(*enmap.band_geometry(np.radians([-60, 20]), np.radians(2)))
    to_celestial, rng = hp.Rotator(coord="GC").rotate_alm, np.random.default_rng(0)
    for channel, tag in enumerate(("f090", "f150")):
        alms = np.array(
            [
                to_celestial(a)
                for a in hp.map2alm((sky.total - sky.noise)[channel], 48, iter=5)
            ]
        )
        maps = enmap.apply_window(
            curvedsky.alm2map(alms, enmap.zeros((3, *strip.shape), strip.wcs))
        )
        ivar = strip.pixsizemap() / np.radians(8 / 60) ** 2
        maps += rng.normal(size=maps.shape) * np.sqrt([[[1]], [[2]], [[2]]] / ivar)
        maps[2] *= -1
        maps[..., :20] = ivar[..., :20] = 0
        cards = {"BUNIT": "uK", "FREQ": tag}
        stem = str(tmp_path / f"act_{tag}")
        enmap.write_map(
            f"{stem}_map.fits",
            maps,
            extra=cards | {"POLCCONV": "IAU", "CTYPE3": "STOKES"},
        )
        enmap.write_map(f"{stem}_ivar.fits", ivar, extra={"FREQ": tag})
        np.savetxt(
            f"{stem}_beam.txt", np.c_[ell, beam(120, 48) * np.radians(2) ** 2 / 5.545]
        )
        np.savetxt(f"{stem}_transfer.txt", np.c_[ell, both.transfers[channel]])
    window = np.exp(-(ell**2) * hp.nside2pixarea(32) / 24)
    for ghz, depth, maps, noise in zip(
        planck.frequencies, planck.depths, sky.total[2:], sky.noise[2:], strict=True
    ):
        smooth = (
            hp.alm2map(
                [hp.almxfl(a, window) for a in hp.map2alm(maps - noise, 48, iter=5)], 32
            )
            + noise
        )
        variance = np.outer(
            [1, 2, 2], np.full(12288, (1e-6 * depth / hp.nside2resol(32, True)) ** 2)
        )
        write(
            tmp_path / f"planck_{ghz:03.0f}.fits",
            np.vstack([1e-6 * smooth, variance]),
            nest=True,
            column_names=[f"{s}_STOKES" for s in "IQU"]
            + [f"{s}{s}_COV" for s in "IQU"],
            column_units=["K_CMB"] * 3 + ["K_CMB^2"] * 3,
            header={"FREQ": f"{ghz:03.0f}"},
        )
        hp.write_cl(tmp_path / f"planck_{ghz:03.0f}_beam.fits", beam(150, 48))
    (tmp_path / "sources.csv").write_text("name,RADeg,decDeg\nfirst,40.0,-30.0\n")
    monkeypatch.setenv("MAPS", str(tmp_path))
    example = Path(__file__).parents[1] / "examples/act_planck.toml"
    assert (
        main(["run", str(example), "--output", str(tmp_path / "out"), "--quiet"]) == 0
    )
    assert capsys.readouterr().err == ""
    found = np.array(hp.read_map(tmp_path / "out/cmb.fits", None))
    alms = [
        hp.almxfl(to_celestial(a), window * beam(240, 48) / beam(150, 48))
        for a in hp.map2alm(sky.cmb[4], 48, iter=5)
    ]
    expected = hp.alm2map(alms, 32)
    high = np.abs(hp.Rotator(coord="CG")(hp.pix2vec(32, np.arange(12288)))[2]) > 0.4
    assert mismatch(found[0, high], expected[0, high]) < 0.1
    # ACT's own U, at 150 GHz, has the right sign and place.
    found = hp.read_map(tmp_path / "out/foregrounds.fits", 5)
    expected = hp.alm2map(
        list(map(to_celestial, hp.map2alm(sky.foregrounds[3], 48))), 32
    )[2]
    seen = found != hp.UNSEEN
    assert 0.4 < seen.mean() < 0.6
    assert np.corrcoef(found[seen], expected[seen])[0, 1] > 0.8


def test_every_file_of_a_channel_is_heard(tmp_path):
    def pair(q, u):
        return [
            (image(tmp_path / "q.fits", [1], **q), image(tmp_path / "u.fits", [1], **u))
        ]

    axes = ({"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": code} for code in (2, 3))
    with pytest.warns(GILCWarning, match="read as IAU"):
        assert corner(read_sky(pair(*axes), ONE, fields="EB")) == [[1, -1]]
    with pytest.raises(ValueError, match="state 90 and 150 GHz"):
        read_sky(pair({"FREQ": 90}, {"FREQ": 150}), ONE, fields="EB")
    with pytest.raises(ValueError, match="POLTYPE says U"):
        read_sky(pair({"POLTYPE": "U"}, {"POLTYPE": "Q"}), ONE, fields="EB")
    cube = image(
        tmp_path / "m.fits", [1, 2], CTYPE3="FREQ", CRPIX3=1, CRVAL3=9e10, CDELT3=6e10
    )
    with pytest.raises(ValueError, match="different frequencies"):
        read_sky(cube, ONE, fields="EB")


def test_each_channel_may_have_its_own_kind_of_noise(tmp_path, monkeypatch):
    monkeypatch.setenv("MAPS", ".")
    path, variance = Path(run_file(tmp_path)), (100 / hp.nside2resol(16, True)) ** 2
    expected = make_gilc(Instrument(TRIO.frequencies, 10, 100)).fit_transform(
        load_run(path)[1]
    )
    text = path.read_text()
    for kind, power, unit in (
        ("rms", 0.5, "uK_CMB"),
        ("inverse_variance", -1, "uK_CMB^-2"),
    ):
        write(
            tmp_path / f"{kind}.fits", np.full(3072, variance**power), column_units=unit
        )
        text = text.replace("depth = 100", f'{kind} = "{kind}.fits"', 1)
    path.write_text(text)
    pipeline, sky = load_run(path)
    assert mismatch(pipeline.fit_transform(sky), expected) < 1e-5
