"""Corks and Lyapunov exponents in the double gyre, beside scipy's solve_ivp and dynlab; and a day of real flows."""

import importlib.util
import os
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

import sunpy_vfill as vf

from .tools import show, timed

SIDE, DURATION, FRAMES = 100, 10.0, 101  # pixels across one gyre; seconds; snapshots


def double_gyre(t, place):
    """Shadden et al.'s (2005) flow, in pixels a second."""
    x, y = place[0] / SIDE, place[1] / SIDE
    a = 0.25 * np.sin(2 * np.pi * t / 10)
    f, slope = a * x**2 + (1 - 2 * a) * x, 2 * a * x + 1 - 2 * a
    speed = 0.1 * np.pi * SIDE
    return -speed * np.sin(np.pi * f) * np.cos(np.pi * y), speed * np.cos(np.pi * f) * np.sin(np.pi * y) * slope


def by_scipy(velocity, starts, **options):
    """Integrate all corks as one system, which is scipy's quickest way."""

    def slope(t, state):
        return np.ravel(velocity(t, state.reshape(2, -1)))

    return solve_ivp(slope, (0, DURATION), starts.ravel(), t_eval=[DURATION], **options).y.reshape(starts.shape)


def exponent(ends):
    jacobian = np.moveaxis(np.gradient(ends, axis=(1, 2)), (0, 1), (-1, -2))
    return np.log(np.linalg.norm(jacobian, 2, axis=(-2, -1))) / DURATION


def gyre():
    axes = np.linspace(0, DURATION, FRAMES), np.arange(SIDE + 1.0), np.arange(2 * SIDE + 1.0)
    t, y, x = np.meshgrid(*axes, indexing="ij")
    snapshots, starts = np.array(double_gyre(t, (x, y))), np.array([x[0], y[0]])
    flow = vf.FlowField.from_arrays(*snapshots * u.km / u.s, pixel=1 * u.km, cadence=axes[0][1] * u.s)
    table = RegularGridInterpolator(axes, np.moveaxis(snapshots, 0, -1), bounds_error=False, fill_value=None)

    def interpolated(t, place):
        return table((t, place[1], place[0])).T

    def ours():
        corks = vf.corks(flow, start=starts, samples=2)
        return np.reshape([corks.x[-1], corks.y[-1]], starts.shape)

    def dynlab():
        from dynlab.diagnostics import FTLE

        peer = FTLE()
        peer.compute(axes[2], axes[1], double_gyre, (0, DURATION), rtol=1e-6, atol=1e-4)
        return np.moveaxis(peer.flow_map.squeeze(), -1, 0)

    runs = {
        ("vf.corks", "snapshots"): ours,
        ("solve_ivp, linear interpolation", "snapshots"): lambda: by_scipy(interpolated, starts, rtol=1e-6, atol=1e-4),
        ("solve_ivp", "formula"): lambda: by_scipy(double_gyre, starts, rtol=1e-6, atol=1e-4),
    }
    if importlib.util.find_spec("dynlab"):
        runs["dynlab FTLE", "formula"] = dynlab
    truth, rows = by_scipy(double_gyre, starts, method="DOP853", rtol=1e-11, atol=1e-11), []
    vf.corks(flow, start=(1, 1))  # compiles
    for (name, given), run in runs.items():
        ends, seconds = timed(run)
        misses = np.hypot(*(ends - truth))
        found = vf.ftle(flow, duration=DURATION * u.s).data if run is ours else exponent(ends)
        rows.append(
            {"integrator": name, "given": given, "seconds": seconds}
            | {"median miss, px": np.median(misses), "99th percentile": np.quantile(misses, 0.99)}
            | {"FTLE's RMS error, %": 100 * np.sqrt(np.mean((found - exponent(truth)) ** 2)) / exponent(truth).mean()}
        )
    show(rows, f"{starts[0].size} corks through one period of the double gyre")


def real_day(folder):
    with warnings.catch_warnings(action="ignore", category=vf.VfillWarning):
        flow = vf.track(folder, threshold=50 * u.G).inpaint(method="kriging", outliers=4, rng=0)
    y, x = np.indices(flow.vx.data.shape[1:])
    runs = {
        "corks, one for each pixel": lambda: vf.corks(flow, start=(x, y)),
        "ftle": lambda: vf.ftle(flow, duration=-24 * u.h),
        "helicity_flux": lambda: vf.helicity_flux(flow, folder),
        "boundary": lambda: vf.boundary(flow, folder),
    }
    show([{"call": name, "seconds": timed(run)[1]} for name, run in runs.items()], f"AR 11158, {flow.vx.data.shape}")


def main():
    gyre()
    if data := os.environ.get("SUNPY_VFILL_DATA"):
        real_day(Path(data) / "sharp_377_hourly")


if __name__ == "__main__":
    main()
