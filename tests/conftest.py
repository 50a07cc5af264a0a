import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # small matrices, and the tests run side by side

from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# A shell starts a background job with Ctrl-C ignored, and the tests that interrupt would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
