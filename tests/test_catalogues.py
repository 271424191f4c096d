"""Catalogues in the forms that archives and spreadsheets save, against astropy."""

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.table import Table
from numpy.testing import assert_array_equal

from gilc_sklearn import GILCWarning, Instrument, source_mask

WIDE = Instrument([30], 60)
WHERE = SkyCoord([83.625, 187.275], [22.0, -0.5], unit="deg")
OLD, LATER = WHERE.fk4, WHERE.transform_to(FK5(equinox="J2050"))
WORDS = {"RAJ2000": ["05 34 30.0", "12 29 06.0"], "DEJ2000": ["+22 00 00", "-00 30 00"]}


def holes(catalogue):
    return source_mask(catalogue, WIDE, 64, radius=1.03)


EXPECTED = holes(np.c_[WHERE.galactic.l.deg, WHERE.galactic.b.deg])


@pytest.mark.parametrize(
    ("form", "columns", "options"),
    [
        ("fits", {"RA": WHERE.ra.rad, "DEC": WHERE.dec.rad}, {"units": ["rad", "rad"]}),
        ("fits", {"RA": WHERE.ra.hour, "DEC": WHERE.dec.deg}, {"units": ["h", "deg"]}),
        ("fits", {"RA": OLD.ra.deg, "DEC": OLD.dec.deg}, {"meta": {"EQUINOX": 1950.0}}),
        (
            "fits",
            {"RA": LATER.ra.deg, "DEC": LATER.dec.deg},
            {"meta": {"EQUINOX": 2050.0}},
        ),
        ("fits", WORDS, {}),
        ("votable", {"RAB1950": OLD.ra.deg, "DEB1950": OLD.dec.deg}, {}),
        ("votable", WORDS, {}),
        (
            "ascii.ecsv",
            {"ra": WHERE.ra.rad, "dec": WHERE.dec.rad},
            {"units": ["rad"] * 2},
        ),
        ("ascii.ipac", {"ra": WHERE.ra.deg, "dec": WHERE.dec.deg}, {}),
        ("csv", {"GLON": WHERE.galactic.l.deg, "GLAT": WHERE.galactic.b.deg}, {}),
        ("ascii.commented_header", {"ra": WHERE.ra.deg, "dec": WHERE.dec.deg}, {}),
    ],
)
def test_any_format_unit_and_frame(form, columns, options, tmp_path):
    # Under NumPy 2, older astropy spoils the numbers of a VOTable that is text.
    binary = {"tabledata_format": "binary"} if form == "votable" else {}
    Table(columns, **options).write(tmp_path / "c", format=form, **binary)
    assert_array_equal(holes(tmp_path / "c"), EXPECTED)


@pytest.mark.parametrize(
    "text",
    [
        "My sources;;\r\n;;\r\nName;RA (deg);Dec (deg)\r\n"
        ";83,625;22\r\nB;187,275;-0,5\r\n;;\r\n",
        'name,RA [h],Dec\n"Crab, the","5,575",22\n,12.485,-.5\n',
        "#Column\tRAJ2000\t(A10)\tRight ascension\n\nRAJ2000\tDEJ2000\tS\n"
        '"h:m:s"\t"d:m:s"\tmJy\n---\t---\t--\n'
        "05 34 30\t+22 00 00\t\n12 29 06\t-00 30 00\t3\n",
        "ra|dec\n05h34m30s|22d00m00s\n187d16m30s|-0d30m\n",
    ],
    ids=["spreadsheet", "quoted", "VizieR", "letters"],
)
def test_text_as_people_save_it(text, tmp_path):
    (tmp_path / "c.txt").write_bytes(text.encode("utf-8-sig"))
    assert_array_equal(holes(tmp_path / "c.txt"), EXPECTED)


def test_a_row_without_a_position_is_counted(tmp_path):
    (tmp_path / "c.csv").write_text("id,ra,dec\n1,83.625,22\n2,,\n3,187.275,-0.5\n")
    with pytest.warns(GILCWarning, match="1 rows .* no position"):
        assert_array_equal(holes(tmp_path / "c.csv"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n", "not a catalogue"),
        ("ra,dec\n83,625,22,0\n", "a row of 4 cells"),
        ("ra,dec\n1,2\nsoon,2\n", "'soon', which is no angle"),
        ("ra,dec\n22,183\n", "beyond 360° or 90°"),
        ("<VOTABLE><RESOURCE>", "is no VOTable"),
        ('<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', "never fetched"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(text, cause, tmp_path):
    (tmp_path / "c.txt").write_text(text)
    with pytest.raises(ValueError, match=cause) as caught:
        holes(tmp_path / "c.txt")
    assert "c.txt" in str(caught.value)


def test_many_holes_are_healpys():
    rng = np.random.default_rng(0)
    sources = np.c_[rng.uniform(0, 360, 500), rng.uniform(-90, 90, 500)]
    kept = np.ones(12 * 64**2, bool)
    for vector in hp.ang2vec(*sources.T, lonlat=True):
        kept[hp.query_disc(64, vector, np.radians(1.03))] = False
    assert_array_equal(holes(sources)[0], kept)


@pytest.mark.parametrize(
    "text",
    [
        "#Coosys\tB1950:\teq_FK4 B1950\n\nRA\tDec\n{0}\t{1}\n{2}\t{3}\n",
        "\\EQUINOX = 'B1950'\n|      ra|     dec|\n|  double|  double|\n"
        " {0:8.4f} {1:8.4f}\n {2:8.4f} {3:8.4f}\n",
        '<VOTABLE><COOSYS ID="a" system="eq_FK4"/><RESOURCE><TABLE>'
        '<FIELD name="RA" datatype="double"/><FIELD name="Dec" datatype="double"/>'
        "<DATA><TABLEDATA><TR><TD>{0}</TD><TD>{1}</TD></TR><TR><TD>{2}</TD><TD>{3}</TD>"
        "</TR></TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>",
    ],
    ids=["VizieR", "IPAC", "VOTable"],
)
def test_a_frame_that_is_stated_once_for_the_file(text, tmp_path):
    (tmp_path / "c.txt").write_text(
        text.format(*np.c_[OLD.ra.deg, OLD.dec.deg].ravel())
    )
    assert_array_equal(holes(tmp_path / "c.txt"), EXPECTED)
