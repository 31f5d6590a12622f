"""Install the package outside the checkout, from a wheel and from a git URL, and run the README's snippet on each."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def check(source: str, folder: Path) -> None:
    """Install ``source`` into ``folder``; the dependencies come from the running environment."""
    target = folder / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, source], check=True)
    snippet = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[0]
    proof = f"import lightning_lvo; assert lightning_lvo.__file__.startswith({str(target)!r}), lightning_lvo.__file__\n"
    for command in ([sys.executable, "-c", proof + snippet], [target / "bin/lightning-lvo", "report", "."]):
        subprocess.run(command, check=True, cwd=folder, env={**os.environ, "PYTHONPATH": str(target)})
    for path in (target / "lightning_lvo/py.typed", folder / "report.html"):
        if not path.exists():
            raise SystemExit(f"{path.name} is missing after installing {source}")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", scratch, ROOT], check=True)
        check(str(next(Path(scratch).glob("*.whl"))), Path(scratch, "wheel"))
        if (ROOT / ".git").exists():
            check(f"git+{ROOT.as_uri()}", Path(scratch, "git"))


if __name__ == "__main__":
    main()
