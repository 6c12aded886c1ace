"""What a back end runs: three stages of one run, traced once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxstop.base.component import PyTree
from jaxstop.maths import meshes
from jaxstop.maths.uneven_work import in_any_run


class Stages(NamedTuple):
    """A run is ``start``, then ``advance`` until that says to stop, then ``finish``."""

    start: Callable[[PyTree], PyTree]
    """From the run's inputs to what it carries."""
    advance: Callable[[PyTree, PyTree], tuple[Array, PyTree, PyTree]]
    """From those two to whether the run goes on, what it then carries, and an entry or None."""
    finish: Callable[[PyTree, PyTree, PyTree], PyTree]
    """From the inputs, what is carried and the stacked entries, which are zeros after the end."""
    length: int | None = None
    """The most passes. Entries and reverse-mode gradients need it."""
    finishes_apart: bool = False
    """Whether ``finish`` is a large program of its own, such as a sampler, which XLA is to run."""

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree]) -> "Stages":
        """For work that is a single call."""
        return cls(
            lambda inputs: None,
            lambda inputs, _: (jnp.array(False), None, None),
            lambda inputs, *_: function(inputs),
            length=1,
        )

    def scanned(self, inputs: PyTree) -> PyTree:
        """The result for one run's ``inputs``, in plain JAX."""
        program = Program.traced(self, inputs)
        return program.structure.unflatten(program.scanned(*jax.tree.leaves(inputs)))


class Program(NamedTuple):
    """:class:`Stages` as jaxprs, whose arguments and results are flat."""

    start: Any
    advance: Any
    finish: Any
    length: int | None
    structure: Any  # of the result

    @classmethod
    def traced(cls, stages: Stages, inputs: PyTree) -> "Program":
        """``inputs`` are those of one run, or their shapes."""

        def trace(stage: Callable[..., PyTree], *arguments: PyTree) -> tuple[Any, PyTree]:
            # Made afresh, so that JAX keeps no earlier meaning of a user's own code.
            jaxpr, results = jax.make_jaxpr(lambda *own: stage(*own), return_shape=True)(*arguments)
            return jaxpr, jax.tree.map(lambda own: own.update(weak_type=False), results)

        start, carried = trace(lambda own: meshes.tied(stages.start(own), lambda: own), inputs)
        advance, (_, later, entry) = trace(
            lambda *own: meshes.tied(stages.advance(*own), lambda: own), inputs, carried
        )
        chex.assert_trees_all_equal_shapes_and_dtypes(carried, later)
        entries = jax.tree.map(lambda own: own.update(shape=(stages.length, *own.shape)), entry)
        finish, result = trace(stages.finish, inputs, carried, entries)
        return cls(start, advance, finish, stages.length, jax.tree.structure(result))

    @property
    def jaxprs(self) -> tuple[Any, ...]:
        return self.start, self.advance, self.finish

    def scanned(self, *inputs: Array) -> list[Array]:
        """One run in plain JAX. This is the reference, which every kernel must agree with."""
        start, advance, finish = map(jaxpr_as_fun, self.jaxprs)
        first = start(*inputs)

        def one_pass(state: PyTree) -> tuple[PyTree, list[Array]]:
            goes_on, *rest = meshes.tied(advance(*inputs, *state[1:]), lambda: state)
            return [goes_on, *rest[: len(first)]], rest[len(first) :]

        def rest(state: PyTree) -> tuple[PyTree, list[Array]]:
            entry = self.advance.out_avals[len(state) :]
            zeros = [jnp.zeros(form.shape, form.dtype) for form in entry]
            return state, meshes.tied(zeros, lambda: state)

        def masked(state: PyTree) -> tuple[PyTree, list[Array]]:
            both = one_pass(state), rest(state)
            return jax.tree.map(lambda *own: jnp.where(state[0], *own), *both)  # type: ignore[no-any-return]

        def unless_all_ended(state: PyTree, _: None) -> PyTree:
            return jax.lax.cond(in_any_run(state[0]), masked, rest, state)

        state, entries = meshes.tied([jnp.array(True), *first], lambda: inputs), list[Array]()
        if self.length is None:
            state = meshes.while_loop(lambda own: own[0], lambda own: one_pass(own)[0], state)
        elif self.length == 1:
            state, entry = one_pass(state)
            entries = [part[None] for part in entry]
        else:
            state, entries = meshes.scan(unless_all_ended, state, None, self.length)
        return list(finish(*inputs, *state[1:], *entries))


def scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constant, and how many are carried."""
    if "ft_in" not in settings:  # Before JAX 0.12.
        return settings["num_consts"], settings["num_carry"]
    constant, carried, _ = settings["ft_in"].unpack()
    return len(constant), len(carried)
