"""Gaussian-process regression."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base import GappyFrame, GapValues, Method


@dataclass(frozen=True, kw_only=True)
class Kriging(Method):
    """
    Gaussian-process regression, with a spectrum that is fitted to each frame. It gives an error for each pixel.

    Pass both components of a flow together, so that it can learn how much the flow diverges and rotates. It is the one
    method that takes a ``guide``. It draws no random numbers, and sees across holes in the domain.

    Parameters
    ----------
    max_iterations : int
        The solver gives up, with a warning, after this many iterations.

    Examples
    --------
    >>> import sunpy_vfill as vf
    >>> scene = vf.sample.scene()
    >>> filled = scene.flow.inpaint(method=vf.Kriging(), magnetogram=scene.magnetogram)
    >>> type(filled.vx.uncertainty).__name__
    'StdDevUncertainty'
    """

    _name: ClassVar[str] = "kriging"
    _takes_guide: ClassVar[bool] = True
    _gives_error: ClassVar[bool] = True

    max_iterations: int = 1000

    def __post_init__(self) -> None:
        self._check("max_iterations", int, 1, 1e6)

    def _fill(self, frame: GappyFrame) -> GapValues:
        from .process import best_process

        process = best_process(frame, self.max_iterations)
        return GapValues(process.mean(), error=process.error(), converged=process.converged, guides=process.guides)

    def _draw(self, frame: GappyFrame, members: int) -> GapValues:
        """Return conditional realisations, with the rows of all members one after another."""
        from .process import best_process

        process = best_process(frame, self.max_iterations)
        return GapValues(
            np.vstack(list(process.realisations(members))), converged=process.converged, guides=process.guides
        )
