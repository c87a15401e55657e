"""Products with a stationary covariance, and random fields that have it, by FFT."""

import numpy as np
from scipy import fft

from .jit import inner_vector_kernel
from .workers import spans

NEGLIGIBLE = 1e-13  # of the peak; below this a covariance is rounding error
PIECE = 2**17  # pixels; smaller pieces would have the threads queue for the GIL


class Convolution:
    """The covariance of a table of lags (y, x, entries), on the corner of its torus that is the image."""

    def __init__(self, table: np.ndarray, shape: tuple[int, ...]) -> None:
        self.shape = shape
        for axis, size in enumerate(shape):
            table = _shorten(table, axis, size)
        self.torus = table.shape[:2]
        # (kx, entries, ky), so that the transforms along y run over contiguous memory
        self.spectrum = np.stack([fft.rfft2(entry).real.T for entry in np.moveaxis(table, -1, 0)], axis=1)
        self.spectrum = np.ascontiguousarray(self.spectrum)
        self._buffers: list[np.ndarray] = []

    def spread(self, pixels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the product with weights (pixels, components) on some pixels, in their precision. It is reused."""
        (ny, nx), (height, width), dtype = self.shape, self.torus, weights.dtype
        if not self._buffers or self._buffers[0].dtype != dtype:
            self._buffers = [np.empty((weights.shape[1], ny, nx), dtype)]
            self._buffers.append(
                np.empty((weights.shape[1], ny, len(self.spectrum)), np.result_type(dtype, np.complex64))
            )
        images, waves = self._buffers
        images.fill(0)
        for image, column in zip(images, weights.T):
            image.ravel()[pixels] = column
        # In pieces, which bound the memory and skip the rows of the padding.
        for rows in spans(ny, max(8, PIECE // width)):
            waves[:, rows] = fft.rfft(images[:, rows], width)
        for columns in spans(len(self.spectrum), max(8, PIECE // height)):
            block = fft.fft(waves[..., columns].transpose(2, 0, 1), height)
            _filter(self.spectrum[columns], block)
            waves[..., columns] = fft.ifft(block, overwrite_x=True)[..., :ny].transpose(1, 2, 0)
        for rows in spans(ny, max(8, PIECE // width)):
            images[:, rows] = fft.irfft(waves[:, rows], width)[..., :nx]
        return images

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return a Gaussian random field (components, y, x) with this covariance."""
        xx, *others = self.spectrum.transpose(1, 2, 0).astype(float)
        white = fft.rfft2(rng.standard_normal((2 if others else 1, *self.torus)))
        root = np.sqrt(xx.clip(0) + NEGLIGIBLE * xx.max() + np.finfo(float).tiny)
        if others:
            xy, yy = others
            white[1] = xy / root * white[0] + np.sqrt((yy - (xy / root) ** 2).clip(0)) * white[1]
        white[0] *= root
        return fft.irfft2(white, self.torus)[:, : self.shape[0], : self.shape[1]]


def _shorten(table: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Cut lags at which nothing is left from the middle of an axis, so that a short covariance needs less padding."""
    length = table.shape[axis]
    profile = np.abs(np.moveaxis(table, axis, 0)[:, 0]).max(axis=1)[: length // 2 + 1]
    reach = int(np.flatnonzero(profile >= NEGLIGIBLE * profile.max())[-1])
    needed = fft.next_fast_len(max(size, reach + 1) + reach, True)
    return np.delete(table, np.s_[reach + 1 : reach + 1 + length - needed], axis) if needed < length else table


@inner_vector_kernel
def _filter(spectrum: np.ndarray, waves: np.ndarray) -> None:
    for column in range(len(waves)):
        power, wave = spectrum[column], waves[column]
        for k in range(wave.shape[1]):
            if len(wave) == 1:
                wave[0, k] *= power[0, k]
            else:
                x, y = wave[0, k], wave[1, k]
                wave[0, k], wave[1, k] = power[0, k] * x + power[1, k] * y, power[1, k] * x + power[2, k] * y
