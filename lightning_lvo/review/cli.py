"""The ``lightning-lvo`` command parses its arguments, runs one subcommand, and prints any error as one line."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import lightning_lvo
from lightning_lvo.records.advice import quoted
from lightning_lvo.records.reader import RunLog
from lightning_lvo.records.remote import is_remote
from lightning_lvo.review.apply.command import Request, apply_fixes
from lightning_lvo.review.export import export_labels
from lightning_lvo.review.find import Inputs, find_in_files
from lightning_lvo.review.folds.opening import open_logs
from lightning_lvo.review.learning import learn
from lightning_lvo.review.outputs import claim_file
from lightning_lvo.review.overview import overview
from lightning_lvo.review.page.html import write_report
from lightning_lvo.review.tasks_file import write_tasks
from lightning_lvo.review.terminal import printable, render
from lightning_lvo.tasks import TASKS

_FILTER_OPTIONS = (
    "corrections",
    "budget",
    "threshold",
    "n_neighbors",
    "alpha",
    "metric",
    "sigma",
    "noise_rate",
    "task",
)


class _OneFile(argparse.Action):
    """Refuses a second file of corrections. By default argparse would keep only the last, and lose the others."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error("--corrections takes one file. Paste the rows of a later batch below those of the first.")
        setattr(namespace, self.dest, values)


def _count_or_share(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def _add_scan(scan: argparse.ArgumentParser) -> None:
    # The path is optional only so that it may follow --label, which takes all the words after it.
    scan.add_argument("path", type=Path, nargs="?", help="a folder of class folders or of splits, or a table")
    labels, table, samples = map(scan.add_argument_group, ("the labels", "the table", "the samples"))
    labels.add_argument(
        "--label", nargs="+", metavar="COLUMN", help="their column, or one for each tag or output (default: by name)"
    )
    labels.add_argument("--separator", metavar="MARK", help="what joins the tags in a cell (default: by the cells)")
    labels.add_argument("--annotator", metavar="COLUMN", help="who gave each line's answer (default: by name)")
    labels.add_argument("--sentence", metavar="COLUMN", help="the sentence of each line, if a line holds one word")
    table.add_argument("--id", metavar="COLUMN", help="the column of ids (default: by name, or the row number)")
    table.add_argument("--part", metavar="NAME", help="a workbook's sheet, or the one split to scan")
    table.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row names the columns"
    )
    samples.add_argument("--columns", nargs="+", metavar="COLUMN", help="the columns to use (default: all that can be)")
    samples.add_argument("--root", type=Path, metavar="DIR", help="the folder of the files that the table names")
    samples.add_argument("--encoder", metavar="MODEL", help="a model's name on the Hugging Face hub, or its folder")
    samples.add_argument("--text-encoder", metavar="MODEL", help="the same, for texts beside pictures or sounds")
    samples.add_argument("--full-precision", action="store_true", help="do not use eight-bit layers on a CPU")


def _add_review(review: argparse.ArgumentParser) -> None:
    review.add_argument("--table", type=Path, metavar="FILE", help="your table (default: the one that was scanned)")
    review.add_argument("--port", type=int, help="default: 8765, or any free one if that is taken")
    review.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    review.add_argument(
        "--allow-host", action="append", default=[], metavar="NAME", help="a further name that it is reached under"
    )
    review.add_argument("--no-browser", action="store_true", help="only print the address")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="lightning-lvo", description="Review the labels that lightning-lvo flagged.")
    parser.add_argument("--version", action="version", version=lightning_lvo.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def reading(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument(
            "dir", nargs="+", help="the log folder, or a folder above it; also as a URL. Several are pooled by id"
        )
        command.add_argument("--epoch", type=int, metavar="N", help="the pass to use (default: the latest)")
        command.add_argument(
            "--step", type=int, metavar="N", help="the pass to use, if passes were made every few steps"
        )
        return command

    def filtering(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.add_argument("-o", "--output", type=Path, default=Path("lvo"), metavar="DIR", help="default: lvo")
        command.add_argument("--task", choices=TASKS, help="the kind of label (default: by its values)")
        command.add_argument("--encoding", help="the code page of a table that is not Unicode, such as cp1251")
        command.add_argument("--unlabeled", metavar="VALUE", help="what means no label, in place of -1, NA and such")
        command.add_argument("--noise-rate", type=float, help="the share of wrong labels, if you know it")
        command.add_argument(
            "--corrections", action=_OneFile, type=Path, metavar="FILE", help="decisions from an earlier review"
        )
        return command

    _add_scan(filtering("scan", "find the wrong labels in a folder or a table, with no training"))
    _add_review(reading("review", "open the page on which you check labels; it saves every decision in the log"))
    show = reading("show", "print the epochs, the most confused classes and the worst samples")
    show.add_argument("--json", action="store_true", help="print JSON instead of tables")
    export = reading("export", "write a table with one row for each sample")
    export.add_argument("-o", "--output", type=Path, help="default: labels.csv, or tasks.json")
    export.add_argument("--top", type=int, metavar="N", help="only the N samples where one more label gains most")
    export.add_argument("--label-studio", action="store_true", help="write the flags, or the top N, as tasks in JSON")
    report = reading("report", "write the review page as one HTML file, for sharing")
    report.add_argument("-o", "--output", type=Path, default=Path("report.html"), help="default: %(default)s")
    apply = reading("apply", "write the fixed dataset: a new folder of pictures, your table, or else a label file")
    apply.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="a new folder, or a file whose ending says its format",
    )
    apply.add_argument(
        "--table", type=Path, metavar="FILE", help="your table, to write again (default: the one that was scanned)"
    )
    apply.add_argument(
        "--accept-above",
        type=float,
        metavar="P",
        help="accept the undecided suggestions that are at least this probable",
    )
    apply.add_argument(
        "--undecided",
        choices=("drop", "keep"),
        default="drop",
        help="what becomes of the flagged samples that nobody has decided on (default: %(default)s)",
    )
    for command in (show, export, report, apply):
        command.add_argument(
            "--corrections", action=_OneFile, type=Path, metavar="FILE", help="decisions, which overrule the saved ones"
        )
    for command in (export, report, apply):
        command.add_argument("--force", action="store_true", help="replace files that lightning-lvo did not write")

    find = filtering("find", "run the filter on saved embeddings and write a log")
    find.add_argument("features", type=Path, help="n x d numbers in a .npy, .npz, .pt, .csv or .parquet file")
    find.add_argument("labels", type=Path, help="one of those too; a table needs a 'label' column")
    find.add_argument("--groups", type=Path, metavar="FILE", help="a source id for each row, in .npy, .npz or .pt")
    find.add_argument("--budget", type=_count_or_share, help="run Algorithm 1 for this count or share of the labels")
    find.add_argument("--threshold", type=float, help="run Algorithm 1 down to this score")
    find.add_argument("--n-neighbors", type=int, default=15, help="default: %(default)s")
    find.add_argument("--alpha", type=float, default=0.9, help="default: %(default)s")
    find.add_argument("--metric", choices=("auto", "cosine", "euclidean"), default="auto", help="default: %(default)s")
    find.add_argument("--sigma", type=float, help="the kernel's width (default: from the data)")
    commands.add_parser("doctor", help="print the versions, and try the search and the filter on every backend")
    return parser


def _tell(message: object) -> None:
    print(f"lightning-lvo: {printable(str(message))}", file=sys.stderr)


def _open_log(args: argparse.Namespace) -> tuple[RunLog, dict[str, Any]]:
    """Return the log that the arguments name, and the summary's entry for the pass that they ask for."""
    # A remote log's download is deleted with its mirror, so the arguments keep that until the command ends.
    log, entry, args.mirror = open_logs(args.dir, args.epoch, args.step, _tell)
    return log, entry


def _find(args: argparse.Namespace) -> str:
    inputs = Inputs(args.features, args.labels, args.groups, args.encoding, args.unlabeled)
    folder = find_in_files(inputs, args.output, {name: vars(args)[name] for name in _FILTER_OPTIONS})
    log = RunLog(folder)
    return render(overview(log, log.entry()))


def _scan(args: argparse.Namespace) -> str:
    from lightning_lvo.review.scan import command, data  # They load Pillow.

    if args.path is None and len(args.label or ()) < 2:
        raise ValueError("scan needs the path of a folder or a table.")
    args.path = args.path or Path(args.label.pop())
    arguments = {name: value for name, value in vars(args).items() if name != "command"}
    log = RunLog(command.scan(data.Request(**arguments, tell=_tell)))
    page = log.folder / "report.html"
    claim_file(page, log.folder, None, force=False)
    entry = log.entry()
    write_report(log, entry, page)
    review = learn(log, entry, {})
    noun = "undecided " * bool(log.samples.settled.any()) + log.samples.task.flagged_noun
    lines = [
        f"{entry['flagged']:,} of {entry['judged']:,} {noun} are flagged. {review.count}",
        f"The findings are also in {page}, which you can share. To review them, run:",
        f"  lightning-lvo review {quoted(log.folder)}",
    ]
    return "\n".join(map(printable, lines))


def _review(args: argparse.Namespace) -> str:
    from lightning_lvo.review.server.command import ReviewServer  # It loads the web server.
    from lightning_lvo.review.server.session import Session

    if remote := next(filter(is_remote, args.dir), None):
        raise ValueError(
            f"decisions cannot be saved in {remote}. Copy it to this machine, or run `lightning-lvo report` on it."
        )
    server = ReviewServer(Session(*_open_log(args), args.table), args.host, args.port, args.allow_host)
    print("\n".join(map(printable, server.greeting())), flush=True)
    if not args.no_browser:
        server.open_browser()
    server.run()
    return printable(server.farewell())


def _show(args: argparse.Namespace) -> str:
    log, entry = _open_log(args)
    facts = overview(log, entry, args.corrections) | ({"folder": args.mirror.url_of(log.folder)} if args.mirror else {})
    return json.dumps(facts, indent=1) if args.json else render(facts)


def _export(args: argparse.Namespace) -> str:
    log, entry = _open_log(args)
    args.output = args.output or Path("tasks.json" if args.label_studio else "labels.csv")
    claim_file(args.output, log.folder, args.corrections, args.force)
    (write_tasks if args.label_studio else export_labels)(log, entry, args.output, args.corrections, args.top)
    advice = "\nFill in 'label' on each row that you check, also if it is right, and pass the file as --corrections."
    if args.corrections:
        advice += f"\nKeep all your batches in one file: paste these rows below those of {args.corrections}."
    return f"Wrote {printable(str(args.output))}" + (advice if args.top and not args.label_studio else "")


def _report(args: argparse.Namespace) -> str:
    log, entry = _open_log(args)
    claim_file(args.output, log.folder, args.corrections, args.force)
    write_report(log, entry, args.output, args.corrections)
    return f"Wrote {printable(str(args.output))}"


def _apply(args: argparse.Namespace) -> str:
    request = Request(args.output, args.corrections, args.accept_above, args.table, args.force, args.undecided)
    counts = apply_fixes(*_open_log(args), request)
    return f"Wrote {printable(str(args.output))}: {counts}"


def _doctor(args: argparse.Namespace) -> str:
    from lightning_lvo.review.doctor import examine  # It loads torch.

    is_well = True
    for line, is_good in examine():
        print(printable(line), flush=True)
        is_well &= is_good
    if not is_well:
        raise ValueError("a backend failed. Pass one that is ok as `backend=`, and report the lines above.")
    return "Every backend that is present works."


_COMMANDS = {
    "doctor": _doctor,
    "scan": _scan,
    "find": _find,
    "review": _review,
    "show": _show,
    "export": _export,
    "report": _report,
    "apply": _apply,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A class name may not exist in the terminal's encoding.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            tell_once = cache(_tell)  # A file that is opened twice gives its warnings twice.
            warnings.showwarning = lambda message, *_, **__: tell_once(f"warning: {message}")
            print(_COMMANDS[args.command](args))
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        if args.command != "scan":
            raise
        _tell("stopped. Run the same command to go on.")
        return 130
    except (ValueError, MemoryError, ImportError) as error:
        _tell(f"error: {str(error) or 'there is not enough memory for these files.'}")
        return 1
    except OSError as error:
        path = (
            error.filename or vars(args).get("output")
            if args.command in ("apply", "review")
            else vars(args).get("output") or " ".join(vars(args).get("dir", ()))
        )
        _tell(f"error: cannot use {path}: {error.strerror}. Check the path and its permissions.")
        return 1
    return 0
