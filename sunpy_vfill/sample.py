"""Small synthetic flows and magnetograms with valid headers. All are made by code; none is an observation."""

from ._synthetic import Scene, magnetograms, scene

__all__ = ["Scene", "magnetograms", "scene"]
