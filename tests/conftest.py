import os
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run in several processes already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def data():
    """The folder of real inputs, which lies beside the checkout and is not part of it."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real inputs in ../shared/data are absent")
    return folder
