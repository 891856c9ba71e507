import gc
import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of the suite's time, and its workers and subprocesses compile much the same.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import epijax  # noqa: F401  # before any test computes, so that its process-wide settings apply

# Tracing makes millions of objects and few cycles, so collecting often is wasted time.
gc.set_threshold(100_000, 20, 20)


@pytest.fixture
def real_data():
    """The folder of public data files, which the project does not ship."""
    if "EPIJAX_TEST_DATA" not in os.environ:
        pytest.skip("EPIJAX_TEST_DATA is not set")
    return Path(os.environ["EPIJAX_TEST_DATA"])
