"""The public SBML and PEtab suites, through the shared check."""

import subprocess
import sys

import pytest
from support import shared


@pytest.mark.parametrize("groups", ["sbml", "petab-v"])
def test_the_public_suites_give_their_published_answers(groups):
    pytest.importorskip("libsbml")
    shared("data/sbml_suite")
    command = [sys.executable, shared("acceptance/standards/check.py"), "--only", groups]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
