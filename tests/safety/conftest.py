import pytest


def pytest_itemcollected(item):
    """Rendering noise takes most of these tests' time, so `make check` runs only their noiseless twins."""
    if hasattr(item, "callspec") and item.callspec.params.get("noisy"):
        item.add_marker(pytest.mark.slow)
