"""The table of each method's error on hidden pixels."""

import numbers
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from astropy.table import QTable

from .._containers import unwrap
from .._methods import resolve
from .._notices import warn
from .._pipeline.plan import plan_frames
from .._pipeline.trials.choice import CANDIDATES, auto_window, candidates, ranking, sample_frames, try_methods
from .._pipeline.trials.holdout import DEPTH_EDGES, FEWEST, depth_class
from .._pipeline.trials.scores import real_weights, score, with_next_frame

UNTESTED = 0.01  # the share of the gaps that may be deeper than any hidden pixel without a warning
AGREEING = 0.7  # a correlation between consecutive frames, below which much of the measurements may be noise
MEANING = (
    "These figures tell how well the measurements are predicted, noise included, and not the true flow. A tracker's "
    "noise is smooth over its window, so it is predicted well."
)


def validate(
    data: Any,
    *,
    methods: Sequence[Any] = CANDIDATES,
    mask: Any = None,
    magnetogram: Any = None,
    threshold: Any = None,
    outliers: Any = None,
    domain: Any = None,
    periodic: bool | tuple[bool, bool] = False,
    guide: Any = None,
    rounds: int | None = None,
    rng: Any = None,
    progress: bool | None = None,
) -> QTable:
    """
    Estimate each method's error, on measured pixels that are hidden in patches shaped like the real gaps.

    The estimate holds as far as the flow in the gaps is like the measured flow. Of a series, the first, middle and last
    frames are tested.

    Parameters
    ----------
    data
        As for `inpaint`.
    methods : list
        Names or settings. For a series the default has ``Kriging(window=6)`` too. Of those within 1% of the least
        error, the first counts as the best.
    mask, magnetogram, threshold, outliers, domain, periodic, guide
        As for `inpaint`. The guide goes to the methods that can use it.
    rounds : int, optional
        How often to hide about a tenth of the measured pixels of each frame. By default 3 to 12 times in all, the more
        the smaller the data.
    rng, progress
        As for `inpaint`.

    Returns
    -------
    `~astropy.table.QTable`
        First a row for each method with ``depth == "all"``, the best first, weighted to the depths of the real gaps.
        Then a row for each method and range of depth, the distance in pixels to the nearest measurement. The columns:

        * ``gaps``, ``hidden``: the real gap pixels at that depth, and the hidden ones.
        * ``error``: the RMS error over that of filling with the mean. ``rms`` is the same in the data's unit.
        * ``correlation``: Pearson's, averaged over the components.
        * ``skill``: one minus the squared ``error``; at 0 the fill is no better than the mean.
        * ``coverage``: the share of the truth inside the 95% intervals, for a method that gives errors.
        * ``next_frame``, for a series: the correlation with the measurements of the next frame, whose noise is not the
          same. For a tracker's output this is the figure that tells of the flow.

        ``meta`` holds ``best``, ``seed``, ``deepest_gap``, ``deepest_tested``, ``untested_share``, ``meaning``, and
        ``agreement``, which is the correlation between the measurements of consecutive frames, or NaN.

    Warns
    -----
    VfillWarning
        If over 1% of the gaps are deeper than any pixel that could be tested. If the figures may rest on a
        tracker's noise: the frames agree to less than 0.7, or one frame comes from `track`.

    Examples
    --------
    >>> import numpy as np
    >>> import sunpy_vfill as vf
    >>> flow = vf.sample.scene((64, 64)).flow
    >>> gaps = np.random.default_rng(0).random((64, 64)) < 0.7
    >>> table = vf.validate(flow, mask=gaps, methods=["mmc", "kriging"], rounds=2, rng=1)
    >>> table.meta["best"]
    'kriging'
    """
    settings = [resolve(method) for method in (methods if isinstance(methods, list | tuple) else [methods])]
    if not settings:
        raise ValueError("Got methods=[]; name at least one.")
    if rounds is not None and (not isinstance(rounds, numbers.Integral) or rounds < 1):
        raise ValueError(f"Got rounds={rounds!r}; give a whole number from 1, or None.")
    if guide is not None and not any(method._takes_guide for method in settings):
        raise ValueError(f"Got a guide with methods={methods!r}, of which none can use one; add 'kriging'.")
    contents = unwrap(data)
    plan = plan_frames(
        contents,
        mask=mask,
        magnetogram=magnetogram,
        threshold=threshold,
        outliers=outliers,
        domain=domain,
        periodic=periodic,
        guide=guide,
        rng=rng,
        weighs=any(method._gives_error for method in settings),
        keep_lazy=False,
    )
    usual = auto_window(contents, plan)
    if methods is CANDIDATES:
        settings = candidates(usual)
    window = max(min(usual, 1), *(method._window for method in settings))
    trials = try_methods(sample_frames(contents, plan, window), settings, rounds, progress)
    if trials is None:
        raise ValueError(f"data needs gaps, and {FEWEST} measured pixels, to be validated; pass mask or magnetogram.")
    names = [method._name if method == type(method)() else repr(method) for method in settings]
    hidden, real = depth_class(trials.depths), depth_class(trials.gap_depths)
    labels = ["1", *(f"{low}-{high}" for low, high in pairwise(DEPTH_EDGES)), f">{DEPTH_EDGES[-1]}"]
    order, weights = ranking(trials), real_weights(trials)
    rows = [
        {"method": names[index], "depth": "all", "gaps": len(real), "hidden": len(hidden)}
        | score(trials, index, weights)
        for index in order
    ]
    for index in order:
        for number in np.unique(hidden):
            counts: dict[str, Any] = {
                "gaps": np.count_nonzero(real == number),
                "hidden": np.count_nonzero(hidden == number),
            }
            rows.append(
                {"method": names[index], "depth": labels[number]} | counts | score(trials, index, hidden == number)
            )

    deepest, tested = float(trials.gap_depths.max()), float(trials.depths.max())
    untested = float(np.mean(trials.gap_depths > tested))
    meta = {"best": names[order[0]], "seed": plan[0].seed, "deepest_gap": deepest, "deepest_tested": tested}
    agreement = with_next_frame(trials, trials.truth, weights)
    meta |= {"untested_share": untested, "agreement": agreement, "meaning": MEANING}
    table = QTable(rows, meta=meta)
    if (unit := contents.parts[0][0].unit) is not None:
        table["rms"] = table["rms"] * unit
    for column in table.colnames[4:]:
        table[column].info.format = ".3g" if column == "rms" else ".3f"
    if untested > UNTESTED:
        warn(
            f"{untested:.0%} of the gaps are deeper than anything that could be tested: they reach {deepest:.0f} "
            f"pixels, and the hidden patches {tested:.0f}. Expect larger errors there than the table shows."
        )
    if "vf_sigma" in contents.parts[0][0].cards or agreement < min(AGREEING, table["correlation"][0]):
        frames = "" if np.isnan(agreement) else f" Consecutive frames agree only to {agreement:.2f}; see next_frame."
        if not agreement >= AGREEING:
            warn(f"{MEANING}{frames}")
    for name, converged in zip(names, trials.converged):
        if not converged:
            warn(f"The solver of {name} has not converged, so its scores may be wrong. Raise max_iterations.")
    return table
