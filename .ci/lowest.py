"""Print the lowest version of each package that pyproject.toml allows, as pip requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
names = "dxf", "export", "netcdf", "cluster", "tune"
extras = (project["optional-dependencies"][name] for name in names)
for requirement in sum(extras, project["dependencies"]):
    if ">=" in requirement:
        print(requirement.replace(">=", "=="))
