"""Print pip constraints that hold each of the package's dependencies at its lower bound."""

import re
import tomllib
from itertools import chain
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
        print(re.sub(r"(\[.*\])?>=", "==", requirement))
