import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def public_data():
    """The folder of public recordings. Tests that ask for it skip without it."""
    folder = os.environ.get("SHIFT_EDGE_DATA")
    if not folder:
        pytest.skip("set SHIFT_EDGE_DATA to the folder of public recordings")
    assert Path(folder).is_dir(), f"SHIFT_EDGE_DATA names {folder}, which is not a folder"
    return Path(folder).resolve()
