"""Rerun the paper's experiments, and write their tables and plots."""

from pathlib import Path

from experiments import budget, isolet, precision
from sources import ROOT, parser


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--experiments", nargs="+", type=int, choices=(1, 2, 3), default=[1, 2, 3])
    options.add_argument("--seeds", type=int, default=20)
    options.add_argument("--output", type=Path, default=ROOT / "runs/paper")
    options.add_argument("--systems", nargs="+", choices=isolet.SYSTEMS, default=isolet.SYSTEMS, help="in experiment 2")
    args = options.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    experiments = {
        1: lambda: precision.run(args.output, args.seeds),
        2: lambda: isolet.run(args.data_dir, args.seeds, args.systems),
        3: lambda: budget.run(args.data_dir, args.output, args.seeds),
    }
    for number in args.experiments:
        tables = experiments[number]()
        (args.output / f"experiment-{number}.md").write_text(tables + "\n", encoding="utf-8")
        print(f"\nExperiment {number}\n\n{tables}", flush=True)


if __name__ == "__main__":
    main()
