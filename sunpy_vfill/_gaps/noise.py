"""The noise of a magnetogram."""

import numpy as np

CORE = 2.0  # the half-width of the fitted range, in standard deviations
BINS = 20  # on each side


def core_width(field: np.ndarray) -> float:
    """Return the standard deviation of a Gaussian fitted to the core of the histogram of the finite values."""
    values = field[np.isfinite(field)]
    values = np.sort(values[:: len(values) // 2**21 + 1])
    signal = values[values != 0]
    if len(signal) >= 30:
        # The weakest tenth of the values shows the core even where most of the field is strong.
        levels = np.unique(values)
        steps = np.diff(levels)[np.argsort(np.abs(levels[1:]))[:9]]
        centre, quantum = 0.0, float(np.median(steps)) if len(steps) else 0.0
        width = max(np.quantile(np.abs(signal), 0.1) / 0.1257, quantum) if quantum else 0.0
        for _ in range(8):
            centre, width = _fit(values, centre, width, quantum) if width > 0 else (centre, 0.0)
        if 0 < width < np.ptp(values) and abs(centre) < CORE * width:
            return width
    raise ValueError(
        "The magnetogram's histogram has no noise core about zero to fit; give the threshold, such as 50 * u.G."
    )


def noise_if_dominant(field: np.ndarray) -> float | None:
    """Return the noise if much of a magnetogram is nothing else. Unlike field, noise changes from pixel to pixel."""
    try:
        noise = core_width(field)
    except ValueError:
        return None
    weak = np.where(np.abs(field) < 3 * noise, field, np.nan)
    bends = np.abs(np.diff(weak, 2))
    if np.count_nonzero(np.isfinite(bends)) < 0.2 * np.count_nonzero(np.isfinite(field)):
        return None
    white = 1.4826 * np.nanmedian(bends) / np.sqrt(6)  # the deviation of white noise with such second differences
    stands_out = np.count_nonzero(np.abs(field) > 5 * noise) > 1e-3 * field.size  # or the core is the signal itself
    return noise if stands_out and white > 0.3 * noise else None


def _fit(values: np.ndarray, centre: float, width: float, quantum: float) -> tuple[float, float]:
    from scipy.optimize import least_squares

    # Bins hold equally many of the levels that stored values are rounded to, or the histogram would be a comb.
    step = max(round(CORE * width / BINS / quantum), 1) * quantum
    count = max(int(np.ceil(CORE * width / step)), 3)
    level = values[min(int(np.searchsorted(values, centre)), len(values) - 1)]
    edges = level - quantum / 2 + step * np.arange(-count, count + 2)
    counts, middles = np.diff(np.searchsorted(values, edges)), (edges[1:] + edges[:-1]) / 2
    used = (edges[:-1] > 0) | (edges[1:] <= 0)  # exact zeros may be padding
    counts, offsets = counts[used] / max(counts[used].max(), 1), (middles[used] - centre) / width
    best = least_squares(
        lambda p: p[0] * np.exp(-(((offsets - p[1]) / p[2]) ** 2) / 2) - counts,
        [1, 0, 1],
        bounds=([0, -CORE, 0.2], [np.inf, CORE, 3]),
    ).x
    return centre + best[1] * width, best[2] * width
