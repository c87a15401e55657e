"""Trials of the methods on hidden measurements, for ``method="auto"`` and for `validate`."""
