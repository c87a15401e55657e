"""Two components on one grid."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from ndcube import NDCube
from sunpy.map import GenericMap

from .._containers import Contents, FrameStack, unwrap
from .._containers.pairs import read_pair
from .._gaps.companions import frames_of, match, on_grid
from .._io import write_flow
from .._methods import Origin, Periodic
from .._pipeline.inpaint import inpaint
from .._pipeline.plan import check_periodic
from .._pipeline.report import Report
from . import geometry
from .build import tracker_components
from .derived import derive, metres_per_second


class FlowField:
    """
    A horizontal flow: two Maps, or two cubes, on one grid. It unpacks as ``vx, vy``.

    Parameters
    ----------
    vx, vy : `~sunpy.map.GenericMap` or `~ndcube.NDCube`
        The true velocities along the surface in the directions in which the pixel indices x and y grow. Cubes may have
        a time axis. Whatever is derived from cubes is a cube too.

    Examples
    --------
    >>> import sunpy_vfill as vf
    >>> scene = vf.sample.scene()
    >>> flow = vf.FlowField(*scene.flow).inpaint(magnetogram=scene.magnetogram)
    >>> flow.divergence().unit
    Unit("1 / s")
    """

    def __init__(self, vx: GenericMap | NDCube, vy: GenericMap | NDCube) -> None:
        if not any(isinstance(vx, kind) and isinstance(vy, kind) for kind in (GenericMap, NDCube)):
            raise TypeError(
                f"Got vx and vy of types {type(vx).__name__} and {type(vy).__name__}; give two Maps or two NDCubes. "
                "For a tracker's arrays use FlowField.from_flct, and for sequences vf.inpaint((vx, vy))."
            )
        unwrap((vx, vy))
        self._pair = (vx, vy)
        self._report: Report | None = None

    @classmethod
    def from_flct(cls, vx: Any, vy: Any, vm: Any, *, reference: Any, unit: Any) -> "FlowField":
        """
        Make a flow from a tracker's arrays.

        Parameters
        ----------
        vx, vy : array
            Of shape (y, x), or (frames, y, x).
        vm : array or None
            FLCT's mask: pixels where it is zero become gaps.
        reference : `~sunpy.map.GenericMap`
            The image that was tracked. Only its coordinates and date are taken.
        unit : str, `~astropy.units.Unit` or `~astropy.units.Quantity`
            A velocity, which is taken as it is, or pixels per time, which is turned into km/s with each pixel's true
            size. Away from disc centre only the second is right for a tracker that was given one pixel size.

        Returns
        -------
        FlowField

        Examples
        --------
        >>> import numpy as np
        >>> import sunpy_vfill as vf
        >>> image, ones = vf.sample.scene((8, 8)).magnetogram, np.ones((8, 8))
        >>> vf.FlowField.from_flct(ones, ones, np.eye(8), reference=image, unit="km/s").vx.data[0, :2]
        array([ 1., nan])
        """
        return cls(*tracker_components(vx, vy, vm, reference, unit))

    @property
    def vx(self) -> GenericMap | NDCube:
        """The component along the pixel x axis."""
        return self._pair[0]

    @property
    def vy(self) -> GenericMap | NDCube:
        """The component along the pixel y axis."""
        return self._pair[1]

    @property
    def report(self) -> Report | None:
        """The `Report` of the fill, or None before one. A second fill replaces the first one's pixels too."""
        return self._report

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair)

    def __repr__(self) -> str:
        state = "not filled" if self._report is None else "filled"
        return f"<FlowField of two {type(self.vx).__name__}s, shape {self.vx.data.shape}, {self._stack.unit}, {state}>"

    inpaint = inpaint

    def speed(self) -> GenericMap | NDCube:
        """
        Return the speed, in the unit of ``vx``.

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> vf.sample.scene().flow.speed().unit
        Unit("km / s")
        """
        return self._derive(_speed, self._steps_if_known(), self._stack.unit, "speed", signed=False)

    def divergence(self, *, periodic: bool | tuple[bool, bool] | None = None) -> GenericMap | NDCube:
        """
        Return the horizontal divergence in 1/s, by second-order differences on the true surface scale.

        It is NaN in gaps and beside them.

        Parameters
        ----------
        periodic : bool or (bool, bool), optional
            Whether y and x wrap. By default as in the fill, and before a fill they do not.

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> vf.sample.scene().flow.divergence().peek()  # doctest: +IGNORE_WARNINGS
        """
        return self._derivative(geometry.divergence, periodic)

    def vorticity(self, *, periodic: bool | tuple[bool, bool] | None = None) -> GenericMap | NDCube:
        """
        Return the vertical vorticity in 1/s, positive anticlockwise as seen from above, however the image is flipped.

        Parameters
        ----------
        periodic : bool or (bool, bool), optional
            As for `divergence`.

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> vf.sample.scene().flow.vorticity().unit
        Unit("1 / s")
        """
        return self._derivative(geometry.vorticity, periodic)

    def to_heliographic(self) -> tuple[Any, Any]:
        """
        Return the westward and the northward velocity on the same pixels, in the unit of ``vx``.

        They are a tuple, as a `FlowField` has its components along the pixel axes.

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> west, north = vf.sample.scene().flow.to_heliographic()
        """
        stack = self._stack
        if not geometry.check_scale(stack.grid).on_sphere:
            raise ValueError("The flow lies on a plane, which has no west or north; use vx and vy as they are.")
        steps = geometry.pixel_steps(stack.grid)
        west, north = (
            self._derive(partial(_heliographic, index), steps, stack.unit, name)
            for index, name in enumerate(("westward velocity", "northward velocity"))
        )
        return west, north

    def plot(
        self, magnetogram: Any = None, *, axes: Any = None, step: int | None = None, frame: int | None = None
    ) -> Any:
        """
        Draw arrows with a key, in one colour where they were measured and in another where they were filled.

        Parameters
        ----------
        magnetogram : Map, cube or sequence, optional
            The background, which may be any image. It is co-aligned as in `inpaint`.
        axes : `~astropy.visualization.wcsaxes.WCSAxes`, optional
            Axes on the flow's own grid. By default the current ones, or new ones.
        step : int, optional
            Pixels between arrows.
        frame : int, optional
            The frame to draw, for a series.

        Returns
        -------
        `~astropy.visualization.wcsaxes.WCSAxes`

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> scene = vf.sample.scene()
        >>> axes = scene.flow.inpaint(magnetogram=scene.magnetogram).plot(scene.magnetogram)
        """
        from .._plots.arrows import draw_arrows
        from .._plots.axes import pick_frame

        if step is not None and (not isinstance(step, int | np.integer) or step < 1):
            raise ValueError(f"Got step={step!r}; give a whole number of pixels from 1.")
        stack, (flow, seconds), steps = self._stack, self._frame(frame), self._steps_if_known()
        filled, background = np.zeros(stack.frame_shape, bool), None
        if self._report is not None:
            filled = np.asarray(pick_frame(stack.split(self._report.filled), frame))
        if magnetogram is not None:
            images = frames_of("magnetogram", magnetogram)
            image = images[match("magnetogram", [item.seconds for item in images], [seconds])[0]]
            background = on_grid("magnetogram", image.image(), image.grid, stack.grid, stack.frame_shape, order=1)[0]
        return draw_arrows(_arrows(flow, steps), stack.unit, filled, background, step, stack.grid, axes)

    def plot_lic(self, *, axes: Any = None, frame: int | None = None) -> Any:
        """
        Draw streamlines by line integral convolution, coloured by the divergence. It needs the extra ``plot``.

        Parameters
        ----------
        axes, frame
            As for `plot`.

        Returns
        -------
        `~astropy.visualization.wcsaxes.WCSAxes`

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> axes = vf.sample.scene().flow.plot_lic()
        """
        return self._plot_divergence(axes, frame, streaks=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """
        Write the flow to a file, which appears only once it is whole.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format. FITS (``.fits``, ``.fits.gz``) and ASDF (``.asdf``) keep everything for
            `read_flow`; a lazy series is written to FITS frame by frame. FLCT's ``.dat`` holds one frame in single
            precision and the unit of ``vx``, without coordinates; its ``vm`` is 0.5 at filled pixels.
        overwrite : bool
            Whether an existing file may be replaced.

        Examples
        --------
        >>> import sunpy_vfill as vf
        >>> vf.sample.scene().flow.save("flow.fits")
        """
        write_flow(path, self._pair, self._report, overwrite)

    @property
    def _stack(self) -> FrameStack:
        return unwrap(self.vx).parts[0][0]

    @property
    def _outside(self) -> Any:
        return None if self._report is None else self._report.origin == int(Origin.OUTSIDE)

    def _wraps(self, periodic: Any) -> Periodic:
        return self._report.periodic if periodic is None and self._report else check_periodic(periodic or False)

    def _steps_if_known(self) -> np.ndarray | None:
        try:
            return geometry.pixel_steps(self._stack.grid)
        except ValueError:
            return None

    def _frame(self, frame: int | None) -> tuple[np.ndarray, float | None]:
        from .._plots.axes import pick_frame

        pair, outside = pick_frame(unwrap(self._pair).frames(), frame), self._outside
        flow = read_pair(pair, None if outside is None else pick_frame(self._stack.split(outside), frame))
        return flow, pair[0].seconds

    def _plot_divergence(self, axes: Any, frame: int | None, streaks: bool) -> Any:
        from .._plots.streamlines import draw_divergence

        stack, (flow, _), wraps = self._stack, self._frame(frame), self._wraps(None)
        steps = geometry.pixel_steps(stack.grid)
        divergence = geometry.divergence(flow * metres_per_second(stack.unit), steps, wraps)
        return draw_divergence(divergence, _arrows(flow, steps) if streaks else None, wraps, stack.grid, axes)

    def _derive(self, formula: Any, steps: Any, unit: Any, name: str, signed: bool = True) -> Any:
        return derive(self._pair, self._outside, formula, steps, unit, name, signed)

    def _derivative(self, function: Any, periodic: Any) -> Any:
        stack = self._stack
        if min(stack.frame_shape) < 3:
            raise ValueError(f"The flow has shape {stack.frame_shape}; derivatives need three pixels along each axis.")
        # Dividing the lengths by the unit's speed gives the same rate as multiplying the flow by it.
        steps = geometry.pixel_steps(stack.grid) / metres_per_second(stack.unit)
        return self._derive(partial(function, periodic=self._wraps(periodic)), steps, u.s**-1, function.__name__)


def with_report(pair: tuple[Any, Any], report: Report | None) -> FlowField:
    """Return a flow that knows how it was filled."""
    flow = FlowField(*pair)
    flow._report = report
    return flow


@unwrap.register(FlowField)
def _unwrap_flow(flow: FlowField) -> Contents:
    def join(parts: list[tuple[Any, ...]], report: Report) -> FlowField:
        if flow.report is not None:
            report = replace(report, rejected=report.rejected | flow.report.rejected)
        return with_report((parts[0][0], parts[0][1]), report)

    return replace(unwrap(flow._pair), join=join, earlier=flow.report and flow.report.filled)


def _speed(flow: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
    """Where the geometry is unknown, as off the limb, the axes are taken to be at right angles."""
    speed = np.hypot(*(flow if steps is None else geometry.west_north(flow, steps)))
    return np.where(np.isnan(speed), np.hypot(*flow), speed)


def _heliographic(index: int, flow: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return geometry.west_north(flow, steps)[index]


def _arrows(flow: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
    """Return vectors that point where the flow goes in the image, and are as long as its true speed."""
    arrows = flow if steps is None else flow / geometry.pixel_sizes(steps)
    arrows = np.where(np.isnan(arrows), flow, arrows)
    return arrows * _speed(flow, steps) / np.maximum(np.hypot(*arrows), 1e-300)
