"""Other programs' files give the right flow, or a message that names the cause."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from helpers import START, header, make_cube, make_map, smooth
from ndcube import NDCube

import sunpy_vfill as vf

VX, VY = smooth((2, 30, 50))


def write(first=None, second=None, primary=None, names=("VX", "VY")):
    parts = [
        fits.ImageHDU(data, fits.Header(cards or {}), name=name)
        for data, cards, name in zip((VX, VY), (first, second), names)
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary or {})), *parts]).writeto("flow.fits", overwrite=True)


@pytest.mark.parametrize("in_primary", [False, True])
def test_a_files_own_units_and_coordinates_are_used(in_primary):
    place = header(VX.shape, centre=(400, 100))
    own = {} if in_primary else place
    write(own | {"bunit": "M/S"}, own | {"bunit": "km s-1"}, place if in_primary else None)
    flow = vf.read_flow("flow.fits")
    right = vf.FlowField(make_map(VX, centre=(400, 100), bunit="m/s"), make_map(VY, centre=(400, 100)))
    np.testing.assert_allclose(flow.divergence().data, right.divergence().data, atol=1e-9)
    assert flow.times[0].isot == START.isot
    for options in ({"unit": "km/s"}, {"reference": make_map(VX)}, {"pixel": 1 * u.km}):
        with pytest.raises(ValueError, match="flow.fits: .*its own"):
            vf.read_flow("flow.fits", **options)


def test_a_unit_that_is_no_velocity_is_not_believed():
    write({"bunit": "Gauss"}, {"bunit": "Gauss"})
    assert vf.read_flow("flow.fits", unit="km/s").vx.unit == u.km / u.s
    with pytest.warns(vf.VfillWarning, match="no velocity"):
        assert vf.read_flow("flow.fits").vx.unit is None


def test_angles_without_a_unit_are_not_taken_for_degrees():
    write(*[header(VX.shape, cunit1=None, cunit2=None)] * 2)
    with pytest.raises(ValueError, match="lacks C"):
        vf.read_flow("flow.fits").inpaint().divergence()


def test_arrays_are_chosen_by_name_or_number():
    write(names=("U", "V"))
    with pytest.raises(ValueError, match="holds U, V.*names="):
        vf.read_flow("flow.fits")
    np.testing.assert_array_equal(vf.read_flow("flow.fits", names=("v", "u")).vx.data, VY)
    write(names=("VX", "VX"))
    with pytest.raises(ValueError, match="2 images named VX"):
        vf.read_flow("flow.fits")
    np.testing.assert_array_equal(vf.read_flow("flow.fits", names=(1, 2)).vy.data, VY)


@pytest.mark.parametrize("shape", [(30, 50), (64, 32), (32, 64)])
@pytest.mark.parametrize("kind", ["smooth", "rows"])
def test_pyflcts_order_is_told_from_flcts(shape, kind):
    utils = pytest.importorskip("pyflct.utils")
    vx = smooth(shape) if kind == "smooth" else np.sin(np.indices(shape)[0] / 5)
    for order in ("row", "column"):
        utils.write_3_images(f"{order}.dat", vx, vx, np.ones(shape), order=order)
    for name, options in (("column", {}), ("row", {"order": "pyflct"}), ("row", {"reference": make_map(vx)})):
        np.testing.assert_allclose(vf.read_flow(f"{name}.dat", **options).vx.data, vx, atol=1e-6)
    with pytest.raises(ValueError, match="order='pyflct'"):
        vf.read_flow("row.dat")


def test_a_scaled_unit_is_written_as_fits_allows():
    flow = vf.FlowField.from_flct(VX, VY, None, reference=None, unit=u.pix / (720 * u.s))
    flow.save("flow.fits")
    data, cards = fits.getdata("flow.fits", "VX", header=True)
    assert u.allclose(data * u.Unit(cards["BUNIT"], format="fits"), VX * flow.vx.unit)
    np.testing.assert_array_equal(vf.read_flow("flow.fits").vx.data, VX)


@pytest.mark.parametrize("name", ["flow.fits", "flow.asdf"])
def test_a_psf_is_kept(name):
    cube = NDCube(VX, WCS(naxis=2), psf=np.eye(3))
    vf.FlowField(cube, cube).save(name)
    np.testing.assert_array_equal(vf.read_flow(name).vy.psf, np.eye(3))


def test_a_bare_file_of_our_own_takes_a_scale():
    cube = make_cube(np.ones((2, 3, 4)))
    vf.FlowField.from_flct(cube.data, cube.data, None, reference=None, unit="km/s").save("flow.fits")
    flow = vf.read_flow("flow.fits", pixel=2 * u.Mm, cadence=1 * u.h)
    assert (flow.pixel_area[0, 0], flow.times[1]) == (4 * u.Mm**2, 1 * u.h)
