"""Random numbers for ensembles. They belong to a frame and a pixel, so that overlapping windows draw the same field."""

from collections.abc import Sequence

import numpy as np


def white_noise(
    seeds: Sequence[np.random.SeedSequence],
    image: tuple[int, ...],
    member: int,
    part: int,
    memories: np.ndarray,
    memory: int,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Return noise (frames, components, y, x) with one memory, white on a torus that has the image in its corner."""

    def noise(seed: np.random.SeedSequence, key: tuple[int, ...]) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(member, part, *key)))
        corner = rng.standard_normal((shape[0], *image))
        if shape[1:] == image:
            return corner
        whole = rng.standard_normal(shape)
        whole[:, : image[0], : image[1]] = corner
        return whole

    if 0 < memory == len(memories) - 1:  # the steady part is the same in every frame of the series
        return np.broadcast_to(noise(seeds[0], (0, 0, *seeds[0].spawn_key[1:])), (len(seeds), *shape))
    frames = np.array([noise(seed, (1 + memory, *seed.spawn_key)) for seed in seeds])
    if memory == 0:
        return frames * memories[0, 0, 0]
    # The symmetric root is nearly a convolution in time, so it hardly depends on where the window ends.
    sizes, modes = np.linalg.eigh(memories[memory])
    return np.einsum("ts,s...->t...", np.einsum("tm,m,sm->ts", modes, np.sqrt(sizes.clip(0)), modes), frames)
