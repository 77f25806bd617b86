import shutil
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def config(tmp_path):
    """A copy of own.toml and the code that it names."""
    shutil.copy(HERE / "own_code.py", tmp_path)
    return Path(shutil.copy(HERE / "own.toml", tmp_path))
