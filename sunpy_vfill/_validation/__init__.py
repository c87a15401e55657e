"""How good a fill is."""
