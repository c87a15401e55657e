"""Flows from files."""

import os
from typing import Any

import astropy.units as u
import numpy as np

from .._coordinates import same_numbers
from .._io import Arrays, read_file
from .._io.bifrost import read_layer
from .build import check_unit, components, reference_grid, tracker_components
from .field import FlowField, with_report


def read_flow(path: str | os.PathLike[str], *, reference: Any = None, unit: Any = None) -> FlowField:
    """
    Read a flow.

    Parameters
    ----------
    path : str or path
        A FITS or ASDF file from `FlowField.save`, FLCT's ``.dat``, or an IDL ``.sav``, ``.npz`` or FITS file with
        arrays named ``vx``, ``vy`` and perhaps ``vm``, in any letter case. It may be gzipped. The format is told from
        the contents.
    reference, unit : optional
        For files that hold only arrays, as for `FlowField.from_flct`. Without them the flow can be filled and saved,
        but it has no coordinates or unit, and so no divergence.

    Returns
    -------
    FlowField

    Raises
    ------
    ValueError
        If the file is damaged or holds no flow. The message names the file and the cause.

    Examples
    --------
    >>> import sunpy_vfill as vf
    >>> scene = vf.sample.scene((32, 48))
    >>> scene.flow.save("flow.dat")
    >>> vf.read_flow("flow.dat", reference=scene.magnetogram, unit="km/s")
    <FlowField of two GenericMaps, shape (32, 48), km / s, not filled>
    """
    unit, contents = check_unit(unit), read_file(path)
    try:
        if isinstance(contents, Arrays):
            return FlowField(*tracker_components(*contents, reference, unit))
        flow = with_report(*contents)
        stack = flow._stack
        if unit is not None and stack.unit != unit:
            raise ValueError(f"it has its own unit, '{stack.unit}'; leave out unit='{unit}'.")
        if reference is not None and not (stack.grid and same_numbers(stack.grid, reference_grid(reference))):
            raise ValueError("it has its own coordinates, which are not those of reference; leave that out.")
        return flow
    except (ValueError, TypeError) as error:
        raise type(error)(f"{path}: {error}") from None


def read_bifrost(ux: str | os.PathLike[str], uy: str | os.PathLike[str], *, height: u.Quantity) -> FlowField:
    """
    Read one layer of Bifrost's public FITS cubes, without loading the rest.

    It was tested on files made to the documented format, not on real ones. The box is periodic, so fill the result
    with ``periodic=True``.

    Parameters
    ----------
    ux, uy : str or path
        ``BIFROST_<run>_ux_<snap>.fits`` and its ``uy`` twin.
    height : `~astropy.units.Quantity`
        The layer nearest to this is taken. The header key ``VF_Z`` holds its height in Mm.

    Returns
    -------
    FlowField
        Two cubes (y, x) in the unit of the files, as a Map cannot have Cartesian coordinates.

    Examples
    --------
    >>> import astropy.units as u
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> import sunpy_vfill as vf
    >>> cube = fits.PrimaryHDU(np.zeros((3, 4, 5)), fits.Header({"CDELT1": 0.048, "CDELT2": 0.048}))
    >>> for name in ("ux.fits", "uy.fits"):
    ...     fits.HDUList([cube, fits.ImageHDU(np.array([0.0, 0.14, 0.5]))]).writeto(name)
    >>> vf.read_bifrost("ux.fits", "uy.fits", height=150 * u.km).vx.meta["vf_z"]
    0.14
    """
    if not isinstance(height, u.Quantity) or not height.unit.is_equivalent(u.Mm) or not height.isscalar:
        raise TypeError(f"Got height={height!r}; give one length, such as 150 * u.km.")
    x, y = (read_layer(path, name, height.to_value(u.Mm)) for path, name in ((ux, "ux"), (uy, "uy")))
    if os.path.samefile(ux, uy):
        raise ValueError(f"ux and uy are the same file, {ux}; give one for each component.")
    if not same_numbers(x.grid, y.grid) or x[2:] != y[2:]:
        raise ValueError(f"{ux} and {uy} differ in grid, unit or time; give the files of one snapshot.")
    return FlowField(*components(np.array([x.data, y.data]), x.grid, x.unit, {"vf_z": x.height}))
