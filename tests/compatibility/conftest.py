import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _stored_files(request, tmp_path):
    """test_format_N.py works in a copy of the folder format_N."""
    folder = Path(__file__).with_name(request.path.stem.removeprefix("test_"))
    if folder.is_dir():
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
