"""Opens the log that a command is pointed at. That is a pooled one if it is pointed at several runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning_lvo.records.reader import RunLog, find_log, logs_under
from lightning_lvo.records.remote import Mirror, for_reading, is_remote
from lightning_lvo.records.schema import SAMPLES, SUMMARY
from lightning_lvo.review.folds.matching import find_folds
from lightning_lvo.review.folds.pooling import pool_logs


def _logs_at(place: str, tell: Callable[[str], None]) -> list[tuple[RunLog, Mirror | None]]:
    """Return the latest log at ``place``, with the other folds if it is one, and the mirror that they lie in.

    The path of a log's summary names exactly that log, whatever later runs its folder holds.
    """
    is_exact = Path(place).name == SUMMARY
    place = (place.rpartition(SUMMARY)[0] or ".") if is_exact else place
    mirror = for_reading(place) if is_remote(place) else None
    folder = mirror.local if mirror else Path(place)
    latest = folder if is_exact else find_log(folder)
    others = [one for one in [folder] * (folder / SAMPLES).exists() + logs_under(folder) if one != latest]
    others = [] if is_exact else others
    logs = find_folds(latest, others, mirror.download if mirror else lambda _: None)
    unread = [one for one in others if one not in [log.folder for log in logs]]
    if unread:
        chosen, other = (mirror.url_of(one) if mirror else one for one in (latest, unread[-1]))
        chosen = f"{chosen} and its folds" if len(logs) > 1 else chosen
        advice = f"To read exactly that one, give {other}/{SUMMARY}"
        tell(f"reading {chosen}; {len(unread)} other run(s) are here too, such as {other}. {advice}")
    return [(log, mirror) for log in logs]


def open_logs(
    places: list[str], epoch: int | None, step: int | None, tell: Callable[[str], None]
) -> tuple[RunLog, dict[str, Any], Mirror | None]:
    """Return the log of the folders or URLs ``places``, the entry of its pass, and the mirror that holds a remote one.

    Args:
        epoch: The epoch of the pass, or None for the latest.
        step: The step of the pass, or None for the latest.
        tell: Shows the user a line on which logs were chosen.
    """
    found = {log.folder.resolve(): (log, mirror) for place in places for log, mirror in _logs_at(place, tell)}
    log, mirror = found[min(found)]
    if len(found) == 1:
        return log, log.entry(epoch, step), mirror
    log = pool_logs([log for log, _ in found.values()], epoch, step)
    tell(f"pooling {len(found)} runs, which hold {len(log.samples.given):,} samples together")
    return log, log.entry(), mirror if mirror and log.folder.is_relative_to(mirror.local) else None
