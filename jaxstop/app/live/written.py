"""What a command says once it has written units with their arms."""

import dataclasses
from pathlib import Path
from typing import Any

from jaxstop.show.notice import Notice, notice
from jaxstop.show.results import Result, Table


@notice()
def earlier_arms_kept(path: Path, copy: Path) -> str:
    return f"{path} held other units or arms. They are kept in {copy}."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Written(Result):
    file: Path
    contents: str
    """The file's units, in a few words."""
    by_arm: list[dict[str, Any]]
    facts: dict[str, Any]
    """The command's own keys in the JSON."""
    notices: list[Notice]
    repeated: bool
    kept_as: Path | None
    remarks: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        kept = [earlier_arms_kept(self.file, self.kept_as)] if self.kept_as else []
        return (*self.notices, *kept)

    def to_dict(self) -> dict[str, Any]:
        return {
            "file": str(self.file),
            "units": sum(arm["units"] for arm in self.by_arm),
            **self.facts,
            "repeated": self.repeated,
            "kept_as": self.kept_as and str(self.kept_as),
            "arms": self.by_arm,
            "warnings": self.warnings,
        }

    def _blocks(self) -> list[str | Table]:
        done = f"Wrote {self.contents} to {self.file}"
        if self.repeated:
            done = f"{self.file} holds {self.contents} already, and is left as it is."
        return [done, *self.remarks, Table.of(self.by_arm)]
