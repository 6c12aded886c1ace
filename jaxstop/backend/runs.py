"""``run``: a whole experiment as one pure function."""

import collections
from typing import Any

import jax
from jax import Array

from jaxstop.backend.estimating import Estimating, estimates_of, for_estimators
from jaxstop.backend.mapped import run_one
from jaxstop.backend.recording import Ended, Save, stages_of
from jaxstop.base.checks import InputError
from jaxstop.base.component import PyTree
from jaxstop.core.design import Design
from jaxstop.core.estimator import Estimator, as_estimator
from jaxstop.core.step import entry
from jaxstop.core.step.outcomes import Outcome
from jaxstop.core.step.precision import check_precision
from jaxstop.core.step.state import State
from jaxstop.core.step.step import Info, finish
from jaxstop.maths.random import key_words

Detailed = collections.namedtuple("Detailed", [*Outcome._fields, "trace", "inference"])  # type: ignore[misc]
"""An outcome with what else was asked for. What was not is None."""


def _info(design: Design, state: State, info: Info) -> Info:
    return info


def _asked_for(ended: Ended) -> Outcome | Detailed:
    outcome, inference = finish(ended.design, ended.state), estimates_of(ended).get("asked")
    is_plain = ended.trace is None and inference is None
    return outcome if is_plain else Detailed._make([*outcome, ended.trace, inference])


def _checked(arguments: entry.Arguments) -> None:
    entry.check_key(arguments["key"])
    check_precision(arguments["design"], "run")
    if arguments.get("infer") is not None:
        arguments["infer"] = as_estimator(arguments["infer"])
        arguments["design"] = for_estimators(arguments["design"], [arguments["infer"]])
    if not isinstance(arguments.get("trace", False), bool):
        raise InputError("trace must be True or False. Under jit, give static_argnames='trace'.")


@entry.public(_checked, static=("trace",))
def run(
    design: Design, key: Array, *, trace: bool = False, infer: Estimator | str | None = None
) -> Any:
    """One whole run: ``init``, a scan of ``step``, and ``finish``.

    With ``jax.random.fold_in(jax.random.key(seed), i)`` it is run i of ``simulate(seed=seed)``.
    An array of keys gives an array of runs.

    Args:
        trace: also return ``trace``, which is each batch's ``info`` stacked over ``max_batches``.
        infer: an estimator. Its ``estimate``, ``lower``, ``upper`` and ``truth`` for each
            difference from the first arm are returned as ``inference``.

    >>> import jax, jaxstop as js
    >>> design = js.Design(js.Thompson(), js.Fixed(), 50, 2, js.Problem([[0.0], [2.0]]))
    >>> js.run(design, jax.random.key(0), trace=True).trace.assigned.sum((1, 2)).tolist()
    [50.0, 50.0]
    """

    tallies = {} if infer is None else {"asked": Estimating(infer)}
    asked = Save(_asked_for, _info if trace else None, tallies)

    def one_run(words: Array) -> PyTree:
        stages = stages_of(lambda both: both, design.max_batches, past_end=trace)
        return run_one(stages, (words, (design, asked)))

    keys = key_words(key)
    for _ in keys.shape[:-1]:
        one_run = jax.vmap(one_run)
    return one_run(keys)
