"""What the commands print and save. Results go to standard output, all else to standard error."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxstop.base.checks import InputError
from jaxstop.base.storage import write_results
from jaxstop.show.results import Result
from jaxstop.show.wording import for_console, printable


def tell(message: str) -> None:
    print(for_console(printable(message), sys.stderr), file=sys.stderr)


def prepare_folder(out: Path | None, names: Sequence[str], inputs: Sequence[Path | None]) -> None:
    """Fail before long work, not after it, and never write over an input."""
    if out is None:
        return
    for path in filter(Path.exists, (out / name for name in names)):
        if any(given and given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"{path} is an input, and is never overwritten: give another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {out} as a folder: {error.strerror}") from None


def write(files: Mapping[Path, bytes]) -> None:
    for path, copy in write_results(files).items():
        tell(f"{path} held something else, which is kept in {copy}")


class Output(NamedTuple):
    """Where one call's result goes, and in what form."""

    command_line: str | None
    out: Path | None
    json: bool | None
    details: bool | None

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

    def design_files(self, name: str, save: Path | None, inputs: Sequence[Any]) -> list[Path]:
        """Where a design that the call makes is to go: to ``--save``, and into ``--out``."""
        if save and save.is_dir():
            raise InputError(f"--save takes a file, such as {save / name}, not a folder")
        files = [file for file in (save, self.out and self.out / name) if file]
        for file in files:
            prepare_folder(file.parent, [file.name], inputs)
        return files
