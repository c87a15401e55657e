"""Threads, compilation and linear algebra. Nothing here knows of the Sun or of gaps."""
