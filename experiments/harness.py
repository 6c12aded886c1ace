"""What every experiment shares: its command line, and saving its numbers and its figure."""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxstop.show.results import Table, plain

Rows = list[dict[str, Any]]


class Study(NamedTuple):
    tables: dict[str, Rows]
    figure: Figure


def panels(columns: int, rows: int = 1):
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def show(title: str, rows: Rows) -> None:
    print(f"\n{title}\n{Table.of(rows)}", flush=True)


def save(name: str, study: Study, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps(plain(study.tables), indent=1), encoding="utf-8")
    study.figure.savefig(out / f"{name}.png", dpi=110)
    for title, rows in study.tables.items():
        show(title, rows)


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="few runs: only shows that it works")
    options.add_argument("--out", type=Path, default=Path("experiments/output"))
    return options


def main(name: str, run: Callable[[bool], Study], description: str | None) -> None:
    options, start = parser(description).parse_args(), time.perf_counter()
    save(name, run(options.quick), options.out)
    print(f"\n{name} took {time.perf_counter() - start:.0f} s")
