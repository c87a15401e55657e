"""Other gap fillers. Each takes a field (components, y, x) and its gaps, and returns the filled field."""

import cv2
import numpy as np
from rasterio.fill import fillnodata
from scipy.interpolate import RBFInterpolator, griddata
from skimage.restoration import inpaint_biharmonic


def biharmonic(field, gaps):
    return inpaint_biharmonic(np.nan_to_num(field), gaps, channel_axis=0)


def cubic(field, gaps):
    known, wanted, values = np.argwhere(~gaps), np.argwhere(gaps), field[:, ~gaps].T
    guess = griddata(known, values, wanted, "cubic")
    outside = np.isnan(guess[:, 0])
    guess[outside] = griddata(known, values, wanted[outside], "nearest")
    return _with(field, gaps, guess)


def rbf(field, gaps):
    return _with(field, gaps, RBFInterpolator(np.argwhere(~gaps), field[:, ~gaps].T, neighbors=40)(np.argwhere(gaps)))


def gdal(field, gaps):
    return np.array([fillnodata(np.nan_to_num(part), np.uint8(~gaps), max_search_distance=200) for part in field])


def opencv(field, gaps):
    parts = np.nan_to_num(field).astype(np.float32)
    return np.array([cv2.inpaint(part, np.uint8(gaps), 3, cv2.INPAINT_NS) for part in parts])


def _with(field, gaps, guess):
    filled = field.copy()
    filled[:, gaps] = guess.T
    return filled


PEERS = {"biharmonic": biharmonic, "griddata": cubic, "RBF": rbf, "GDAL": gdal, "OpenCV": opencv}
