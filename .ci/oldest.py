"""Print each lower bound in pyproject.toml as a pin, for pip's --constraint."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
wanted = [item for items in (project["dependencies"], *project["optional-dependencies"].values()) for item in items]
bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", item) for item in wanted)
sys.stdout.writelines(sorted({f"{bound[1]}=={bound[2]}\n" for bound in bounds if bound}))
