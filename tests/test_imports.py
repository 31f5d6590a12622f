"""Imports run one way, as each package's docstring says."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import lightning_lvo

ROOT = Path(lightning_lvo.__file__).parent
FORBIDDEN = {
    "common": ("tasks", "records", "encoders", "filtering", "training", "review", "torch"),
    "tasks": ("records", "encoders", "filtering", "training", "review", "torch"),
    "records": ("filtering", "training", "review", "torch"),
    "encoders": ("filtering", "training", "review", "lightning", "pytorch_lightning"),
    "filtering": ("training", "records", "review", "lightning", "pytorch_lightning"),
    "training": ("review",),
    "review": ("training", "filtering"),
}
EXCEPTIONS = {
    ("records/tables/arrays.py", "torch"),
    ("filtering/api.py", "records"),
    ("review/single_pass.py", "filtering"),
    ("review/scan/command.py", "filtering"),
    ("review/doctor.py", "filtering"),
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (f"{prefix}{alias.name}.".removeprefix("lightning_lvo.") for alias in node.names)


@pytest.mark.parametrize("package", FORBIDDEN)
def test_a_package_imports_only_what_it_may(package):
    files = sorted((ROOT / package).rglob("*.py"))
    breaches = {
        (path.relative_to(ROOT).as_posix(), other)
        for path in files
        for name in imported(path)
        for other in FORBIDDEN[package]
        if name.startswith(f"{other}.")
    }
    assert files
    assert breaches <= EXCEPTIONS


def test_the_command_line_starts_without_torch():
    subprocess.run(
        [sys.executable, "-c", "import sys, lightning_lvo.review.cli; assert 'torch' not in sys.modules"], check=True
    )


def test_every_warning_is_an_lvo_warning():
    assert [path.name for path in ROOT.rglob("*.py") if "warnings.warn(" in path.read_text(encoding="utf-8")] == [
        "exceptions.py"
    ]
    with pytest.warns(lightning_lvo.LVOWarning, match="unlabeled"):
        lightning_lvo.find_noisy_labels([[0.0], [1.0], [2.0]], [1, -1, 1])
