"""Prints what the tests need as a requirements file, with each lower bound in pyproject.toml as an exact version."""

import re
import tomllib
from pathlib import Path

# Tools that run no test; and peers that demand a NumPy of their own, whose tests skip without them.
LEFT_OUT = {"import-linter", "mkdocs", "mypy", "ruff", "libroadrunner", "petab"}

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in (*project["dependencies"], *project["optional-dependencies"]["dev"]):
    if re.split(r"[^\w.-]", requirement)[0] not in LEFT_OUT:
        print(requirement.replace(">=", "=="))
