"""A frame's one time, against dates that are worked out by hand."""

import warnings

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from helpers import header, make_map, smooth
from ndcube import NDCube
from sunpy.data.test import get_dummy_map_from_header, get_test_filepath

import sunpy_vfill as vf

NOON, UNDATED = Time("2020-03-01T12:00:00"), {"date-obs": None}


def times(item):
    return vf.FlowField(item, item).times


def cube_of(cards, shape=(3, 4, 5)):
    meta = fits.Header(header(shape[-2:], **UNDATED | cards))
    with warnings.catch_warnings(action="ignore"):
        return NDCube(np.ones(shape), WCS(meta, fix=False), meta=meta)


@pytest.mark.parametrize(
    "make", [lambda cards: make_map(np.ones((4, 5)), **UNDATED | cards), lambda cards: cube_of(cards, (4, 5))]
)
@pytest.mark.parametrize(
    "cards",
    [
        {"date-obs": "2020-03-01T12:00:00"},
        {"date-obs": "2020-03-01T11:58:00", "date-avg": "2020-03-01T12:00:00"},
        {"date-obs": "2020-03-01T11:58:00", "t_obs": "2020.03.01_12:00:37_TAI"},
        {"t_obs": "2020.03.01_12:00:37.000_TAI"},
        {"t_obs": "2020-03-01T12:00:00.00Z"},
        {"date-obs": "2020-03-01T12:00:00", "t_obs": "-4712.01.01_12:00:00_TAI"},
        {"date_obs": "2020-03-01T11:59:50", "date_end": "2020-03-01T12:00:10", "exptime": 0.2},
        {"date-beg": "2020-03-01T11:59:00", "date-end": "2020-03-01T12:01:00"},
        {"date-beg": "2020-03-01T11:59:30", "xposure": 1.0, "timeunit": "min"},
        {"date-obs": "2020-03-01T11:59:45", "exptime": 30},
        {"date-obs": "2020-03-01", "time-obs": "12:00"},
        {"date-obs": "2020-03-01", "t_obs": "2020.03.01_12:00:00_UTC"},
        {"date-obs": "2020-03-01T12:00:37", "timesys": "TAI"},
        {"date-obs": "2020-03-01T12:00:18", "timesys": "GPS"},
        {"date-obs": "2020-03-01T12:01:09.184", "timesys": "TT"},
        {"date-obs": "2020-03-01", "date-beg": "2020-03-01T11:59:55", "date-end": "2020-03-01T12:00:05"},
        {"date-obs": "2020-03-01", "time_obs": "12:00:00"},
        {"date-obs": "2020-03-01T12:00:00", "date-end": "2020-03-01T18:00:00"},
        {"mjd-obs": 58909.5},
        {"date-obs": "2020-03-01T12:00:00", "date-avg": "2020-03-01T09:00:00"},
    ],
    ids=str,
)
def test_the_middle_of_the_exposure_however_it_is_written(make, cards):
    assert abs((times(make(cards))[0] - NOON).sec) < 1e-3


@pytest.mark.parametrize(
    ("name", "middle"),
    [
        ("hmi_cea_sharp_magnetogram", "2024-06-27T23:59:31.212"),
        ("mdi.fd_M_96m_lev182.20101015_191200_TAI.data", "2010-10-15T19:14:56.000"),
        ("FGMG4_20110214_030443.7", "2011-02-14T03:04:55.860"),
        ("HinodeXRT", "2006-11-11T00:00:19.228"),
        ("solo_L1_eui-fsi304-image_20201021T145510206_V03", "2020-10-21T14:55:13.206"),
        ("gong_synoptic", "2023-09-30T06:44:00.000"),
    ],
)
def test_real_headers(name, middle):
    with warnings.catch_warnings(action="ignore"):
        image = get_dummy_map_from_header(get_test_filepath(f"{name}.header"))
    assert abs((times(image)[0] - Time(middle)).sec) < 2e-3


@pytest.mark.parametrize(
    "cards",
    [
        {"cunit3": "s", "cdelt3": 720, "dateref": "2020-03-01T12:00:00"},
        {"cunit3": "min", "cdelt3": 12, "mjdref": 58909.5},
        {"cunit3": "h", "cdelt3": 0.2, "crval3": 12, "dateref": "2020-03-01"},
        {"timeunit": "d", "cdelt3": 1 / 120, "mjdrefi": 58909, "mjdreff": 0.5},
        {"cunit3": "s", "cdelt3": 720, "jdref": 2458910.0},
        {"cunit3": "d", "cdelt3": 1 / 120, "crval3": 58909.5},
        {"cunit3": "min", "cdelt3": 12, "date-obs": "2020-03-01T12:00:00"},
        {"ctype3": "TAI", "cunit3": "s", "cdelt3": 720, "dateref": "2020-03-01T12:00:37"},
        {"cunit3": "s", "cdelt3": 720, "dateref": "2020-03-01T11:59:00", "timeoffs": 60.0},
    ],
    ids=str,
)
def test_a_time_axis_in_any_unit_and_from_any_reference(cards):
    cube = cube_of({"ctype3": "TIME", "crpix3": 1, "crval3": 0} | cards)
    np.testing.assert_allclose((times(cube) - NOON).sec, [0, 720, 1440], atol=1e-3)
    vf.FlowField(cube[2], cube[2]).save("frame.fits")
    tracked = vf.FlowField.from_flct(*np.ones((2, 4, 5)), None, reference=cube[2], unit="km/s")
    for time in (times(cube[2])[0], vf.read_flow("frame.fits").times[0], tracked.vx.date):
        assert (time - NOON).sec == pytest.approx(1440, abs=1e-3)


def test_a_date_that_is_added_later_counts():
    image = make_map(np.ones((4, 5)), **UNDATED)
    with warnings.catch_warnings(action="ignore"):
        repr(image)
    assert times(image) is None
    image.meta["date-obs"] = NOON.isot
    assert times(image)[0].isot == NOON.isot


def test_images_that_sunpy_derotated_keep_their_own_times():
    pytest.importorskip("pyflct")
    cards = {"instrume": "HMI_FRONT2", "t_obs": "2020.03.01_12:01:45_TAI"}
    images = [sunpy.map.Map(smooth((24, 30)), header((24, 30), seconds=720 * n, **cards)) for n in range(3)]
    flow = vf.track(images)
    np.testing.assert_allclose((flow.intervals[:, 1] - flow.intervals[:, 0]).to_value(u.s), 720)
    assert (flow.vx.meta["vf_align"], flow.vx.meta["vf_turn"]) == (False, "reprojected")


def test_frames_that_keep_their_cubes_end_keep_their_own_times():
    pytest.importorskip("pyflct")
    cards = {"kind": "CRLN-CEA", "scale": 0.03, "date-end": "2020-03-01T12:30:00"}
    assert vf.track([make_map(smooth((24, 30)), seconds=720 * n, **cards) for n in range(3)]).vx.meta["vf_dt"] == 720


def test_a_time_axis_without_a_step_has_no_times():
    assert times(cube_of({"ctype3": "TIME", "cunit3": "s", "dateref": "2020-03-01"})) is None
