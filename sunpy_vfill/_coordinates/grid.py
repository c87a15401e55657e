"""
A two-dimensional pixel grid.

The geometry is done here, and tested against sunpy, because sunpy follows solar rotation only inside a context manager
that changes global state, which is not safe on Dask's threads.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS, WCSHDO_P17, WCSHDO_safe
from astropy.wcs.wcs import WCSHDO_SIP
from sunpy.coordinates import HeliographicCarrington, HeliographicStonyhurst, get_earth
from sunpy.sun import constants

from .._notices import quiet


def to_seconds(time: Time) -> Any:
    """Return times as plain numbers whose differences are right across leap seconds."""
    with quiet():
        return time.unix_tai


def from_seconds(seconds: Any) -> Time:
    """Undo `to_seconds`, to the microsecond."""
    with quiet():
        whole = np.floor(seconds)
        time = Time(whole, np.round(seconds - whole, 6), format="unix_tai").utc
    time.format = "isot"
    return time


def wcs_header(wcs: WCS) -> dict[str, Any]:
    """Return a FITS WCS as cards, at full precision."""
    with quiet():
        return dict(wcs.to_header(relax=WCSHDO_safe | WCSHDO_SIP | WCSHDO_P17))


def header_wcs(header: dict[str, Any]) -> WCS:
    """Undo `wcs_header`."""
    with quiet():
        return WCS(fits.Header(header), fix=False)


class Grid:
    """
    A shape and a FITS header that holds only what is really known: no assumed date, observer or pixel size.

    ``span`` is the period, in `to_seconds`, over which the frames of a cube are co-aligned to this grid.
    """

    def __init__(self, header: dict[str, Any], shape: tuple[int, ...], span: tuple[float, float] | None = None) -> None:
        self.header, self.shape, self.span = header, shape, span
        types = [str(header.get(f"CTYPE{axis}", ""))[:4] for axis in (1, 2)]
        self._latitude_first = types[1] in ("HPLN", "CRLN", "HGLN")
        self.kind = types[self._latitude_first]
        if self.kind not in ("HPLN", "CRLN", "HGLN"):
            lengths = all(u.Unit(header.get(f"CUNIT{n}", ""), parse_strict="silent").is_equivalent(u.m) for n in (1, 2))
            self.kind = "plane" if lengths else "unknown"
        spans = [abs(header.get(f"CDELT{axis}", 0)) * size for axis, size in enumerate(shape[::-1], 1)]
        if str(header.get("CTYPE2")).endswith("LT-CEA") and np.allclose(spans, [360, 2], rtol=0.01):
            # A synoptic map whose CDELT2 is in sine latitude, from a source that sunpy does not mend.
            self.header = header | {"CDELT2": float(np.degrees(header["CDELT2"]))}
        self.on_sphere = self.kind in ("HPLN", "CRLN", "HGLN")
        self.radius = float(header.get("RSUN_REF", constants.radius.to_value(u.m)))

    @property
    def wcs(self) -> WCS:
        """A new WCS each time, as threads cannot share one."""
        wcs = header_wcs(self.header)
        wcs.array_shape = self.shape
        return wcs

    @cached_property
    def seconds(self) -> float | None:
        """The date of the coordinate frame."""
        text = self.header.get("DATE-AVG") or self.header.get("DATE-OBS")
        scale = str(self.header.get("TIMESYS", "utc")).lower()
        with quiet():
            return to_seconds(Time(text, scale=scale if scale in Time.SCALES else "utc")) if text else None

    @cached_property
    def distance(self) -> float:
        """The observer's distance in solar radii; the Earth's if the header has none."""
        return float(self.header.get("DSUN_OBS") or self._earth[2]) / self.radius

    @cached_property
    def _earth(self) -> tuple[float, float, float]:
        if self.seconds is None:
            return 0.0, 0.0, u.AU.to(u.m)
        with quiet():
            earth = get_earth(from_seconds(self.seconds))
        return 0.0, earth.lat.deg, earth.radius.to_value(u.m)

    @cached_property
    def _observer(self) -> tuple[float, float, float]:
        """Its Carrington longitude, Stonyhurst longitude and latitude, in radians."""
        header = self.header
        latitude = header.get("HGLT_OBS", header.get("CRLT_OBS"))
        latitude = self._earth[1] if latitude is None else latitude
        stonyhurst, meridian = header.get("HGLN_OBS"), 0.0
        if self.seconds is not None:
            with quiet():
                date, radius = from_seconds(self.seconds), self.distance * self.radius * u.m
                above = HeliographicStonyhurst(0 * u.deg, latitude * u.deg, radius, obstime=date)
                meridian = above.transform_to(HeliographicCarrington(observer=above, obstime=date)).lon.deg
        carrington = header.get("CRLN_OBS", meridian + (stonyhurst or 0.0))
        return tuple(np.radians([carrington, carrington - meridian if stonyhurst is None else stonyhurst, latitude]))

    @cached_property
    def _view(self) -> np.ndarray:
        """The observer's west, north and own direction, as rows in the Carrington frame."""
        longitude, _, latitude = self._observer
        towards, west = _direction(longitude, latitude), _direction(longitude + np.pi / 2, 0.0)
        return np.array([west, np.cross(towards, west), towards])

    def blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield runs of rows with their pixels' x and y, so that work on a large grid takes little memory."""
        ny, nx = self.shape
        step = max(1, 2**19 // nx)
        for top in range(0, ny, step):
            y, x = np.mgrid[top : min(top + step, ny), :nx].astype(float)
            yield slice(top, top + step), x, y

    def world(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return longitude and latitude in radians, or a plane's coordinates in metres."""
        values = np.array(self.wcs.all_pix2world(x, y, 0))
        values = values[::-1] if self._latitude_first else values
        return np.array([value * factor for value, factor in zip(values, self._factors)])

    def pixels(self, world: np.ndarray) -> np.ndarray:
        """Undo `world`."""
        values = [value / factor for value, factor in zip(world, self._factors)]
        return np.array(self.wcs.wcs_world2pix(*(values[::-1] if self._latitude_first else values), 0))

    @property
    def _factors(self) -> list[float]:
        if self.kind == "plane":
            return [u.Unit(self.header[f"CUNIT{axis}"]).to(u.m) for axis in (1, 2)]
        return [np.pi / 180 if self.on_sphere else 1.0] * 2

    def surface(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the unit vectors (3, ...) of pixels in the Carrington frame; NaN off the limb."""
        longitude, latitude = self.world(x, y)
        if self.kind != "HPLN":
            return _direction(longitude + self._to_carrington, latitude)
        inward, west, north = _direction(longitude, latitude)
        squared = 1 - self.distance**2 * (west**2 + north**2)
        length = self.distance * inward - np.sqrt(np.where((squared >= 0) & (inward > 0), squared, np.nan))
        return np.einsum("ij,i...->j...", self._view, [length * west, length * north, self.distance - length * inward])

    def locate(self, surface: np.ndarray) -> np.ndarray:
        """Undo `surface`; NaN where the point is out of sight."""
        if self.kind != "HPLN":
            return self.pixels(_angles(surface) - np.reshape([self._to_carrington, 0], (2,) + (1,) * surface[0].ndim))
        west, north, towards = np.einsum("ij,j...->i...", self._view, surface)
        inward = np.where(towards * self.distance >= 1, self.distance - towards, np.nan)
        return self.pixels(_angles(np.array([inward, west, north])))

    @property
    def _to_carrington(self) -> float:
        return self._observer[0] - self._observer[1] if self.kind == "HGLN" else 0.0

    def disc(self) -> np.ndarray:
        """Return the pixels that lie on the Sun."""
        inside = np.ones(self.shape, bool)
        if self.kind == "HPLN":
            for rows, x, y in self.blocks():
                corners = np.ix_([0, -1], [0, -1])
                if not self._on_disc(x[corners], y[corners]).all():  # else all are, as the disc is convex
                    inside[rows] = self._on_disc(x, y)
        return inside

    def _on_disc(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.cos(self.world(x, y)).prod(axis=0) >= np.sqrt(1 - self.distance**-2)


def _direction(longitude: Any, latitude: Any) -> np.ndarray:
    return np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])


def _angles(vectors: np.ndarray) -> np.ndarray:
    return np.array([np.arctan2(vectors[1], vectors[0]), np.arctan2(vectors[2], np.hypot(vectors[0], vectors[1]))])
