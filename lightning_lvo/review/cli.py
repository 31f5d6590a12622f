"""The ``lightning-lvo`` command: arguments in, one of four commands run, errors as one line."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import lightning_lvo
from lightning_lvo.records.files import RecordError
from lightning_lvo.records.reader import RunLog, find_log, logs_under
from lightning_lvo.review.export import export_labels
from lightning_lvo.review.find import find_in_files
from lightning_lvo.review.html import write_report
from lightning_lvo.review.overview import overview
from lightning_lvo.review.terminal import printable, render


def _count_or_share(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lightning-lvo", description="Review the labels that lightning-lvo flagged.")
    parser.add_argument("--version", action="version", version=lightning_lvo.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def reading(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("dir", type=Path, help="the log folder, or a folder above it")
        command.add_argument("--epoch", type=int, metavar="N", help="the pass to use (default: the latest)")
        return command

    show = reading("show", "print the epochs, the most confused classes and the worst samples")
    show.add_argument("--json", action="store_true", help="print JSON instead of tables")
    export = reading("export", "write a CSV with one row for each sample")
    export.add_argument("-o", "--output", type=Path, default=Path("labels.csv"), help="default: %(default)s")
    export.add_argument(
        "--corrections", type=Path, metavar="CSV", help="apply a corrections file to the cleaned labels"
    )
    report = reading("report", "write one HTML page to look at the flagged samples and decide on them")
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: %(default)s")

    find = commands.add_parser("find", help="run the filter on saved embeddings and write a log")
    find.add_argument("features", type=Path, help="an n x d .npy file")
    find.add_argument("labels", type=Path, help="a .npy file, or a CSV with a 'label' column")
    find.add_argument("-o", "--output", type=Path, default=Path("lvo"), metavar="DIR", help="default: %(default)s")
    find.add_argument("--budget", type=_count_or_share, help="run Algorithm 1 for this count or share of the labels")
    find.add_argument("--threshold", type=float, help="run Algorithm 1 down to this score")
    find.add_argument("--n-neighbors", type=int, default=15, help="default: %(default)s")
    find.add_argument("--alpha", type=float, default=0.9, help="default: %(default)s")
    find.add_argument("--metric", choices=("auto", "cosine", "euclidean"), default="auto", help="default: %(default)s")
    find.add_argument("--sigma", type=float, help="the kernel's width (default: from the data)")
    find.add_argument("--noise-rate", type=float, help="the share of wrong labels, if you know it")
    return parser


def _tell(message: object) -> None:
    print(f"lightning-lvo: {printable(str(message))}", file=sys.stderr)


def _require_free(output: Path, log: RunLog, corrections: Path | None) -> None:
    """Refuse an output path that would replace part of the log, or the user's corrections."""
    target = output.resolve()
    is_log_file = target.parent == log.folder.resolve() and target.name.startswith(
        ("epoch_", "summary.", "samples.", "previews.")
    )
    if is_log_file or (corrections is not None and target == corrections.resolve()):
        raise RecordError(f"Writing {output} would replace one of the inputs. Choose another name with -o.")
    if output.is_dir():
        raise RecordError(f"{output} is a folder. Give -o a file name.")
    output.parent.mkdir(parents=True, exist_ok=True)


def _run(args: argparse.Namespace) -> None:
    if args.command == "find":
        options = {
            name: vars(args)[name]
            for name in ("budget", "threshold", "n_neighbors", "alpha", "metric", "sigma", "noise_rate")
        }
        print(render(overview(RunLog(find_in_files(args.features, args.labels, args.output, options)), None)))
        return
    log = RunLog(find_log(args.dir))
    others = [folder for folder in logs_under(args.dir) if folder != log.folder]
    if others:
        _tell(f"reading {log.folder}; {len(others)} other run(s) are here too, such as {others[-1]}")
    if args.command == "show":
        facts = overview(log, args.epoch)
        print(json.dumps(facts, indent=1) if args.json else render(facts))
        return
    _require_free(args.output, log, getattr(args, "corrections", None))
    if args.command == "export":
        export_labels(log, args.epoch, args.output, args.corrections)
    else:
        write_report(log, args.epoch, args.output)
    print(f"Wrote {printable(str(args.output))}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A class name may not exist in the terminal's encoding.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            _run(args)
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, MemoryError) as error:
        _tell(f"error: {error}")
        return 1
    except OSError as error:
        path = args.dir if args.command == "show" else args.output
        _tell(f"error: cannot use {path}: {error.strerror}. Check the path and its permissions.")
        return 1
    return 0
