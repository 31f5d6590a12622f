"""How results get back from spawned ranks to the process that started them."""

import os
import pickle
import tempfile
import uuid
import weakref
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

from lightning_lvo.common.files import replacing


class SpawnResultFile:
    """A private folder in which a spawned rank leaves its results. Lightning brings back no state of a callback."""

    def __init__(self, address: tuple[int, str] | None = None) -> None:
        own = (os.getpid(), os.path.join(tempfile.gettempdir(), f"lightning-lvo-{uuid.uuid4().hex}"))
        self.owner, folder = address or own
        self.folder = Path(folder)
        weakref.finalize(self, _remove, self.folder, self.owner)

    def address(self) -> tuple[int, str] | None:
        """Return what a process that is being spawned needs to send here. Any other copy gets None."""
        return None if get_spawning_popen() is None else (self.owner, str(self.folder))

    def send(self, results: dict[str, Any]) -> None:
        """Leave ``results``, if this is a process that the owner started."""
        if os.getpid() != self.owner:
            self.folder.mkdir(mode=0o700, exist_ok=True)
            with replacing(self.folder / "results") as file:
                pickle.dump(results, file)

    def receive(self) -> dict[str, Any] | None:
        """Return what a spawned rank has left, and remove it. Return None if there is nothing."""
        if os.getpid() != self.owner or not (self.folder / "results").exists():
            return None
        results: dict[str, Any] = pickle.loads((self.folder / "results").read_bytes())
        _remove(self.folder, self.owner)
        return results


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner and folder.exists():
        (folder / "results").unlink(missing_ok=True)
        folder.rmdir()
