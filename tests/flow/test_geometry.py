"""Derivatives against analytic flows. sunpy, not this package, says where each pixel lies."""

import warnings

import astropy.units as u
import numpy as np
import pytest
import sunpy.map
from helpers import box, gappy, make_cube, make_map, smooth
from sunpy.coordinates import HeliographicStonyhurst
from sunpy.data.test import get_dummy_map_from_header, get_test_filepath

import sunpy_vfill as vf

RADIUS, OMEGA, SHAPE = 696e3, 2.9e-6, (60, 80)
GRIDS = {
    "disc centre": {},
    "near the limb": {"centre": (600, -560), "scale": 1},
    "rolled": {"centre": (-400, 500), "scale": 2, "crota2": 33.0},
    "upside down": {"centre": (300, 300), "crota2": 179.93},
    "flipped": {"centre": (300, 300), "cdelt1": -0.5},
    "oblong pixels": {"centre": (300, 300), "cdelt2": 1.5},
    "CEA": {"kind": "CRLN-CEA", "scale": 0.03, "centre": (40, 30)},
    "plate carree": {"kind": "HGLN-CAR", "scale": 0.2, "crpix2": -200},
}


def position(image, dx=0.0, dy=0.0):
    y, x = np.indices(image.data.shape)
    coords = image.wcs.pixel_to_world(x + dx, y + dy).transform_to(HeliographicStonyhurst)
    return np.array(
        [np.cos(coords.lat) * np.cos(coords.lon), np.cos(coords.lat) * np.sin(coords.lon), np.sin(coords.lat)]
    )


def flow_of(velocity, image):
    """Resolve a flow in three dimensions along the pixel axes."""
    tangents = np.array([position(image, *step) - position(image, *-step) for step in 0.2 * np.eye(2)])
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    parts = np.einsum("yxai,iyx->ayx", np.linalg.pinv(tangents.transpose(2, 3, 1, 0)), velocity)
    return vf.FlowField.from_flct(*parts, None, reference=image, unit="km/s")


@pytest.mark.parametrize("cards", GRIDS.values(), ids=GRIDS)
def test_rigid_rotation(cards):
    image = make_map(np.zeros(SHAPE), **cards)
    up = position(image)
    flow = flow_of(OMEGA * RADIUS * np.cross([0, 0, 1], up, axisb=0, axisc=0), image)
    (west, north), speed = flow.to_heliographic(), OMEGA * RADIUS * np.hypot(up[0], up[1])
    assert flow.vorticity().unit == 1 / u.s
    np.testing.assert_allclose(flow.vorticity().data, 2 * OMEGA * up[2], atol=3e-3 * OMEGA)
    np.testing.assert_allclose(flow.divergence().data, 0, atol=3e-3 * OMEGA)
    np.testing.assert_allclose([west.data, north.data, flow.speed().data], [speed, 0 * speed, speed], atol=1e-4)


@pytest.mark.parametrize("cards", GRIDS.values(), ids=GRIDS)
def test_a_flow_towards_the_pole(cards):
    image = make_map(np.zeros(SHAPE), **cards)
    up = position(image)
    flow = flow_of(np.reshape([0, 0, 1], (3, 1, 1)) - up[2] * up, image)  # cos(latitude) km/s, northward
    np.testing.assert_allclose(flow.divergence().data * RADIUS, -2 * up[2], atol=3e-3)
    np.testing.assert_allclose(flow.vorticity().data * RADIUS, 0, atol=3e-3)


@pytest.mark.parametrize(
    ("cards", "kilometres"),
    [
        ({}, np.radians(0.5 / 3600) * (1.48e8 - RADIUS)),
        ({"kind": "CRLN-CEA", "scale": 0.03}, 364.42),
        (
            {"dsun_obs": None, "rsun_obs": 970.0},
            np.radians(0.5 / 3600) * RADIUS * (1 / np.sin(np.radians(970 / 3600)) - 1),
        ),
    ],
)
def test_known_pixel_sizes_and_mixed_units(cards, kilometres):
    y, x = np.indices((5, 5), np.float32)
    divergence = vf.FlowField(make_map(x, **cards), make_map(2000 * y, bunit="m/s", **cards)).divergence()
    assert divergence.data.dtype == np.float32
    assert divergence.data[2, 2] == pytest.approx(3 / kilometres, rel=3e-5)


@pytest.mark.parametrize("name", ["hmi_synoptic", "gong_synoptic", "no instrument"])
def test_synoptic_maps_have_sine_latitude(name):
    with warnings.catch_warnings(action="ignore"):
        image = make_map(np.ones((180, 360)), kind="CRLN-CEA", scale=1, cdelt2=1 / 90)
        image = get_dummy_map_from_header(get_test_filepath(f"{name}.header")) if "_" in name else image
    ny, nx = image.data.shape
    sine = np.tile((np.arange(ny)[:, None] + 0.5) * 2 / ny - 1, nx)
    flow = vf.FlowField.from_flct(np.sqrt(1 - sine**2), 0 * sine, None, reference=image, unit="km/s")
    np.testing.assert_allclose((flow.vorticity(periodic=(False, True)).data * RADIUS - 2 * sine)[5:-5], 0, atol=3e-3)


def test_a_periodic_box_is_second_order_up_to_its_edges():
    errors = []
    for size in (32, 64):
        y, x = np.indices((size, size)) * 2 * np.pi / size
        step = (2 * np.pi / size, 4 * np.pi / size)
        flow = vf.FlowField(box(np.sin(x + y), step), box(np.cos(x), step))
        filled = flow.inpaint(periodic=True)
        np.testing.assert_array_equal(filled.divergence().data, flow.divergence(periodic=True).data)
        errors.append(
            [
                np.abs(filled.divergence().data * 1e3 - np.cos(x + y)).max(),
                np.abs(filled.vorticity().data * 1e3 + np.sin(x) + np.cos(x + y) / 2).max(),
                np.abs(flow.divergence().data * 1e3 - np.cos(x + y)).max(),
            ]
        )
    np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.05)


def test_a_series_is_derived_frame_by_frame_wherever_its_axes_lie():
    vx, vy = smooth((2, 3, 10, 12))
    series = vf.FlowField(*(make_cube(part.transpose(1, 0, 2), "ytx") for part in (vx, vy))).divergence()
    np.testing.assert_allclose(
        series.data[:, 1], vf.FlowField(make_map(vx[1]), make_map(vy[1])).divergence().data, atol=1e-9
    )


def test_gaps_and_the_outside_do_not_leak_into_derivatives():
    ones, hole = np.ones((9, 9)), np.zeros((9, 9), bool)
    hole[4, 4] = True
    masked = vf.FlowField(make_map(ones + 99 * hole, mask=hole), make_map(ones))
    outside = vf.FlowField(make_map(ones + 99 * hole), make_map(ones)).inpaint(domain=~hole)
    for flow in (masked, outside):
        assert np.isnan(flow.divergence().data).sum() == 5
        assert np.nanmax(np.abs(flow.divergence().data)) < 1e-8


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"cdelt1": None}, "lacks CDELT1"),
        ({"dsun_obs": None, "date-obs": None}, "lacks DSUN_OBS"),
        ({"dsun_obs": 1.48e8}, "inside the Sun"),
        ({"bunit": None}, "no unit"),
        ({"bunit": "G"}, "a velocity"),
    ],
)
def test_what_the_header_lacks_is_named(cards, message):
    image = make_map(smooth((9, 9)), **cards)
    with pytest.raises(ValueError, match=message):
        vf.FlowField(image, image).divergence()


def test_a_missing_scale_is_not_invented_on_the_way():
    reference = make_map(np.ones((9, 9)), cdelt1=None, cdelt2=None)
    vf.FlowField.from_flct(*smooth((2, 9, 9)), None, reference=reference, unit="km/s").save("flow.fits")
    with pytest.raises(ValueError, match="lacks CDELT1 and CDELT2"):
        vf.read_flow("flow.fits").vorticity()


@pytest.mark.parametrize(
    "other",
    [make_map(gappy((9, 9))), make_map(gappy(), crpix1=3), make_map(gappy(), seconds=720), box(gappy()), gappy()],
    ids=["shape", "pointing", "time", "cube", "array"],
)
def test_components_on_different_grids_are_refused(other):
    with pytest.raises((ValueError, TypeError), match="give"):
        vf.FlowField(make_map(gappy()), other)


def test_new_velocity_maps_keep_nothing_of_the_magnetogram_but_its_place():
    image = make_map(gappy(), bunit="G", instrume="HMI", content="MAGNETOGRAM", t_obs="2020.03.01_12:02:00_TAI")
    vm = np.isfinite(image.data) * 0.5
    vx, _ = vf.FlowField.from_flct(vm * 3, vm, vm, reference=image, unit=u.m / u.s)
    assert (type(vx), vx.unit, vx.plot_settings["cmap"]) == (sunpy.map.GenericMap, u.m / u.s, "RdBu_r")
    assert vx.plot_settings["norm"].vmin == -vx.plot_settings["norm"].vmax == -1.5
    assert not {"instrume", "content"} & set(vx.meta)
    assert (vx.date.isot, vx.reference_date.isot) == (image.date.isot, image.reference_date.utc.isot)
    np.testing.assert_array_equal(np.isnan(vx.data), vm == 0)


def test_pixels_per_time_take_each_pixels_true_size():
    image = make_map(np.ones((5, 5)), centre=(830, 0), dsun_obs=1.4777e11)
    vx, vy = vf.FlowField.from_flct(image.data, image.data, None, reference=image, unit=u.pix / (720 * u.s))
    assert vy.data[2, 2] == pytest.approx(0.495, abs=0.005)
    assert vx.data[2, 2] / vy.data[2, 2] == pytest.approx(1.93, abs=0.01)


def test_a_second_fill_does_not_take_the_first_for_measurements():
    flow = vf.FlowField(make_map(gappy()), make_map(gappy()))
    once = flow.inpaint(method="kriging", outliers=2)
    twice, direct = once.inpaint(rng=1), flow.inpaint(outliers=2, rng=1)
    np.testing.assert_array_equal(twice.vx.data, direct.vx.data)
    assert repr(twice.report) == repr(direct.report)
    assert np.isnan(twice.vx.uncertainty.array).all()
