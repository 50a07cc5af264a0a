import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # small matrices, and the tests run side by side

import pytest
from hypothesis import settings

from pyomo_bio import progress

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A shell starts a background job with Ctrl-C ignored, and the tests that interrupt would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _quiet_progress():
    """A command that a test runs in this process turns progress on, which a slow later test would then print."""
    yield
    progress._display.always = False
