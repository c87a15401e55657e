"""Corks and Lyapunov exponents, against paths that are known in closed form or from scipy."""

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import START, box, make_cube, make_map, smooth, turning_sun
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.integrate import solve_ivp

import sunpy_vfill as vf

KMS = u.km / u.s


def plane(vx, vy, cadence=None):
    """A flow whose pixels are 1 km wide, so that km/s are pixels a second."""
    return vf.FlowField.from_arrays(vx * KMS, vy * KMS, pixel=1 * u.km, cadence=cadence and cadence * u.s)


def double_gyre(t, x, y):
    a = 0.25 * np.sin(2 * np.pi * t / 10)
    f, slope = a * x**2 + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    return (
        0.1 * np.pi * np.array([-np.sin(np.pi * f) * np.cos(np.pi * y), np.cos(np.pi * f) * np.sin(np.pi * y) * slope])
    )


def exact_ends(x, y, start, end):
    def slope(t, state):
        return double_gyre(t, *state.reshape(2, -1)).ravel()

    solution = solve_ivp(slope, (start, end), np.ravel([x, y]) / 40, method="DOP853", rtol=1e-9, atol=1e-11)
    return 40 * solution.y[:, -1].reshape(2, *np.shape(x))


@pytest.fixture(scope="module")
def gyre():
    t, y, x = np.meshgrid(np.linspace(0, 10, 101), np.arange(41) / 40, np.arange(81) / 40, indexing="ij")
    return plane(*40 * double_gyre(t, x, y), cadence=0.1)


def measured(speeds, times):
    """A flow along x of so many pixels a second in each interval between the times."""
    pytest.importorskip("pyflct")
    images = [make_map(smooth((16, 40)), seconds=time, kind="CRLN-CEA", scale=0.03, bunit=None) for time in times]
    flow = vf.track(images, align=False)
    flow.vx.data[:] = np.multiply.outer(speeds, flow.pixel_size[0].value)
    flow.vy.data[:] = 0
    return flow


@pytest.mark.parametrize("turns", [10, -10])
def test_rigid_rotation(turns):
    y, x = np.indices((41, 41)) - 20.0
    radii = np.array([0.3, 7, 20.2])
    corks = vf.corks(plane(-y / 100, x / 100), start=(20 + radii, 20), duration=turns * 200 * np.pi * u.s, samples=8)
    expected = radii * np.exp(1j * corks.times.to_value(u.s)[:, None] / 100)
    np.testing.assert_allclose(corks.x - 20 + 1j * (corks.y - 20), expected, atol=0.01)
    assert corks.times[-1].value == pytest.approx(turns * 200 * np.pi)


def test_a_cork_that_leaves_between_two_samples_stays_lost():
    y, x = np.indices((41, 41)) - 20.0
    corks = vf.corks(plane(-y, x), start=([36, 30], [36, 30]), duration=2 * np.pi * u.s, samples=2)
    np.testing.assert_allclose([corks.x[1], corks.y[1]], [[np.nan, 30]] * 2, atol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_on_oblong_mirrored_pixels(sign):
    y, x = np.indices((41, 41)) - 20.0
    # It stretches along a diagonal of the surface. X falls by 50 km a pixel, and Y grows by 100 km.
    flow = vf.FlowField(box(-1e-3 * 100 * y, (-0.05, 0.1)), box(1e-3 * -50 * x, (-0.05, 0.1)))
    corks = vf.corks(flow, start=(18, 21), duration=sign * 1000 * u.s)
    np.testing.assert_allclose([20 - corks.x[-1], corks.y[-1] - 20], np.exp(sign) * np.array([[2], [1]]), rtol=1e-4)
    np.testing.assert_allclose(np.diff(corks.coordinates[:, [0, -1], 0]), 100 * np.expm1(sign) * u.km, rtol=1e-3)
    exponent = vf.ftle(flow, duration=sign * 1000 * u.s)
    assert exponent.unit == 1 / u.s
    assert np.isnan(exponent.data).any()
    assert np.isfinite(exponent.data[15:26, 15:26]).all()
    np.testing.assert_allclose(exponent.data[np.isfinite(exponent.data)], 1e-3, rtol=1e-3)


@pytest.mark.parametrize(("start", "end"), [(0, 10), (10, 0), (0, 3.33), (10, 6.55)])
def test_the_double_gyre(gyre, start, end):
    x, y = np.random.default_rng(0).uniform(2, [[78], [38]], (2, 60))
    corks = vf.corks(gyre, start=(x, y), duration=(end - start) * u.s)
    misses = np.hypot(*([corks.x[-1], corks.y[-1]] - exact_ends(x, y, start, end)))
    assert np.median(misses) < 0.02
    assert misses.max() < 0.5
    np.testing.assert_allclose(corks.times[[0, -1]].value, [start, end], atol=1e-5)


def test_the_exponent_of_the_double_gyre(gyre):
    y, x = np.indices((41, 81), float)
    jacobian = np.moveaxis(np.gradient(exact_ends(x, y, 0, 10), axis=(1, 2)), (0, 1), (-1, -2))
    expected = np.log(np.linalg.norm(jacobian, 2, axis=(-2, -1))) / 10
    assert np.std(vf.ftle(gyre, duration=10 * u.s).data - expected) < 0.005 * expected.mean()


@pytest.mark.parametrize("cards", [{}, {"cdelt1": -4}, {"crota2": 179.9}])
def test_a_rigid_turn_of_the_sphere_far_from_disc_centre(cards):
    image = make_map(np.zeros((40, 50)), scale=4, centre=(650, 300), **cards)
    y, x = np.indices((40, 50))

    def place(x, y):
        return image.wcs.pixel_to_world(x, y).heliographic_stonyhurst.cartesian.xyz.to_value(u.km)

    axes = np.array([place(x + 0.01, y) - place(x - 0.01, y), place(x, y + 0.01) - place(x, y - 0.01)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    motion = np.cross([0, 0, 1e-6], place(x, y), axis=0)
    parts = np.einsum("yxki,iyx->kyx", np.linalg.pinv(axes.transpose(2, 3, 1, 0)), motion)
    flow = vf.FlowField(*(make_map(part, scale=4, centre=(650, 300), **cards) for part in parts))
    start = image.wcs.pixel_to_world([25, 22], [20, 10])
    corks = vf.corks(flow, start=start, duration=5e4 * u.s)
    np.testing.assert_allclose(corks.x[0], [25, 22], atol=1e-6)
    ends, starts = corks.coordinates[-1].heliographic_stonyhurst, start.heliographic_stonyhurst
    np.testing.assert_allclose((ends.lon - starts.lon).rad, 0.05, rtol=1e-3)
    np.testing.assert_allclose(ends.lat.rad, starts.lat.rad, atol=1e-5)
    assert (corks.times[-1] - START).to_value(u.s) == pytest.approx(5e4)
    exponent = vf.ftle(flow, duration=5e4 * u.s)
    assert np.abs(exponent.data[12:-12, 12:-12]).max() * 5e4 < 1e-3  # in pixels it would be 0.05
    np.testing.assert_allclose(exponent.wcs.world_to_pixel(start), [[25, 22], [20, 10]], atol=1e-6)


def test_measured_frames_hold_over_their_uneven_intervals():
    flow = measured([0.01, -0.002, 0.004], [0, 500, 1500, 2250])
    forwards, backwards = vf.corks(flow, start=(10, 8)), vf.corks(flow, start=(16, 8), duration=-1000 * u.s)
    np.testing.assert_allclose(forwards.x[:, 0], [10, 15, 13, 16], atol=1e-4)
    np.testing.assert_allclose((forwards.times - START).sec, [0, 500, 1500, 2250], atol=1e-4)
    np.testing.assert_allclose(backwards.x[:, 0], [16, 13, 13.5], atol=1e-4)
    np.testing.assert_allclose(vf.corks(flow.frames[1], start=(10, 8)).x[-1], 8, atol=1e-4)
    assert abs((vf.ftle(flow, duration=-1000 * u.s).date - START).sec - 2250) < 1e-3
    with pytest.warns(vf.VfillWarning, match="leave out 44%"):
        vf.corks(flow.frames[::2])


@pytest.mark.parametrize("align", [True, False])
def test_a_start_on_the_last_image_is_the_same_piece_of_the_sun(align):
    pytest.importorskip("pyflct")
    images = turning_sun(3, cadence=360)
    flow = vf.track(images, threshold=0 * u.G, align=align)
    flow.vx.data[:] = flow.vy.data[:] = 0
    weights = np.maximum(images[-1].data - 300, 0)
    y, x = (np.average(index, weights=weights) for index in np.indices(weights.shape))
    corks = vf.corks(flow, start=images[-1].wcs.pixel_to_world(x, y), duration=-720 * u.s)
    assert x > 33.5
    assert corks.x[0, 0] == pytest.approx(30 if align else x, abs=0.3)


@given(st.integers(0, 99), st.integers(0, 11), st.integers(0, 15))
def test_a_periodic_box_has_no_special_place(seed, rows, columns):
    field = smooth((2, 12, 16), seed, width=2) + 2
    here, there = (plane(*part) for part in (field, np.roll(field, (rows, columns), (1, 2))))
    first = vf.corks(here, start=(3, 4), duration=9 * u.s, samples=2, periodic=True)
    second = vf.corks(there, start=(3 + columns, 4 + rows), duration=9 * u.s, samples=2, periodic=True)
    np.testing.assert_allclose((second.x - first.x - columns + 8) % 16, 8, atol=1e-3)
    np.testing.assert_allclose((second.y - first.y - rows + 6) % 12, 6, atol=1e-3)


def test_edges_wrap_as_in_the_fill():
    ones = np.ones((12, 16))
    flow = plane(ones, ones / 10).inpaint(method="harmonic", periodic=(False, True))
    corks = vf.corks(flow, start=([3, 3], [1, 10]), duration=35 * u.s)
    np.testing.assert_allclose([corks.x[-1], corks.y[-1]], [[6, np.nan], [4.5, np.nan]])
    assert max(np.ptp(line[:, 0]) for line in corks.plot().collections[0].get_segments() if len(line)) < 16
    field = smooth((2, 12, 16), width=2)
    here, there = (vf.ftle(plane(*np.roll(field, n, 2)), duration=2 * u.s, periodic=True).data for n in (0, 5))
    np.testing.assert_allclose(np.roll(here, 5, 1), there, atol=1e-3)


def test_corks_end_at_the_limb():
    image = make_map(np.zeros((30, 30)), scale=4, centre=(950, 0))
    flow = vf.FlowField.from_flct(np.ones((30, 30)), image.data, None, reference=image, unit=u.pix / u.h)
    corks = vf.corks(flow, duration=8 * u.h)
    assert np.isfinite(corks.x[0]).all()
    assert corks.x[0].max() == 19
    np.testing.assert_allclose(corks.x[-1], np.where(corks.x[0] < 12, corks.x[0] + 8, np.nan), atol=1e-3)


def test_lazy_flows_other_units_and_axes_and_threads_change_nothing(monkeypatch):
    vx, vy = smooth((2, 3, 50, 60)) / 3
    expected = vf.corks(vf.FlowField(make_cube(vx), make_cube(vy)))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    lazy = vf.FlowField(*(make_cube(da.from_array(part.transpose(1, 2, 0)), "yxt") for part in (vx, vy)))
    np.testing.assert_array_equal(vf.corks(lazy).x, expected.x)
    mixed = vf.corks(vf.FlowField(make_cube(vx), make_cube(1000 * vy, unit="m/s")))
    np.testing.assert_allclose(mixed.y, expected.y, atol=1e-6)


def test_pictures_and_movies():
    flow, images = measured([0.01, 0.01], [0, 500, 1000]), [np.full((16, 40), n) for n in (1.0, 2, 3)] * u.G
    corks = vf.corks(flow, start=([5, 6], [8, 9]))
    axes = corks.plot(images)
    np.testing.assert_allclose(axes.collections[0].get_offsets(), [[15, 8], [16, 9]], atol=1e-3)
    assert axes.images[0].get_array().mean() == 3
    assert axes.get_title() == "2020-03-01 12:16:40 UTC"
    for kind in ("corks", "arrows"):
        flow.animate(f"{kind}.gif", images, corks=corks, kind=kind, dpi=40)
        with Image.open(f"{kind}.gif") as movie:
            assert movie.n_frames == 3
            red, green, blue = np.array(movie.convert("RGB"), int).T
        assert ((red > green + 60) & (blue > green + 30)).any()
    with pytest.raises(ValueError, match="other pixels or times"):
        flow.frames[0].animate("other.gif", corks=corks)
    with pytest.raises(ValueError, match="pass corks="):
        flow.animate("other.gif", kind="corks")
    with pytest.raises(TypeError, match="vf.corks"):
        flow.animate("other.gif", corks=True)


ONES = np.ones((3, 8, 8))
GAPPY = np.where(np.arange(3)[:, None, None] == 2, np.nan, ONES)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: vf.corks(plane(GAPPY, ONES, 1)), r"64 gaps in frame 2.*inpaint"),
        (lambda: vf.ftle(plane(GAPPY, ONES, 1), duration=2 * u.s), "inpaint"),
        (lambda: vf.corks(plane(ONES, ONES)), "cadence="),
        (lambda: vf.corks(plane(ONES, ONES, 1), duration=3 * u.s), r"\(2 s\).*mean"),
        (lambda: vf.corks(plane(ONES, ONES, 1), duration=2), r"6 \* u.h"),
        (lambda: vf.corks(plane(ONES, ONES, 1), duration=0 * u.s), "not zero"),
        (lambda: vf.corks(plane(ONES, ONES, 1).frames[::-1]), "order of time"),
        (lambda: vf.corks(plane(ONES[0], ONES[0])), "duration="),
        (lambda: vf.corks(plane(ONES[0], ONES[0]), duration=100 * u.yr), "the limit"),
        (lambda: vf.corks(plane(ONES, ONES, 1), samples=10**9), "fewer samples"),
        (lambda: vf.corks(plane(ONES, ONES, 1), start=(9, 1)), "No cork starts inside"),
        (lambda: vf.corks(plane(ONES, ONES, 1), start=np.ones((5, 2))), r"\(x, y\)"),
        (lambda: vf.corks(plane(ONES, ONES, 1), start=(1, 1) * u.km), "in pixels"),
        (lambda: vf.corks(plane(ONES, ONES, 1), start=SkyCoord(0, 0, unit="deg")), "in pixels"),
        (lambda: vf.corks(vf.FlowField(make_cube(ONES), make_cube(ONES, unit=None))), "no unit"),
        (lambda: vf.corks((ONES, ONES)), "give a FlowField"),
    ],
)
def test_refusals_name_the_remedy(call, remedy):
    with pytest.raises((ValueError, TypeError), match=remedy):
        call()


def test_a_start_outside_is_told():
    with pytest.warns(vf.VfillWarning, match="1 corks start outside"):
        corks = vf.corks(plane(ONES, ONES, 1), start=([1, 20, np.nan], 1))
    np.testing.assert_allclose(corks.x[-1], [3, np.nan, np.nan])
