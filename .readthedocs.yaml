version: 2
build:
  os: ubuntu-24.04
  tools:
    python: "3.12"
  commands:
    - pip install ".[docs]"
    - SUNPY_VFILL_INTERSPHINX=1 python -m sphinx -W --keep-going docs "$READTHEDOCS_OUTPUT/html"
