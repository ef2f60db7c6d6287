"""Print pip constraints that hold each dependency to the oldest release that it declares."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["frames"] + extras["plot"]:
    if floor := re.match(r"([\w-]+)[^;]*?>=([\d.]+)", requirement):
        print(f"{floor[1]}=={floor[2]}.*" if "." in floor[2] else f"{floor[1]}=={floor[2]}.0.*")
