"""Options that several commands share, and reading the values of the compound ones."""

import csv
import functools
import inspect
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxstop.base.checks import InputError


def _reading(help: str, metavar: str | None = None) -> Any:
    return Option(help=help, metavar=metavar, rich_help_panel="Reading the log", show_default=False)


DesignPath = Annotated[Path, Argument(metavar="DESIGN", help="A design file (TOML).")]
Runs = Annotated[int, Option(help="How many runs to simulate.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Backend = Annotated[Any, Option(help="auto, kernel or xla.", parser=str, metavar="NAME")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Save tables and plots in this folder.")]
Level = Annotated[float, Option(help="The intervals' level.")]
LowerIsBetter = Annotated[bool, Option("--lower-is-better", help="The smallest reward is best.")]

Batch = Annotated[str | None, _reading("The column of batch labels; 'batch' by default.")]
BatchSize = Annotated[int | None, _reading("Cut the rows into batches of this size instead.")]
Period = Annotated[str | None, _reading("Group times by hour, day, week or month.")]
BatchOrder = Annotated[str | None, _reading("The batches' labels, first to last, as A,B,C.")]
Count = Annotated[
    str | None, _reading("For totals: the units in each row. The reward is their successes.", "COL")
]
Sd = Annotated[str | None, _reading("With --count: the reward is a mean, with this sd.", "COL")]
Variance = Annotated[str | None, _reading("The same, with this variance.", "COL")]
Cumulative = Annotated[bool | None, _reading("Whether rows hold the totals so far.")]
Cap = Annotated[str | None, _reading("Larger rewards count as this: 500, or p99.9.", "VALUE")]
FillContexts = Annotated[bool, _reading("Keep rows with an empty context, and mark them.")]
MissingAs = Annotated[float | None, _reading("What an empty reward means, such as 0.")]
MissingCode = Annotated[list[float] | None, _reading("A number that stands for a blank, as -99.")]
AsIs = Annotated[list[str] | None, _reading("A doubted column that is as it stands.", "COL")]
Unit = Annotated[str | None, _reading("Rows with one value here are one person.", "COL")]
Probability = Annotated[str | None, _reading("The chance that each row had of its arm.", "COL")]
Arm = Annotated[str, _reading("The column of arms; 'arm' by default.")]
Reward = Annotated[str, _reading("The column of rewards; 'reward' by default.")]
Context = Annotated[list[str] | None, _reading("The columns of contexts, as A,B.")]
Arms = Annotated[str | None, _reading("Every arm's label, as A,B, if some have no rows yet.")]
Levels = Annotated[list[str] | None, _reading("A category's levels, as COLUMN=a,b,c.")]
Standardise = Annotated[bool, _reading("Centre and scale numeric contexts as in the first batch.")]
DropMissing = Annotated[bool, _reading("Drop and count rows with a missing value.")]
DateOrder = Annotated[str | None, _reading("dmy, mdy or ymd.")]
Decimal = Annotated[str | None, _reading("The decimal mark: . or ,")]
Encoding = Annotated[str | None, _reading("The text's encoding, such as cp1250.")]
SheetName = Annotated[str | None, _reading("The workbook's sheet.")]


def split(text: str) -> list[str]:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    return [
        name.strip()
        for row in csv.reader(text.splitlines(), skipinitialspace=True)
        for name in row
        if name.strip()
    ]


def arms(known: Collection[str], texts: list[str] | None) -> list[str]:
    """A text is one arm's label, commas and all, or else a list of them."""
    return [arm for text in texts or () for arm in ([text] if text in known else split(text))]


def pairs(option: str, texts: list[str] | None, example: str) -> dict[str, str]:
    parsed = {}
    for text in texts or ():
        key, sign, value = (part.strip() for part in text.partition("="))
        if not (key and sign and value):
            raise InputError(f"{option} takes a form like {example}, got {text!r}")
        if key in parsed:
            raise InputError(f"{option} names {key!r} twice")
        parsed[key] = value
    return parsed


def numbers(option: str, text: str | None, example: str) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(word) for word in split(text)]
    except ValueError:
        raise InputError(f"{option} takes plain numbers, such as {example}, got {text!r}") from None


def values(text: str) -> list[Any]:
    """A list as a design file would spell it, without its brackets. Words need no quotes."""
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except tomllib.TOMLDecodeError:
        pass
    parsed: list[Any] = []
    for word in split(text):
        try:
            parsed.append(int(word) if word.isdigit() else float(word))
        except ValueError:
            parsed.append(word)
    return parsed


def _reading_options(
    batch: Batch = None,
    batch_size: BatchSize = None,
    period: Period = None,
    batch_order: BatchOrder = None,
    arm: Arm = "arm",
    reward: Reward = "reward",
    count: Count = None,
    sd: Sd = None,
    variance: Variance = None,
    cumulative: Cumulative = None,
    cap: Cap = None,
    unit: Unit = None,
    probability: Probability = None,
    context: Context = None,
    arms: Arms = None,
    levels: Levels = None,
    standardise: Standardise = False,
    fill_contexts: FillContexts = False,
    missing_as: MissingAs = None,
    missing_code: MissingCode = None,
    drop_missing: DropMissing = False,
    as_is: AsIs = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: SheetName = None,
) -> dict[str, Any]:
    """``read_log``'s arguments, from a command's."""
    given = dict(locals())
    declared = pairs("--levels", levels, "region=north,south")
    return given | {
        "arms": None if arms is None else split(arms),
        "batch_order": None if batch_order is None else split(batch_order),
        "context": [name for text in context or () for name in split(text)],
        "missing_code": missing_code or (),
        "as_is": as_is or (),
        "levels": {name: split(text) for name, text in declared.items()},
    }


def reads_log(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading a log, in place of its parameter ``reading``.

    That parameter then gets them as ``read_log``'s arguments.
    """
    shared = inspect.signature(_reading_options).parameters
    own = inspect.signature(command).parameters
    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in {**own, **shared}.items()
        if name != "reading"
    ]

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        reading = _reading_options(**{name: given.pop(name) for name in shared})
        command(reading=reading, **given)

    # Typer reads both of these to find a command's options.
    vars(with_options)["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_options


def one_or_many(text: str | None) -> Any:
    parsed = None if text is None else values(text)
    return parsed[0] if parsed and len(parsed) == 1 else parsed
