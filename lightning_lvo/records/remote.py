"""Logs in object storage. A run writes to a local folder, whose changes are uploaded; a command reads a download."""

import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from lightning_lvo.common.files import RecordError
from lightning_lvo.exceptions import warn
from lightning_lvo.records.schema import SAMPLES, SUMMARY, WINDOWS

# The seconds to wait before each further attempt.
_PAUSES = (0.5, 2.0)
# A stream's log has several small files for each window, and each costs a round trip.
_DOWNLOADS_AT_ONCE = 16
# From a project's folder, a log lies at most at lightning_logs/version_0/lvo/run_2.
SEARCH_DEPTH = 4


def is_remote(place: object) -> bool:
    """Return whether ``place`` is a URL, which fsspec must reach."""
    return "://" in str(place)


def _retried(work: Callable[[], Any]) -> Any:
    for pause in _PAUSES:
        try:
            return work()
        except Exception:  # Each storage library has errors of its own.
            time.sleep(pause)
    return work()


def _remove_unless(is_needed: threading.Event, folder: str) -> None:
    if not is_needed.is_set():
        shutil.rmtree(folder, ignore_errors=True)


class Mirror:
    """A ``local`` folder that stands for the one at ``url``. It goes with this object, unless an upload is due."""

    def __init__(self, url: str) -> None:
        from fsspec.core import url_to_fs

        try:
            self.storage, self.root = url_to_fs(url)
        except (ImportError, ValueError) as error:
            raise RecordError(f"Cannot reach {url}: {error}. Install fsspec's package for it, such as s3fs.") from None
        self.url = url.rstrip("/")
        self.root = self.root.rstrip("/")
        temporary = tempfile.mkdtemp(prefix="lightning-lvo-")
        self._is_ahead = threading.Event()  # It is set while the remote folder lacks some local files.
        weakref.finalize(self, _remove_unless, self._is_ahead, temporary)
        self.local = Path(temporary, PurePosixPath(self.root).name or "log")
        self.local.mkdir()
        self._uploaded: dict[Path, tuple[int, int]] = {}

    def url_of(self, folder: Path) -> str:
        """Return the URL of a ``folder`` inside ``local``."""
        return "/".join([self.url, *folder.relative_to(self.local).parts])

    def _files(self, folder: str, depth: int | None) -> list[str]:
        """Return the names, from the root, of the remote files in ``folder`` and up to ``depth`` levels below it."""
        self.storage.invalidate_cache()
        found = self.storage.find(f"{self.root}/{folder}".rstrip("/"), maxdepth=depth)
        names = (str(name).lstrip("/").removeprefix(self.root.lstrip("/")).lstrip("/") for name in found)
        return [name for name in names if name and ".." not in PurePosixPath(name).parts]

    def _download(self, name: str) -> None:
        path = self.local / name
        path.parent.mkdir(parents=True, exist_ok=True)
        self.storage.get_file(f"{self.root}/{name}", str(path))
        self._uploaded[path] = _version(path)

    def list_logs(self) -> None:
        """Download each log's summary, the oldest first, so that the folders look as they do there."""
        files = _retried(partial(self._files, "", SEARCH_DEPTH + 1))
        names = [name for name in files if PurePosixPath(name).name == SUMMARY]
        streams = {PurePosixPath(name).with_name(WINDOWS) for name in names}
        names = [name for name in names if PurePosixPath(name).parent.parent not in streams]  # A window is no log.
        for name in sorted(names, key=lambda name: self.storage.modified(f"{self.root}/{name}")):
            self._download(name)
            (samples := (self.local / name).with_name(SAMPLES)).touch()
            self._uploaded[samples] = _version(samples)
            time.sleep(0.01)  # File times are coarse.

    def download(self, folder: Path) -> None:
        """Download the whole log of a local ``folder``. Its summary came earlier, so every file it lists is there."""
        prefix = "/".join(folder.relative_to(self.local).parts)
        names = _retried(lambda: self._files(prefix, None))
        firsts = {name: (self.local / name).relative_to(folder).parts[0] for name in names}
        own = [name for name, first in firsts.items() if first != SUMMARY and not first.startswith("run_")]
        with ThreadPoolExecutor(_DOWNLOADS_AT_ONCE) as pool:
            list(pool.map(lambda name: _retried(partial(self._download, name)), own))

    def forget_downloads(self) -> None:
        """Remove the downloaded files that are unchanged, so that what stays after a failed upload is one run's log."""
        for path, version in list(self._uploaded.items()):
            if path.exists() and _version(path) == version:
                path.unlink()
                del self._uploaded[path]

    def upload(self) -> None:
        """Upload the files that have changed, each summary after its files. What fails goes with the next upload."""
        files = filter(Path.is_file, self.local.rglob("*"))
        changed = [path for path in files if self._uploaded.get(path) != _version(path)]
        self._is_ahead.set()
        try:
            for path in sorted(changed, key=lambda path: (path.name == SUMMARY, -len(path.parts))):
                _retried(partial(self._upload, path))
        except Exception as error:
            log = min(self.local.rglob(SUMMARY), key=lambda path: len(path.parts)).parent
            warn(
                f"Could not upload the log to {self.url_of(log)}: {error!r}. It stays in {log} until a later upload "
                "succeeds. If none does, copy its files from there, since that folder is a temporary one."
            )
        else:
            self._is_ahead.clear()

    def _upload(self, path: Path) -> None:
        target = f"{self.root}/{path.relative_to(self.local).as_posix()}"
        if not getattr(self.storage, "async_impl", False):  # Object stores have no folders.
            self.storage.makedirs(target.rpartition("/")[0], exist_ok=True)
        self.storage.put_file(str(path), target)
        self._uploaded[path] = _version(path)


def _version(path: Path) -> tuple[int, int]:
    """Return what identifies a file's content. Files are replaced whole, which changes their inode or their time."""
    status = path.stat()
    return status.st_ino, status.st_mtime_ns


def for_writing(url: str) -> Mirror:
    """Return a mirror that shows which folders at ``url`` are taken. If it cannot be listed, use a new folder."""
    mirror = Mirror(url)
    try:
        mirror.list_logs()
    except Exception as error:
        mirror = Mirror(f"{mirror.url}/run_{uuid.uuid4().hex[:8]}")
        warn(f"Could not list {url}, so the log goes to {mirror.url}: {error!r}")
    return mirror


def for_reading(url: str) -> Mirror:
    """Return a mirror that holds the summaries of the logs at ``url``."""
    mirror = Mirror(url)
    try:
        mirror.list_logs()
    except Exception as error:
        raise RecordError(f"Cannot read {url}: {error!r}. Check the URL and your credentials.") from None
    if not any(mirror.local.iterdir()):
        raise RecordError(f"There is no run log in or below {url}. Give the callback's dirpath.")
    return mirror
