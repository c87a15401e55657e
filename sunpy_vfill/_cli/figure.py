"""The figure of ``--plot``."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._containers import unwrap
from .._containers.maps import styled
from .._flow.field import FlowField
from .._io.base import atomically

PANELS = ("flow", "divergence", "origin")
SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def check_name(path: Path) -> None:
    """Refuse a name that is no picture's, such as an input that followed ``--plot``."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Got --plot {path}; give a name that ends in {', '.join(SUFFIXES)}, or none.")


def new_figure(data: Any, count: int) -> tuple[Any, list[Any]]:
    """Return a figure, apart from pyplot so that it needs no screen, and panels on the data's grid."""
    from matplotlib.figure import Figure

    stack = unwrap(data).parts[0][0]
    aspect = min(max(stack.frame_shape[0] / stack.frame_shape[1], 0.3), 2)
    rows, columns = (count, 1) if aspect < 0.7 else (1, count)
    width = 6.5 if aspect < 0.7 else 4.8
    figure = Figure((columns * (width + 1.1) + 0.8, rows * (width * aspect + 1.0)), layout="constrained")
    projection = stack.grid.wcs if stack.grid else None
    return figure, [figure.add_subplot(rows, columns, index + 1, projection=projection) for index in range(count)]


def draw(result: Any, report: Any, background: Any, panels: Sequence[str] | None) -> Any:
    """Return a figure of the first frame."""
    is_flow = isinstance(result, FlowField)
    scaled = is_flow and result._steps_if_known() is not None and result._stack.unit is not None
    panels = panels or ["flow"] + ["divergence"] * (scaled and report is not None) + ["origin"] * (report is not None)
    if ("origin" in panels and report is None) or ("divergence" in panels and not is_flow):
        raise ValueError(f"Cannot draw --panels {' '.join(panels)}: origin needs a fill, and divergence a flow.")
    figure, all_axes = new_figure(result, len(panels))
    for panel, axes in zip(panels, all_axes):
        if panel == "origin":
            report.plot(axes, frame=0)
        elif not is_flow:
            figure.colorbar(styled(result).plot(axes=axes, title=""), label=result.meta.get("bunit"))
        elif panel == "flow":
            result.plot(background, axes=axes, frame=0)
        elif importlib.util.find_spec("rlic"):
            result.plot_lic(axes=axes, frame=0)
        else:
            result._plot_divergence(axes, 0, streaks=False)
    return figure


def save(figure: Any, path: Path, overwrite: bool) -> None:
    """Write a figure."""
    with atomically(path, overwrite) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=200, bbox_inches="tight")
