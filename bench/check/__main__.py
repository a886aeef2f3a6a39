"""The guard's command line."""

from pathlib import Path

import click

from bench import report
from bench.check import comparison
from bench.check.base import ROOT, built, resolve


@click.command()
@click.argument("base", default="HEAD")
@click.option(
    "--threshold",
    type=click.FloatRange(0, min_open=True),
    default=comparison.THRESHOLD,
    show_default=True,
    help="The slowdown that fails, as a share.",
)
@report.json_option(ROOT / "build" / "bench-check.json")
def main(base: str, threshold: float, path: Path) -> None:
    """Time the working tree, as it is built, against the commit BASE, and fail if it is slower."""
    commit = resolve(base)
    tree = built(commit)
    report.print_machine()
    records = comparison.compare(tree, ROOT, threshold)
    report.write_json(path, base=commit, threshold=threshold, results=records)
    if slower := [record["case"] for record in records if record["slower"]]:
        raise click.ClickException(
            f"more than {threshold:.0%} slower than {commit[:10]}: {'; '.join(slower)}"
        )
    print(f"Nothing is more than {threshold:.0%} slower than {commit[:10]}.")


if __name__ == "__main__":
    main()
