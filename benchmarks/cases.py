"""
Complete fields, and gaps to cut into them.

The Hinode flow comes with sunkit-image. Cases that need other real data are left out unless ``SUNPY_VFILL_DATA`` names
a folder that holds it; see the contributor's page.
"""

import os
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage

DATA = Path(os.environ["SUNPY_VFILL_DATA"]) if os.environ.get("SUNPY_VFILL_DATA") else None
DEPTHS = {"all": (0, np.inf), "near the edge": (0, 2), "between": (2, 4), "deep inside": (4, np.inf)}


class Case(NamedTuple):
    truth: np.ndarray  # (components, y, x), or (components, time, y, x)
    gaps: np.ndarray
    guide: np.ndarray | None = None

    @property
    def gappy(self):
        return np.where(self.gaps, np.nan, self.truth)

    def error(self, filled):
        """The RMS error in the gaps, over that of filling with each component's mean."""
        anomaly = self.truth - self.truth.mean(axis=tuple(range(1, self.truth.ndim)), keepdims=True)
        return np.sqrt(np.mean((filled - self.truth)[:, self.gaps] ** 2) / np.mean(anomaly[:, self.gaps] ** 2))

    def coverage(self, filled, deviation, where=True):
        """The share of the truth within the 95% intervals at each of the depths, or NaN where it has few pixels."""
        inside, depth = np.abs(filled - self.truth) <= 1.96 * deviation, ndimage.distance_transform_edt(self.gaps)
        places = {name: where & (depth > low) & (depth <= high) for name, (low, high) in DEPTHS.items()}
        return {name: inside[:, place].mean() if place.sum() > 100 else np.nan for name, place in places.items()}


def hinode():
    """The complete FLCT flow of Liu, Nelson & Erdelyi (2019), in pixels per frame."""
    folder = files("sunkit_image") / "data" / "test"
    if (folder / "asda_vxvy.npz").is_file():
        with np.load(folder / "asda_vxvy.npz") as saved:
            field = np.array([saved["vx"], saved["vy"]], float)
    else:
        field = np.array([fits.getdata(folder / "asda_vxvy.fits", name) for name in ("vx", "vy")], float)
    return field if field.shape[1] < field.shape[2] else field.transpose(0, 2, 1).copy()


def paper_mask(shape, seed=0):
    return np.abs(np.random.default_rng(seed).normal(0, 50, shape)) > 10


def patchy_mask(shape, share, width, seed=0):
    """Gaps with ragged edges and islands, like those of a weak-field threshold."""
    rng = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(rng.normal(size=shape), scale, mode="wrap") for scale in (width, 1)]
    strength = layers[0] / layers[0].std() + 0.3 * layers[1] / layers[1].std()
    return strength < np.quantile(strength, share)


def holes(shape, radius, seed=0):
    """Round holes over about a third of the field."""
    centres = np.random.default_rng(seed).random(shape) < 0.4 / (np.pi * radius**2)
    return ndimage.distance_transform_edt(~centres) < radius


def main_cases():
    flow = hinode()
    cases = {"hinode-random": Case(flow[:, :504, :504], paper_mask((504, 504)))}
    if DATA:
        field = fits.getdata(next(DATA.glob("sharp_377/*magnetogram.fits")))
        cases["hinode-weak"] = Case(flow[:, :377, :744], np.abs(field) < 50)
        with np.load(DATA / "muram" / "photosphere.npz") as box:
            flow, rise = np.array([box["vx"], box["vy"]], float), box["vz"].astype(float)
            cases["muram-random"] = Case(flow, paper_mask(rise.shape), rise)
            cases["muram-weak"] = Case(flow, np.abs(box["bz"]) < 15, rise)
    return cases


def noisy_case(seed=0):
    """Return a Hinode case, its measurements, and their known deviations: 0.05 to 1 times the flow's RMS."""
    rng, truth = np.random.default_rng(seed), hinode()[:, 100 * seed :, 200 * seed :][:, :256, :256]
    deviation = truth.std() * np.exp(rng.uniform(np.log(0.05), 0, truth.shape[1:]))
    return Case(truth, rng.random(truth.shape[1:]) < 0.6), truth + deviation * rng.normal(size=truth.shape), deviation


def series_cases(start=0, corner=(60, 420)):
    """Return 24 frames of ocean currents and of a jet, with gaps at random and where real magnetograms are weak."""
    cases, files = {}, sorted(DATA.glob("sharp_377_hourly/*.fits"))[:24]
    for name, rows in (("ocean", 21), ("jet", None)):
        with np.load(DATA / name / "flow.npz") as saved:
            truth = np.array([saved["vx"], saved["vy"]], float)[:, start : start + 24, :rows]
        box = tuple(slice(first, first + size) for first, size in zip(corner, truth.shape[2:]))
        cases[f"{name}-random"] = Case(truth, paper_mask(truth.shape[1:], start))
        cases[f"{name}-weak"] = Case(truth, np.array([np.abs(fits.getdata(path)[box]) < 20 for path in files]))
    return cases


def tracked_cases():
    """Return FLCT's flows between real continuum images, whose frames hardly correlate."""
    images = fits.getdata(DATA / "hmi_continuum" / "cube_sunspot.fits")
    truth = np.stack([_tracked(images[index:]) for index in range(12)], axis=1).clip(-8, 8)
    masks = {"random": paper_mask(truth.shape[1:]), "weak": [patchy_mask((128, 128), 0.7, 4, n) for n in range(12)]}
    return {f"flct-{name}": Case(truth, np.array(mask)) for name, mask in masks.items()}


def other_cases(seed=0):
    """Fields of many kinds, each with scattered gaps, ragged wide gaps and round holes."""
    rng, size = np.random.default_rng(seed), 160
    top, left = rng.integers(0, 350), rng.integers(520, 860)
    fields = {
        "hinode": hinode()[:, top : top + size, left : left + size],
        "shocks": _shocks(rng, size),
        "eddies": _eddies(rng, size),
        "rough": np.array([_power_law(rng, size, 2.7, 40) for _ in range(2)]),
        "noisy": np.array([_power_law(rng, size, 5, 50) + rng.normal(0, 0.3, (size, size)) for _ in range(2)]),
        "jet": _jet(rng, size),
    }
    if DATA:
        with np.load(DATA / "muram" / "photosphere.npz") as box:
            fields["muram"] = np.roll(np.array([box["vx"], box["vy"]], float), rng.integers(0, 64, 2), (1, 2))
            fields["muram-vz"] = np.array([box["vz"]], float)
        doppler = fits.getdata(next(DATA.glob("sharp_377/*Dopplergram.fits")))
        fields["doppler"] = doppler[None, top // 2 : top // 2 + size, left - 400 : left - 400 + size].astype(float)
        fields["tracked"] = _tracked(fits.getdata(DATA / "hmi_continuum" / "cube_sunspot.fits")[seed % 29 :])
    cases = {}
    for name, field in fields.items():
        shape, mask_seed = field.shape[1:], rng.integers(2**32)
        cases[f"{name}-scattered"] = Case(field, paper_mask(shape, mask_seed))
        cases[f"{name}-ragged"] = Case(field, patchy_mask(shape, 0.75, shape[0] / 24, mask_seed))
        cases[f"{name}-holes"] = Case(field, holes(shape, shape[0] / 14, mask_seed))
    return cases


def _power_law(rng, size, slope, outer):
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * size)] * 2))
    amplitude = (1 + (k * outer) ** 2) ** (-slope / 4)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=k.shape)) * amplitude).real[:size, :size]
    return field / field.std()


def _shocks(rng, size):
    """The Cole-Hopf solution of Burgers' equation: cells of outflow that meet in shocks a pixel wide."""
    sources = rng.uniform(0, size, (25, 2, 1, 1))
    offsets = np.indices((size, size))[::-1] - sources
    potential = -(offsets**2).sum(axis=1) / 40
    weights = np.exp(potential - potential.max(axis=0))
    return (offsets * weights[:, None]).sum(axis=0) / weights.sum(axis=0)


def _eddies(rng, size):
    """A flow with no divergence, as in geostrophic ocean currents."""
    along_y, along_x = np.gradient(_power_law(rng, size, 6, 50))
    return np.array([-along_y, along_x])


def _jet(rng, size):
    """A meandering current between weak eddies."""
    y, x = np.indices((size, size))
    across = y - size / 2 - 0.3 * (x - size / 2) - 14 * np.sin(x / 13 + rng.uniform(0, 6))
    along_y, along_x = np.gradient(np.tanh(across / 6) + 0.2 * _power_law(rng, size, 6, 40))
    return np.array([-along_y, along_x])


def _tracked(images):
    """FLCT's flow between two real continuum images, wild vectors included."""
    import pyflct

    first, second = np.ascontiguousarray(images[:2], float)
    return np.array(pyflct.flct(first, second, 1.0, 1.0, 4.0, quiet=True)[:2])
