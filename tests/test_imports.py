"""Imports run one way, as each package's docstring says."""

import ast
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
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
    ("filtering/calibration/learning.py", "records"),
    ("review/learning.py", "filtering"),
    ("review/single_pass.py", "filtering"),
    ("review/scan/models.py", "filtering"),
    ("review/scan/splits.py", "filtering"),
    ("review/doctor.py", "filtering"),
    ("review/scan/objects.py", "filtering"),
}


def imported(path, own_only=False):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, (ast.Import, ast.ImportFrom)):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [f"{prefix}{alias.name}." for alias in node.names]
            own = [name for name in names if name.startswith("lightning_lvo.")]
            yield from (name.removeprefix("lightning_lvo.") for name in (own if own_only else names))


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


def module_graph(root):
    """Each module, with those of the package that it imports anywhere: also in a function, or only for its types."""
    paths = {path.relative_to(root).with_suffix("").parts: path for path in root.rglob("*.py")}
    modules = {parts[:-1] if parts[-1] == "__init__" else parts: path for parts, path in paths.items()}
    graph = {}
    for module, path in modules.items():
        names = [tuple(name.rstrip(".").split(".")) for name in imported(path, own_only=True)]
        graph[module] = {name if name in modules else name[:-1] for name in names} - {module, ()}
    return graph


def sibling_graph(modules):
    """Each package, with the packages beside it that any of its modules imports."""
    packages = {module[:-1] for module in modules}
    graph = defaultdict(set)
    for module, others in modules.items():
        for other in others:
            depth = 1 + sum(module[:end] == other[:end] for end in range(1, len(module) + 1))
            if min(len(module), len(other)) >= depth and {module[:depth], other[:depth]} <= packages:
                graph[module[:depth]].add(other[:depth])
    return graph


def cycle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return [".".join(name) for name in error.args[1]]
    return []


def test_no_modules_and_no_packages_import_each_other():
    modules = module_graph(ROOT)
    assert cycle_in(modules) == []
    assert cycle_in(sibling_graph(modules)) == []


def test_a_cycle_is_seen_through_a_late_import_and_between_packages(tmp_path):
    for name, code in {
        "a/one": "from lightning_lvo.b.one import x",
        "a/two": "",
        "b/one": "",
        "b/two": "import lightning_lvo.a.two",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.py").write_text(code)
    assert cycle_in(module_graph(tmp_path)) == []
    assert set(cycle_in(sibling_graph(module_graph(tmp_path)))) == {"a", "b"}
    (tmp_path / "b/one.py").write_text("def late():\n    from lightning_lvo.a import one")
    assert set(cycle_in(module_graph(tmp_path))) == {"a.one", "b.one"}


def test_no_folder_has_more_than_14_python_files():
    counts = Counter(path.parent for path in ROOT.rglob("*.py"))
    assert [folder for folder, count in counts.items() if count > 14] == []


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
