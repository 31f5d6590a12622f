"""Imports run one way, as each package's docstring says."""

import ast
from pathlib import Path

import pytest

import lightning_lvo

ROOT = Path(lightning_lvo.__file__).parent
FORBIDDEN = {
    "filtering": ("training", "records", "review", "lightning", "pytorch_lightning"),
    "filtering/search": ("filtering.lgc", "filtering.noise", "filtering.pipeline"),
    "filtering/lgc": ("filtering.noise", "filtering.pipeline"),
    "filtering/noise": ("filtering.pipeline",),
    "training": ("review",),
    "training/data": ("training.decisions", "training.callback"),
    "training/embedding": ("training.decisions", "training.callback"),
    "training/decisions": ("training.embedding", "training.callback"),
    "records": ("filtering", "training", "review", "torch"),
    "review": ("training", "filtering"),
}
EXCEPTIONS = {("review/find.py", "filtering"), ("review/doctor.py", "filtering")}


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
