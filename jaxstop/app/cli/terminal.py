"""What the commands print and save. Results go to standard output, all else to standard error."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxstop.app.files.designs import DesignFile
from jaxstop.app.files.saved_designs import design_text
from jaxstop.base.checks import InputError
from jaxstop.base.storage import write_results
from jaxstop.core.design import Design
from jaxstop.show.results import Result
from jaxstop.show.wording import for_console, printable

_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")


def tell(message: str) -> None:
    print(for_console(printable(message), sys.stderr), file=sys.stderr)


def write(files: Mapping[Path, bytes]) -> None:
    for path, copy in write_results(files).items():
        tell(f"{path} held something else, which is kept in {copy}")


class Output(NamedTuple):
    """Where one call's result goes, and in what form."""

    command_line: str | None
    out: Path | None
    save: Path | None
    json: bool | None
    details: bool | None
    inputs: list[Path]
    """The files that the call reads, which it never writes over."""

    def load(self, path: Path) -> Design:
        """The design in a file. Its trial's table becomes one of the inputs."""
        design = (file := DesignFile(path)).build()
        self.inputs.extend(file.inputs)
        return design

    def _no_input(self, path: Path) -> Path:
        if path.exists() and any(own.exists() and path.samefile(own) for own in self.inputs):
            raise InputError(f"{path} is an input, and is never overwritten: give another --out")
        return path

    def prepare(self, *names: str) -> None:
        """Make way for ``--save`` and for these files in ``--out``, before long work."""
        if self.save and self.save.is_dir():
            raise InputError(f"--save takes a file, but {self.save} is a folder")
        in_out = [self.out / name for name in names] if self.out else []
        for path in filter(None, [self.save, *in_out]):
            folder = self._no_input(path).parent
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"cannot use {folder} as a folder: {error.strerror}") from None

    def table_path(self, name: str) -> Path:
        """``--out`` if it names a table, and otherwise the file ``name`` in that folder."""
        out = self.out or Path()
        return self._no_input(out if out.suffix.lower() in _TABLES else out / name)

    def show(self, result: Result) -> None:
        style = {"warnings": False, "details": True} if self.details else {"warnings": False}
        print(result.to_json() if self.json else result.to_text(**style), flush=True)
        for warning in result.warnings:
            tell(f"Warning: {warning}")

    def save_and_show(
        self, result: Result, name: str, files: Mapping[str, Any], *panels: str
    ) -> None:
        """Save the JSON and the plot under ``name``, and ``files``: bytes, or records as CSV."""
        if out := self.out:
            from jaxstop.app.files.writing import records_bytes
            from jaxstop.show.canvas import as_png

            contents = {out / f"{name}.json": result.to_json().encode()}
            contents[out / f"{name}.png"] = as_png(result.plot(*panels))
            for file, given in files.items():
                is_ready = isinstance(given, bytes)
                contents[out / file] = given if is_ready else records_bytes(out / file, given)
            write(contents)
            tell(f"Saved in {out}")
        self.show(result)

    def save_design(self, design: Design, name: str) -> None:
        """Write it to ``--save``, and as ``name`` into ``--out``."""
        for file in filter(None, [self.save, self.out and self.out / name]):
            write({file: design_text(design, file.parent).encode()})
