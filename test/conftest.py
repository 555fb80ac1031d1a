"""What every test shares: the real data, and property tests that repeat exactly."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# No deadline and no speed check: the first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings that MBGA_DATA names."""
    folder = os.environ.get("MBGA_DATA")
    if not folder:
        pytest.skip("MBGA_DATA is unset, so there is no real data to test on")
    if not Path(folder).is_dir():
        pytest.fail(f"MBGA_DATA names {folder}, which is not a folder")
    return Path(folder).resolve()
