import gzip
import struct
import tracemalloc
import zipfile
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from helpers import make_map, scattered, smooth

import sunpy_vfill as vf

VM = (~scattered((7, 11))).astype(np.float32)
VX, VY = smooth((2, 7, 11)).astype(np.float32) * VM


def dat(*planes, size=(11, 7)):
    return struct.pack(">3i", 2136967593, *size) + np.array(planes, ">f4").tobytes()


def sav(**arrays):
    """Return an IDL save file of float arrays."""
    out = b"SR\0\4"
    for name, array in arrays.items():
        body = struct.pack(">i4s2i", 2, name.encode(), 4, 4)
        body += struct.pack(">16i", 8, 4, array.nbytes, array.size, 2, 0, 0, 8, *array.shape[::-1], *[1] * 6)
        body += struct.pack(">i", 7) + array.astype(">f4").tobytes()
        out += struct.pack(">4i", 2, len(out) + 16 + len(body), 0, 0) + body
    return out + struct.pack(">4i", 6, 0, 0, 0)


def npz(**arrays):
    np.savez("made.npz", **arrays)
    return Path("made.npz").read_bytes()


def extensions(**arrays):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(a, name=name) for name, a in arrays.items())]).writeto("made.fits")
    return Path("made.fits").read_bytes()


def own(suffix):
    vf.FlowField.from_flct(VX, VY, VM, reference=make_map(VX), unit="km/s").save(f"own.{suffix}")
    return Path(f"own.{suffix}").read_bytes()


FILES = {
    "FLOW.DAT": lambda: dat(VX, VY, VM),
    "flow.sav": lambda: sav(VX=VX, VY=VY, VM=VM),
    "flow.Npz": lambda: npz(Vx=VX, VY=VY, vM=VM, notes=np.array({"never": "loaded"})),
    "other.fits": lambda: extensions(vx=VX, vy=VY, vm=VM),
    "flow.fits": lambda: own("fits"),
    "flow.asdf": lambda: own("asdf"),
}


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_flow(name, zipped):
    Path(name).write_bytes(gzip.compress(FILES[name]()) if zipped else FILES[name]())
    flow = vf.read_flow(name, reference=make_map(VX), unit="km/s")
    np.testing.assert_array_equal([flow.vx.data, flow.vy.data], np.where(VM, [VX, VY], np.nan), strict=True)
    assert (flow.vy.unit, flow.vy.date) == (u.km / u.s, make_map(VX).date)


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_refused_by_name(name, zipped):
    whole = gzip.compress(FILES[name]()) if zipped else FILES[name]()
    useful = len(whole) - 2880 if name.endswith("fits") and not zipped else int(0.9 * len(whole))
    for length in {*np.linspace(20, useful, 12, dtype=int), *range(2880, useful, 2880)}:
        Path(name).write_bytes(whole[:length])
        if (name, length) == ("other.fits", 5 * 2880):
            continue  # a whole file with VX and VY, which nothing marks as once having had more
        with pytest.raises(ValueError, match=f"{name}: it is (truncated|not a flow)"):
            vf.read_flow(name)


def huge_npz():
    with zipfile.ZipFile("made.npz", "w") as archive, archive.open("vx.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    return Path("made.npz").read_bytes()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (lambda: b"", "empty"),
        (lambda: b"vx,vy\n1,2\n", "not a FITS, ASDF"),
        (lambda: dat(VX, VY), "image pair"),
        (lambda: dat(VX, VY, VX), "not a mask"),
        (lambda: dat(VX, VY, VM, size=(2**30, 2**30)), "claims"),
        (lambda: dat(VX, VY, VM, size=(-11, -7)), "impossible size"),
        (huge_npz, "claims 8000000000"),
        (
            lambda: own("fits").replace(b"NAXIS1  =                   11", b"NAXIS1  =         999999999999", 1),
            "claims",
        ),
        (lambda: npz(vx=np.array([None]), vy=VY), "pickled"),
        (lambda: npz(image1=VX, image2=VY), "holds image1, image2"),
        (lambda: npz(vx=VX, VX=VX, vy=VY), "both vx and VX"),
        (lambda: npz(vx=VX, vy=VY.T), "one grid"),
        (lambda: extensions(image=VX), "not a flow"),
        (lambda: b"SR\0\4" + struct.pack(">4i", 2, 4, 0, 0), "backwards"),
    ],
)
def test_other_files_are_refused_with_the_cause(contents, cause):
    Path("given").write_bytes(contents())
    with pytest.raises(ValueError, match=f"given: .*{cause}"):
        vf.read_flow("given")


def test_a_dat_file_is_written_as_flct_writes_it():
    flow = vf.FlowField(make_map(np.where(VM, VX, np.nan)), make_map(VY.astype(float) * 1000, bunit="m/s"))
    flow.save("gaps.dat")
    assert Path("gaps.dat").read_bytes() == dat(VX + 0, VY + 0, VM)
    flow.inpaint().save("filled.dat")
    np.testing.assert_array_equal(np.fromfile("filled.dat", ">f4", offset=12).reshape(3, 7, 11)[2], (VM + 1) / 2)


def test_arrays_without_a_reference_can_be_filled_and_saved_but_not_derived():
    Path("flow.dat").write_bytes(dat(VX, VY, VM))
    vf.read_flow("flow.dat").inpaint().save("flow.fits")
    with pytest.raises(ValueError, match="pixel size is unknown.*reference"):
        vf.read_flow("flow.fits").divergence()
    with pytest.raises(ValueError, match="flow.dat: .*transposed"):
        vf.read_flow("flow.dat", reference=make_map(VX.T))


def bifrost(variable, shape=(5, 6, 8), **cards):
    cube = np.add.outer(100.0 * np.arange(shape[0]), np.indices(shape[1:])[1] * (variable == "ux")).astype(np.float32)
    header = fits.Header({"BTYPE": variable, "BUNIT": "m s^-1", "CDELT1": 0.048, "CDELT2": 0.048} | cards)
    heights = np.linspace(-1, 2, shape[0]) ** 3
    fits.HDUList([fits.PrimaryHDU(cube, header), fits.ImageHDU(heights)]).writeto(
        name := f"BIFROST_run_{variable}_385.fits"
    )
    return name


def test_bifrost_gives_the_nearest_layer_on_its_own_scale():
    flow = vf.read_bifrost(bifrost("ux"), bifrost("uy"), height=150 * u.km)
    assert (flow.vx.unit, flow.vx.meta["vf_z"], flow.vy.data[0, 0]) == (u.m / u.s, 0.125, 200)
    np.testing.assert_allclose(flow.divergence().data, 1 / 48000, rtol=1e-5)


def test_bifrost_does_not_load_the_cube():
    paths = [bifrost(name, (400, 100, 100)) for name in ("ux", "uy")]
    tracemalloc.start()
    vf.read_bifrost(*paths, height=0 * u.km)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path(paths[0]).stat().st_size / 4


def test_bifrost_refuses_mistakes():
    ux, uy = bifrost("ux"), bifrost("uy", CDELT1=0.1)
    for paths, height, message in (
        ((uy, ux), 0 * u.km, "holds uy"),
        ((ux, uy), 0 * u.km, "differ in grid"),
        ((ux, uy), 150 * u.Mm, "outside its box"),
        ((ux, uy), 0.15, "height=0.15"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            vf.read_bifrost(*paths, height=height)
