"""What a fill did."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._containers import is_lazy
from .._coordinates import Grid
from .._methods import Origin, Periodic

ORIGIN_NAMES = {
    Origin.MEASURED: "measured",
    Origin.WALKS: "filled by walks",
    Origin.NEIGHBOURHOOD: "filled by the neighbourhood rule",
    Origin.SOLVED: "filled by a solver",
    Origin.UNFILLED: "left unfilled",
    Origin.OUTSIDE: "outside the domain",
}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """
    What a fill did, from ``inpaint(..., return_report=True)`` or `FlowField.report`.

    Arrays are shaped like the data. A sequence or collection adds a first axis, or gives lists if its items differ in
    shape. For Dask input they are lazy, as are a fitted ``threshold`` and an ``"auto"`` method, until `compute`.

    Examples
    --------
    >>> import numpy as np
    >>> import sunpy_vfill as vf
    >>> _, report = vf.inpaint(np.array([[1.0, np.nan, 3.0, 4.0]]), method="harmonic", rng=7, return_report=True)
    >>> report
    Report: 1 gaps in 4 pixels (25.0%), 0 of them rejected as outliers
      measured: 3
      filled by a solver: 1
      method: Harmonic(tolerance=0.0001, max_iterations=500)
      seed: 7
    """

    #: How each pixel got its value, as `Origin` codes.
    origin: Any
    #: The measured pixels that were discarded as outliers.
    rejected: Any
    #: One standard deviation at filled pixels and NaN elsewhere, in each component's own unit, with components first
    #: for a pair. None if the method gives no error.
    error: Any
    #: The method's settings, such as an `MMC`.
    method: Any
    #: Pass this as ``rng`` to repeat the run.
    seed: int
    #: The magnetic threshold in gauss, one for each frame if they differ; None without a magnetogram.
    threshold: Any
    #: Whether y and x wrapped.
    periodic: Periodic
    _grid: Grid | None = field(default=None)

    @property
    def filled(self) -> Any:
        """The pixels that were given a value."""
        if isinstance(self.origin, list):
            return [origin > int(Origin.UNFILLED) for origin in self.origin]
        return self.origin > int(Origin.UNFILLED)

    def compute(self) -> "Report":
        """
        Return the report with every lazy part computed, which fills all frames.

        Examples
        --------
        >>> import dask.array as da
        >>> import numpy as np
        >>> import sunpy_vfill as vf
        >>> _, report = vf.inpaint(da.from_array([[1.0, np.nan]]), return_report=True)
        >>> report.compute().filled
        array([[False,  True]])
        """
        if not is_lazy(self._origins[0]):
            return self
        import dask

        names = ["origin", "rejected", "error", "threshold"] + ["method"] * is_lazy(self.method)
        return replace(self, **dict(zip(names, dask.compute(*(getattr(self, name) for name in names)))))

    def plot(self, axes: Any = None, *, frame: int | None = None) -> Any:
        """
        Draw how each pixel got its value.

        Parameters
        ----------
        axes : `~matplotlib.axes.Axes`, optional
            Axes on the data's own grid. By default the current ones, or new WCS axes.
        frame : int, optional
            The frame to draw, for a series whose image axes are last.

        Returns
        -------
        `~matplotlib.axes.Axes`

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> scene = vf.sample.scene()
        >>> axes = scene.flow.inpaint(magnetogram=scene.magnetogram).report.plot()
        """
        from .._plots.axes import pick_frame
        from .._plots.origins import draw_origin

        origin, rejected = (np.asarray(pick_frame(array, frame)) for array in (self.origin, self.rejected))
        if self._grid and origin.shape != self._grid.shape and not isinstance(self.origin, list):
            raise ValueError(f"The report's last axes have shape {origin.shape}, and are not the image axes.")
        return draw_origin(origin, rejected, ORIGIN_NAMES, self._grid, axes)

    @property
    def _origins(self) -> list[Any]:
        return self.origin if isinstance(self.origin, list) else [self.origin]

    def __repr__(self) -> str:
        lines = ["Report: lazy; call compute() for the counts"]
        if not is_lazy(self._origins[0]):
            counts = {code: sum(np.count_nonzero(part == code) for part in self._origins) for code in Origin}
            rejected = sum(map(np.count_nonzero, self.rejected))
            lines = summary(counts, int(rejected))
        lines.append(f"  method: {'auto' if is_lazy(self.method) else self.method}")
        if self.threshold is not None and not is_lazy(self.threshold):
            ends = np.unique([self.threshold.value.min(), self.threshold.value.max()])
            lines.append(f"  threshold: {' to '.join(f'{end:.4g}' for end in ends)} G")
        return "\n".join([*lines, f"  seed: {self.seed}"])


def summary(counts: dict[Origin, Any], rejected: int) -> list[str]:
    """Return lines that tell how many pixels have each origin."""
    pixels = sum(counts.values()) - counts[Origin.OUTSIDE]
    gaps = pixels - counts[Origin.MEASURED]
    head = (
        f"Report: {gaps} gaps in {pixels} pixels ({gaps / max(pixels, 1):.1%}), {rejected} of them rejected as outliers"
    )
    return [head, *(f"  {name}: {counts[code]}" for code, name in ORIGIN_NAMES.items() if counts[code])]
