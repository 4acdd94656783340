"""Print pip constraints that hold each dependency at the lower bound that pyproject.toml declares.

An argument such as torch==2.13.0 stands in for a bound that cannot be installed on this machine.
"""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
exceptions = dict(argument.split("==") for argument in sys.argv[1:])
for requirement in project["dependencies"]:
    if not (bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)):
        raise SystemExit(f"{requirement} has no lower bound in pyproject.toml.")
    print(f"{bound[1]}=={exceptions.get(bound[1], bound[2])}")
