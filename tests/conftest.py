"""What holds for every test."""

import warnings

import pytest


@pytest.fixture(autouse=True)
def no_blame_for_garbage():
    """A socket left by an earlier test is collected at any time, even while warnings are errors."""
    warnings.simplefilter("ignore", ResourceWarning)
