"""What the benchmark scripts share: arguments, and tables for the docs."""

import argparse
import platform
import re
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from svyeff import SvyeffWarning

DOCS = Path(__file__).resolve().parents[1] / "docs"


def arguments(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--splits", type=int, default=11, help="for the paper's DML estimator")
    parser.add_argument("--write", action="store_true", help="update the tables in docs/")
    parsed = parser.parse_args()
    if unknown := set(parsed.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    parsed.parts = parsed.parts or list(parts)
    warnings.simplefilter("ignore", SvyeffWarning)
    return parsed


def _quietly(work: Callable[[int], Any], seeds: range) -> list[Any]:
    with warnings.catch_warnings(action="ignore"):
        return [work(seed) for seed in seeds]


def each_draw(work: Callable[[int], Any], given: argparse.Namespace) -> list[Any]:
    """What it gives for each seed."""
    seeds = (range(start, min(start + 25, given.draws)) for start in range(0, given.draws, 25))
    return sum(Parallel(given.jobs)(delayed(_quietly)(work, each) for each in seeds), [])


def with_error(row: pd.Series, column: str, digits: int = 2) -> str:
    """A measure and its Monte Carlo error."""
    return f"{row[column]:.{digits}f} ({row[f'{column}_mcse']:.{digits}f})"


def mse_and_coverage(row: pd.Series) -> str:
    return f"{with_error(row, 'mse_ratio')}, {row['coverage']:.3f}"


def publish(name: str, rows: list[dict[str, str]], write: bool) -> None:
    """Print a Markdown table, and put it between the docs' markers for `name`."""
    columns = list(dict.fromkeys(column for row in rows for column in row))
    cells = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    publish_text(name, "\n".join(f"| {' | '.join(line)} |" for line in cells), write)


def publish_text(name: str, text: str, write: bool) -> None:
    print(f"\n{name}\n\n{text}", flush=True)
    marked = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md") if write else ():
        if marked.search(old := page.read_text()):
            page.write_text(marked.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", old))


def software(*packages: str) -> str:
    named = (f"{package} {version(package)}" for package in packages)
    return ", ".join([f"Python {platform.python_version()}", *named])
