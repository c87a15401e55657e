"""
The one decision whether the grid of a series of images turns with the Sun.

Headers that differ are believed. One pointing with different dates is ambiguous, since the images may be registered,
so that the Sun passes through them, or already de-rotated. Their pixels tell which.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import ndimage

from .._notices import warn
from .align import from_nearest, same_numbers, source_pixels
from .grid import Grid, Turning
from .times import is_dated

# A patch follows the Sun if it drifts from Howard's rotation by less than both of these. The Sun turns at 2000 m/s.
DRIFT_PIXELS, DRIFT_SPEED = 0.15, 250.0  # from one image to the next; metres per second
# Shares of the solar rotation in the pixels
DEROTATED_BELOW, REGISTERED_WITHIN = 0.35, 0.25
TELLING, FARTHEST = 2.0, 100.0  # pixels of rotation between two images that are compared
WINDOW = 512  # pixels on a side that are compared


def decide(grids: Sequence[Grid], read: Callable[[int], np.ndarray], align: bool | None) -> tuple[list[Grid], bool]:
    """
    Return the true grids of images in order of time, and whether to reproject them on to one of those.

    The grids have their ``turning``. ``read`` returns an image by its number, and ``align`` is the user's choice.
    """
    same, first = all(same_numbers(grid, grids[0]) for grid in grids[1:]), grids[0]
    if not all(grid.on_sphere and is_dated(grid.time) for grid in grids):
        return _marked(grids, Turning.FIXED), not same if align is None else align
    if same and all(grid.turning is Turning.DEROTATED for grid in grids):
        return list(grids), bool(align)
    if same and all(grid.turning is Turning.REPROJECTED and grid.epoch == first.epoch for grid in grids):
        return list(grids), bool(align)
    if is_ambiguous(grids):
        return _by_pixels(grids, read, align)
    if same:
        grids = [grid.at(grid.time) for grid in grids]
    if same and first.kind != "CRLN":
        return _marked(grids, Turning.FIXED), align is not False
    if align is None:
        align = not same and not follows(grids, DRIFT_PIXELS)
        if align and len({grid.shape for grid in grids}) == 1:
            _check_headers(grids, read)
    return _marked(grids, Turning.FOLLOWING), align


def own_times(grids: Sequence[Grid]) -> list[Grid]:
    """
    Return the grids of a series, dated by DATE-OBS if different images share another date.

    Frames that were cut from a cube may keep its DATE-END. sunpy de-rotates images by rewriting DATE-AVG or T_OBS.
    """

    def shared(name: str) -> bool:
        dates = {(getattr(grid, name), grid.start) for grid in grids if getattr(grid, name) is not None}
        return len({date for date, _ in dates}) < len(dates)

    if None in (grid.start for grid in grids):
        return list(grids)
    if shared("end"):
        return [replace(grid, time=grid.start, epoch=grid.start, end=None) for grid in grids]
    if shared("epoch"):
        return [replace(grid, time=grid.start, turning=grid.turning or Turning.REPROJECTED) for grid in grids]
    return list(grids)


def with_own_pointings(grids: Sequence[Grid]) -> list[Grid]:
    """Mark images whose pointing changes from date to date. Whole pixels between them are no crop of one pointing."""
    undecided = all(grid.turning is None and grid.span is None and is_dated(grid.time) for grid in grids)
    if undecided and grids[0].on_sphere and not all(same_numbers(grid, grids[0]) for grid in grids[1:]):
        return _marked(grids, Turning.FOLLOWING)
    return list(grids)


def is_ambiguous(grids: Sequence[Grid | None]) -> bool:
    """Tell whether images have one pointing, past which the Sun would turn, and different dates."""
    known = [grid for grid in grids if grid and grid.turning is None and is_dated(grid.time) and not grid.lacks]
    if len(known) < len(grids) or len({grid.time for grid in known}) < 2 or known[0].kind not in ("HPLN", "HGLN"):
        return False
    return all(same_numbers(grid, known[0]) for grid in known[1:])


def witnesses(grids: Sequence[Grid]) -> list[tuple[int, int]]:
    """Return up to three pairs of images, spread over the series, that lie far enough apart to show the rotation."""
    order = np.argsort([grid.time or 0 for grid in grids], kind="stable").tolist()
    first, lag = grids[order[0]], 1

    def second(lag: int) -> Grid:
        return grids[order[lag]].at(grids[order[lag]].time)

    while lag < len(order) - 1 and _drift(first.at(first.time), second(lag))[0] < TELLING:
        lag = min(2 * lag, len(order) - 1)
    starts = np.unique(np.linspace(0, len(order) - 1 - lag, 3).astype(int))
    return [(order[start], order[start + lag]) for start in starts]


def rotation_shown(pairs: Sequence[Sequence[tuple[Grid, np.ndarray]]]) -> float | None:
    """Return the share of the shift that their headers imply which pairs of images really show, if they can tell."""
    shares = [share for early, late in pairs if (share := _share(*early, *late)) is not None]
    return float(np.median(shares)) if shares else None


def settled(grid: Grid, first: Grid, share: float | None) -> Grid:
    """Return the true grid of one image of an ambiguous series, given its first grid and `rotation_shown`."""
    if share is not None and share < DEROTATED_BELOW:
        return replace(first, time=grid.time, start=None, turning=Turning.DEROTATED)
    if share is not None and abs(share - 1) < REGISTERED_WITHIN:
        return replace(grid.at(grid.time), turning=Turning.FIXED)
    return grid


def follows(grids: Sequence[Grid], pixels: float = np.inf) -> bool:
    """Tell whether grids follow the Sun. Only rates count, so that any part of a series gets the same answer."""
    if len({(grid.shape, grid.on_sphere) for grid in grids}) > 1:
        return False
    drifts = np.array([_drift(*pair) for pair in pairwise(grids)])
    return bool(np.quantile(drifts[:, 0], 0.5, method="lower") <= pixels and (drifts[:, 1] <= DRIFT_SPEED).all())


def as_one_series(grids: Sequence[Grid]) -> tuple[list[Grid], int | None]:
    """Return the grids of separate flows as those of one cube, and the number of the first that it could not hold."""
    first = grids[0]
    moving = first.on_sphere and is_dated(first.time)
    apart = [
        number
        for number, grid in enumerate(grids)
        if not same_numbers(grid, first) or (first.turning is Turning.REPROJECTED and grid.epoch != first.epoch)
    ]
    if not apart and any(grid.turning is Turning.DEROTATED for grid in grids):
        return _marked(grids, Turning.DEROTATED), None
    if not apart:
        undecided = moving and first.turning is None and len({grid.epoch for grid in grids}) > 1
        return _marked(grids, Turning.FIXED) if undecided else list(grids), None
    cut_alike = len({(grid.header["CRPIX1"], grid.header["CRPIX2"]) for grid in grids}) == 1
    if moving and all(grid.kind == first.kind for grid in grids) and follows(grids, np.inf if cut_alike else 0.5):
        return _marked(grids, Turning.FOLLOWING), None
    return list(grids), apart[0]


def _by_pixels(grids: Sequence[Grid], read: Callable[[int], np.ndarray], align: bool | None) -> tuple[list[Grid], bool]:
    registered = _marked([grid.at(grid.time) for grid in grids], Turning.FIXED)
    share = rotation_shown([[(registered[index], read(index)) for index in pair] for pair in witnesses(grids)])
    found = [settled(grid, grids[0], share) for grid in grids]
    if found[0].turning is Turning.FIXED:
        return registered, align is not False
    if found[0].turning is Turning.DEROTATED:
        if not align or grids[0].span:  # the frames of a cube are on its one grid already
            return found, bool(align)
        warn("The images look de-rotated already, so align=True puts minus the solar rotation into the flow.")
    elif align is None and (share is None or _drift(*registered[:2])[0] > 1):
        shown = "cannot tell" if share is None else f"show {share:.0%} of the solar rotation, and so cannot tell"
        warn(
            f"The images have one pointing and different dates, and their pixels {shown} whether they were "
            "de-rotated. They are taken as they are. Pass align=True to take the rotation out, or align=False."
        )
    return registered, bool(align)


def _check_headers(grids: Sequence[Grid], read: Callable[[int], np.ndarray]) -> None:
    """Warn of images that were co-aligned without their headers being told."""
    early, late = witnesses(grids)[0]
    pixels, speed = _drift(grids[early], grids[late])
    if speed > 4 * DRIFT_SPEED:
        share = _share(grids[early], read(early), grids[late], read(late))
        if share is not None and abs(share) < REGISTERED_WITHIN:
            warn(
                f"The headers put images {early} and {late} {pixels:.1f} pixels apart, but they look co-aligned "
                "already. The headers are believed; pass align=False if they are out of date."
            )


def _marked(grids: Sequence[Grid], turning: Turning) -> list[Grid]:
    return [replace(grid, turning=turning, span=None) for grid in grids]


def _drift(first: Grid, second: Grid) -> tuple[float, float]:
    """Return how far the Sun moves through the pixels from one grid to the next, in pixels and in metres a second."""
    first, second = replace(first, span=None), replace(second, span=None)
    here = first.lattice()
    there = source_pixels(second, first, *here)
    metres = np.linalg.norm(first.surface(*there) - first.surface(*here), axis=0) * first.radius
    if np.isnan(metres).all():
        return np.inf, np.inf
    elapsed = max(abs((second.time or 0) - (first.time or 0)), 1e-6)
    return float(np.hypot(*(there - here))[~np.isnan(metres)].max()), float(np.nanmax(metres)) / elapsed


def _share(first: Grid, early: np.ndarray, second: Grid, late: np.ndarray) -> float | None:
    """Return the multiple of the implied shift at which two images correlate best, if they correlate at all."""
    first, second = replace(first, span=None), replace(second, span=None)
    window = _window(first)
    y, x = np.mgrid[window][:, ::2, ::2].astype(float)
    shift = (source_pixels(second, first, x, y) - [x, y])[::-1]
    on_disc = np.isfinite(first.surface(x, y)[0]) & np.isfinite(shift[0])
    size = np.hypot(*shift[:, on_disc]).max(initial=0)
    early, late = early[window], late[window]
    if not 0 < size < FARTHEST or np.isnan(early).all() or np.isnan(late).all():
        return None
    here, shift = np.array([y - window[0].start, x - window[1].start])[:, on_disc], shift[:, on_disc]
    detail = _detail(early)[*here.astype(int)]
    spline = ndimage.spline_filter(_detail(late), mode="mirror")
    shares = np.linspace(-0.5, 1.5, 8 * int(size / 4 + 1) + 1)  # in steps of at most a pixel
    # Pixels that leave the image under any share are left out of all, unless that leaves too few.
    places = here + shares[[0, -1], None, None] * shift
    stay = ((places >= 1) & (places <= np.reshape(early.shape, (2, 1)) - 2)).all(axis=(0, 1))
    stay |= stay.mean() < 0.25
    scores = []
    for share in shares:
        moved = ndimage.map_coordinates(spline, (here + share * shift)[:, stay], prefilter=False)
        norm = np.sqrt(np.sum(moved**2) * np.sum(detail[stay] ** 2))
        scores.append(np.sum(moved * detail[stay]) / norm if norm > 0 else 0.0)
    best = int(np.argmax(scores))
    # Unrelated images correlate by chance, by about one over the root of the number of their features.
    if scores[best] < min(10 / np.sqrt(stay.sum()), 0.8):
        return None
    # Their noise moves the peak by about this many pixels, which must be well below the shift.
    if 2 * np.sqrt(max(1 - scores[best] ** 2, 0) * 3 / stay.sum()) > size * REGISTERED_WITHIN:
        return None
    if not 0 < best < len(shares) - 1:
        return float(shares[best])
    low, peak, high = scores[best - 1 : best + 2]
    return float(shares[best] + (shares[1] - shares[0]) * (high - low) / (2 * (2 * peak - low - high) + 1e-300))


def _window(grid: Grid) -> tuple[slice, slice]:
    """Return the part of an image about the place on the disc that is nearest to its centre."""
    places = grid.lattice().reshape(2, -1)
    distance = np.hypot(*(places - places[:, 24:25])) + np.where(np.isnan(grid.surface(*places)[0]), 1e9, 0)
    x, y = places[:, distance.argmin()]
    starts = [int(np.clip(at - WINDOW / 2, 0, max(size - WINDOW, 0))) for at, size in zip((y, x), grid.shape)]
    rows, columns = (slice(start, min(start + WINDOW, size)) for start, size in zip(starts, grid.shape))
    return rows, columns


def _detail(image: np.ndarray) -> np.ndarray:
    """Return an image without its pixel noise, and without limb darkening and other broad shapes that stand still."""
    image = from_nearest(image, np.isnan(image))
    image = image / (np.abs(image).max() or 1)
    detail = ndimage.gaussian_filter(image, 1, mode="nearest") - ndimage.gaussian_filter(image, 4, mode="nearest")
    return np.where(np.abs(detail) > 1e-12, detail, 0)
