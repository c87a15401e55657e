"""Inputs that break other gap fillers."""

import astropy.units as u
import numpy as np
import pytest
from helpers import METHODS, gappy, make_map, scattered, smooth

import sunpy_vfill as vf

pytestmark = pytest.mark.parametrize("method", METHODS)


def test_edges_and_corners_are_filled_with_no_side_favoured(method):
    y, x = np.abs(np.indices((41, 41)) - 20)
    field, gaps = np.cos(x / 7) + np.cos(y / 7), (np.maximum(x, y) > 16) & ((np.minimum(x, y) < 5) | (x + y > 30))
    filled = vf.inpaint(field, mask=gaps, method=vf.MMC(walks=4000) if method == "mmc" else method, rng=1)
    for mirrored in (filled[::-1], filled[:, ::-1], filled.T):
        np.testing.assert_allclose(mirrored, filled, atol=0.06)


@pytest.mark.parametrize("value", [0.0, 0.1, -3e20])
def test_a_constant_with_a_hole_stays_that_constant(method, value):
    gaps = np.pad(np.ones((50, 50), bool), 3)
    assert (vf.inpaint(np.full(gaps.shape, value), mask=gaps, method=method) == value).all()


def test_no_gaps_give_an_equal_copy(method):
    for field in (smooth((9, 9)), np.ma.masked_array(smooth((9, 9)))):
        filled = vf.inpaint(field, method=method)
        assert type(filled) is type(field)
        assert (filled == field).all()
        assert not np.shares_memory(filled, field)


def test_only_gaps_is_an_error_alone_and_a_warning_in_a_series(method):
    with pytest.raises(ValueError, match="no measured pixel"):
        vf.inpaint(np.full((9, 9), np.nan), method=method)
    series = gappy((4, 12, 12))
    series[[1, 3]] = np.nan
    with pytest.warns(vf.VfillWarning, match="no measured pixel in frames 1, 3") as caught:
        filled = vf.inpaint(series, method=method)
    assert len(caught) == 1
    assert np.isnan(filled[[1, 3]]).all()
    assert np.isfinite(filled[[0, 2]]).all()


@pytest.mark.parametrize("kept", [np.s_[7, 9], np.s_[7, 9:11], np.s_[7], np.s_[::39, :]], ids=str)
def test_very_few_measurements(method, kept):
    field, gaps = smooth((40, 40)), np.ones((40, 40), bool)
    gaps[kept] = False
    filled = vf.inpaint(field, mask=gaps, method=method)
    assert np.abs(filled - field[kept].mean()).max() <= 40 * np.ptp(field[kept])


def test_a_hole_300_pixels_wide(method):
    gaps = np.pad(np.ones((300, 300), bool), 1 if method == "mmc" else 10)
    assert np.isfinite(vf.inpaint(smooth(gaps.shape, width=1.5), mask=gaps, method=method)).all()


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30])
def test_what_lies_under_the_mask_does_not_matter(method, junk):
    field, gaps = smooth((20, 20)), scattered((20, 20))
    fills = [vf.inpaint(np.where(gaps, under, field), mask=gaps, method=method, rng=1) for under in (junk, 0)]
    np.testing.assert_array_equal(*fills)


def test_memory_layout_and_type_do_not_matter(method):
    field, gaps = np.round(100 * smooth((20, 26))), scattered((20, 26))
    expected = vf.inpaint(field, mask=gaps, method=method, rng=1)
    frozen = field.copy()
    frozen.flags.writeable = False
    strided = field.repeat(2, axis=1)[:, ::2]
    for variant in (np.asfortranarray(field), strided, frozen, field.astype(">f4"), field.astype(np.int16)):
        filled = vf.inpaint(variant, mask=np.asfortranarray(gaps), method=method, rng=1)
        assert filled.dtype == (np.float32 if variant.dtype == ">f4" else np.float64)
        np.testing.assert_array_equal(filled, expected.astype(filled.dtype))


@pytest.mark.parametrize("factor", [2.0**-600, 2.0**600])
def test_the_size_of_the_values_does_not_matter(method, factor):
    filled = vf.inpaint(gappy() * factor, method=method, rng=1)
    np.testing.assert_allclose(filled / factor, vf.inpaint(gappy(), method=method, rng=1), atol=1e-9)


def test_only_the_disc_is_filled(method):
    radius = np.hypot(*(np.indices((50, 50)) - 24.5)) * 50
    limb = np.degrees(np.arcsin(696e6 / 1.48e11)) * 3600
    image = make_map(np.where(radius > limb, np.nan, gappy((50, 50))), scale=50)
    np.testing.assert_array_equal(np.isnan(image.inpaint(method=method).data), radius > limb)
    assert np.isfinite(image.inpaint(method=method, domain="all").data).all()


def test_zeros_without_gaps_look_like_tracker_output(method):
    field = np.nan_to_num(gappy())
    with pytest.warns(vf.VfillWarning, match="tracker output"):
        vf.inpaint((field, field), method=method)
    vf.inpaint((field, smooth(field.shape)), method=method)


@pytest.mark.parametrize("shape", [(3, 2, 10, 12), (1, 40), (40, 1), (2, 2)])
@pytest.mark.parametrize("periodic", [False, True])
def test_odd_shapes(method, shape, periodic):
    field = np.where(np.arange(np.prod(shape)).reshape(shape) % 3, np.nan, smooth(shape))
    filled = vf.inpaint(field, method=method, periodic=periodic)
    assert filled.shape == shape
    assert np.isfinite(filled).all()


def test_each_component_keeps_its_unit(method):
    vx, vy = gappy() * u.km / u.s, smooth((24, 30), 5) * u.km / u.s
    same = vf.inpaint((vx, vy), method=method, outliers=1.8 * u.km / u.s, rng=1)
    mixed = vf.inpaint((vx, vy.to(u.m / u.s)), method=method, outliers=1.8 * u.km / u.s, rng=1)
    assert (mixed[0].unit, mixed[1].unit) == (u.km / u.s, u.m / u.s)
    assert u.allclose(mixed[1], same[1], atol=1 * u.m / u.s)


def test_parts_of_a_domain_do_not_mix_and_an_empty_one_is_counted(method):
    field = np.tile(np.repeat([1.0, 5.0, np.nan], 10), (12, 1))
    domain = np.tile(np.arange(30) % 10 != 9, (12, 1))
    with pytest.warns(vf.VfillWarning, match="108 gaps stay NaN"):
        filled = vf.inpaint(field, mask=scattered(field.shape, 0.9), domain=domain, method=method)
    np.testing.assert_array_equal(filled, field)


def test_periodic_edges_carry_values_across(method):
    field = np.tile(np.sin(np.arange(60) * 2 * np.pi / 60), (30, 1)) + 0.01 * smooth((30, 60))
    gaps = np.tile(np.arange(60) < 5, (30, 1))
    errors = [
        np.std(vf.inpaint(field, mask=gaps, method=method, periodic=(False, x), rng=1) - field) for x in (True, False)
    ]
    assert errors[0] < 0.03
    assert errors[0] < errors[1]
