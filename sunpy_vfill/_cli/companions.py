"""The files of magnetograms and guides that go with a command's inputs."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from .._containers import Frame
from .._gaps.companions import companion_frames, match, on_one_clock
from .._gaps.weak_field import check_threshold
from .._io.base import IMAGES, expand
from . import files


class Companions(NamedTuple):
    """The magnetograms, or one guide. The frames read their pixels only when they are needed."""

    name: str
    paths: list[Path]
    frames: list[Frame]
    averaged: bool  # whether all of them serve a single frame

    def chosen(self, times: Sequence[float | None]) -> list[int]:
        """Return the numbers of those that serve frames at these times."""
        offered = [frame.seconds for frame in self.frames]
        if len(times) == 1 and (self.averaged or (self.name == "magnetogram" and not on_one_clock(offered, times))):
            if not self.averaged and len(offered) > 1:
                raise ValueError(
                    f"{self.name}: got {len(offered)} images for one frame, and no times to match them by."
                )
            return list(range(len(offered)))
        return match(self.name, offered, times)

    def serving(self, times: Sequence[float | None]) -> list[Frame]:
        """Return those frames, dated so that the library matches them in the same way."""
        frames = [self.frames[index] for index in self.chosen(times)]
        return (
            frames
            if len(frames) != len(times)
            else [replace(frame, seconds=time) for frame, time in zip(frames, times)]
        )


def list_companions(options: Namespace, failures: list[Exception] | None) -> list[Companions]:
    """Read the headers of ``--magnetogram`` and of each ``--guide``."""
    check_threshold(options.threshold, options.magnetogram)
    found = []
    for name, given in [("magnetogram", options.magnetogram), *(("guide", paths) for paths in options.guide or [])]:
        if given:
            paths = expand(given, IMAGES)
            images = files.list_images(paths, failures if len(paths) > 1 else None)
            if not images:
                raise ValueError(f"None of the images in {given[0]} can be read.")
            named = failures is None and len(images) == len(given) and not any(path.is_dir() for path in given)
            frames = companion_frames(name, [frame for _, frame in images])
            found.append(Companions(name, [path for path, _ in images], frames, named and name == "magnetogram"))
    return found
