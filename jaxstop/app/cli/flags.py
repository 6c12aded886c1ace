"""A command is a function and a table of flags, which are named as the library's arguments are."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxstop.app.cli.terminal import Output
from jaxstop.base.checks import InputError

REQUIRED = inspect.Parameter.empty
_KEYWORD = inspect.Parameter.KEYWORD_ONLY
Command = Callable[..., None]


class Flag(NamedTuple):
    """One option. A yes or no also has the form ``--no-…``, unless its default is False."""

    kind: Any
    help: str
    default: Any = None
    metavar: str | None = None
    parse: Callable[[Any], Any] = lambda typed: typed
    positional: bool = False


_JSON = Flag(bool, "Print one JSON object and nothing else.", False)


def _dashed(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parameter(name: str, flag: Flag, panel: str | None) -> inspect.Parameter:
    names = [] if flag.kind is bool and flag.default is not False else [_dashed(name)]
    about = typer.Option(*names, help=flag.help, metavar=flag.metavar, rich_help_panel=panel)
    if flag.positional:
        about = typer.Argument(help=flag.help, metavar=name.upper())
    kind: Any = Annotated[flag.kind | None if flag.default is None else flag.kind, about]
    return inspect.Parameter(name, _KEYWORD, default=flag.default, annotation=kind)


def _given(flags: Mapping[str, Flag], typed: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that have a value. One that is off leaves the choice to the library."""
    given = {}
    for name, flag in flags.items():
        if typed[name] is not None and (typed[name] or flag.default is not False):
            try:
                given[name] = flag.parse(typed[name])
            except InputError as error:
                raise InputError(f"{_dashed(name)} {error}") from None
    return given


def command(**table: Flag | dict[str, Flag]) -> Callable[[Command], Command]:
    """Give a function these flags, and ``--json``.

    It is called with an :class:`Output`, which holds the flags that say where results go and how.
    It gets each flag that it names, each group of flags as a dict, and the rest in ``**options``.
    """
    groups = {name: group for name, group in table.items() if isinstance(group, dict)}
    flags = {name: flag for name, flag in table.items() if isinstance(flag, Flag)} | {"json": _JSON}
    parameters = [inspect.Parameter("invocation", _KEYWORD, annotation=typer.Context)]
    for panel, group in {"options": flags, **groups}.items():
        parameters += [_parameter(name, flag, panel.title()) for name, flag in group.items()]

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def run(invocation: typer.Context, **typed: Any) -> None:
            given = dict.fromkeys(inspect.signature(function).parameters.keys() & flags)
            given |= _given(flags, typed) | {name: _given(groups[name], typed) for name in groups}
            style = {name: given.pop(name, None) for name in ("out", "save", "json", "details")}
            inputs = [value for value in given.values() if isinstance(value, Path)]
            function(Output(invocation.obj, inputs=inputs, **style), **given)

        # Typer reads both of these to find a command's options.
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
