"""``python -m sunpy_vfill`` is the same as ``sunpy-vfill``."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
