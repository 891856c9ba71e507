import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")

import epijax  # noqa: F401  # before any test computes, so that its process-wide settings apply


@pytest.fixture
def real_data():
    """The folder of public data files, which the project does not ship."""
    if "EPIJAX_TEST_DATA" not in os.environ:
        pytest.skip("EPIJAX_TEST_DATA is not set")
    return Path(os.environ["EPIJAX_TEST_DATA"])
