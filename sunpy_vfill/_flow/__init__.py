"""Flows: their geometry, derivatives and tracking."""
