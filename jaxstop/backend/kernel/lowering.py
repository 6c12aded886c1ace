"""Reading a jaxpr into the graph of one run."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxstop.backend.kernel import elementwise, indexing, reductions
from jaxstop.backend.kernel.arrays import Array, Index, Place, as_node, flattened, picked
from jaxstop.backend.kernel.graph import SHORT, Graph, Node, UnsupportedError
from jaxstop.backend.kernel.loops import Loop
from jaxstop.backend.kernel.rewrites import REWRITES
from jaxstop.backend.program import scan_counts
from jaxstop.base.component import is_key
from jaxstop.maths.random import encrypt

KEY, WORD = np.dtype(np.uint64), np.dtype(np.uint32)

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""The setting that holds each one's program."""
_UNCHANGED = {"stop_gradient", "copy", "optimization_barrier", "name", "device_put", "random_clone"}
_LONGEST_SHARED_SUM = 1024
"""A longer one that all runs share is left to XLA, which does it once."""


def dtype_of(value: Any) -> np.dtype:
    """The type of its elements in the kernel."""
    if is_key(value):
        if value.dtype.name == "key<fry>":
            return KEY
    elif value.dtype.kind in "biu" or value.dtype in (np.float32, np.float64):
        return np.dtype(value.dtype)
    raise UnsupportedError(f"values of type {value.dtype.name}")


def _as_keys(words: Array) -> Array:
    def element(index: Index) -> Node:
        high, low = (words.at(*index, place).converted(KEY) for place in (0, 1))
        return high << 32 | low

    return Array(words.graph, words.shape[:-1], KEY, element)


def as_words(keys: Array) -> Array:
    def element(index: Index) -> Node:
        return (keys.at(*index[:-1]) >> (0 if index[-1] else 32)).converted(WORD)

    return Array(keys.graph, (*keys.shape, 2), WORD, element)


def given(graph: Graph, value: Any, run: Node | None = None) -> Array:
    """An array from outside the kernel. With a ``run``, that run's row of it."""
    if is_key(value):
        dtype_of(value)
        return _as_keys(given(graph, jax.random.key_data(value), run))
    shape, dtype = value.shape[run is not None :], dtype_of(value)
    known = None if isinstance(value, jax.core.Tracer) or run is not None else np.asarray(value)
    if value.size >= 2**31:
        raise UnsupportedError("an array of over two billion values")

    @functools.cache
    def buffer() -> Node:
        place, _ = graph.inputs.setdefault(id(value), (len(graph.inputs), value))
        return graph.node("input", dtype, (), (place, value.size))

    def element(index: Any) -> Node:
        if known is not None and not any(isinstance(place, Node) for place in index):
            return graph.constant(known[index], dtype)
        place = flattened(index if run is None else (run, *index), value.shape)
        return graph.node("load", dtype, (buffer(), as_node(graph, place)))

    # Between a few values, choosing is faster than a gather.
    is_view = run is not None or value.size > SHORT
    return Array(graph, shape, dtype, element, is_view, (lambda: value) if run is None else None)


class Reader:
    """Reads programs that lie ``within`` the loops with those bits.

    Their loops go on only in runs that take all the ``branches`` around them.
    """

    def __init__(
        self, graph: Graph, within: int = 0, branches: tuple[tuple[Array, int], ...] = ()
    ) -> None:
        self.graph, self.within, self.branches = graph, within, branches

    def read(self, program: Any, inputs: Sequence[Array]) -> list[Array]:
        """The results of a jaxpr. What cannot be lowered is an error only once it is read."""
        jaxpr = getattr(program, "jaxpr", program)
        constants = [given(self.graph, value) for value in getattr(program, "consts", ())]
        arrays = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def array_of(variable: Any) -> Array:
            if hasattr(variable, "val"):
                return given(self.graph, np.asarray(variable.val, variable.aval.dtype))
            return arrays[variable]

        for equation in jaxpr.eqns:
            operands: list[Array] = []
            try:
                operands = [array_of(variable) for variable in equation.invars]
                results = self._equation(equation, operands)
            except UnsupportedError as error:
                results = self._left_to_xla(equation, operands, error)
            arrays.update(zip(equation.outvars, results, strict=True))
        return [array_of(variable) for variable in jaxpr.outvars]

    def _left_to_xla(
        self, equation: JaxprEqn, operands: list[Array], error: UnsupportedError
    ) -> list[Array]:
        """What all runs share can be worked out before the kernel starts."""
        outside = _outside(equation, operands)

        def array(place: int, form: Any) -> Array:
            @functools.cache
            def source() -> Array:
                if outside is None:
                    raise error
                return given(self.graph, outside(place))

            dtype = KEY if is_key(form) else form.dtype
            shared = outside and functools.partial(outside, place)
            return Array(self.graph, form.shape, dtype, lambda at: source().at(*at), True, shared)

        return [array(place, result.aval) for place, result in enumerate(equation.outvars)]

    def _equation(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name, settings = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.read(settings[_CALLS[name]], operands)
        if name in _UNCHANGED:
            return operands
        if control := getattr(self, f"_{name}_results", None):
            results: list[Array] = control(operands, **settings)
            return results
        results, outside = self._first_order(equation, operands), _outside(equation, operands)
        for place, result in enumerate(results):
            result.outside = functools.partial(outside, place) if outside else None
        return results

    def _first_order(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        name, settings, graph = equation.primitive.name, equation.params, self.graph
        forms: list[Any] = [result.aval for result in equation.outvars]
        if name in ("split", "unstack"):
            return _pieces(operands[0], [form.shape for form in forms], settings["axis"])
        if not forms:
            return []
        shape, dtype = forms[0].shape, dtype_of(forms[0])
        if name in elementwise.OPERATIONS:
            operation = elementwise.operation(name, settings)
            if settings.get("out_dtype") is not None:
                raise UnsupportedError(f"the operation {name} with a wider result")
            return [mapped(operation, shape, dtype, operands)]
        if name in indexing.VIEWS:
            element = indexing.VIEWS[name](shape, *operands, **settings)
            return [Array(graph, shape, dtype, element, is_view=True)]
        is_shared_sum = name in reductions.REDUCTIONS and all(own.outside for own in operands)
        if is_shared_sum and math.prod(operands[0].shape) > _LONGEST_SHARED_SUM:
            raise UnsupportedError("a long sum that all runs share")
        if rule := indexing.ASSEMBLED.get(name) or reductions.REDUCTIONS.get(name):
            if name == "scatter" and settings["update_jaxpr"] is not None:
                raise UnsupportedError("a scatter that applies a function")
            return [Array(graph, shape, dtype, rule(shape, *operands, **settings))]
        if name == "iota":
            axis = settings["dimension"]
            return [
                Array(
                    graph, shape, dtype, lambda at: as_node(graph, at[axis]).converted(dtype), True
                )
            ]
        if name in ("cumsum", "cumprod", "cummax", "cummin"):
            return [reductions.cumulative(name[3:], self.within, *operands, **settings)]
        if name == "sort":
            return reductions.sort(*operands, **settings)
        if name == "threefry2x32":
            return [mapped(functools.partial(_threefry, n), shape, dtype, operands) for n in (0, 1)]
        if name in ("random_wrap", "random_unwrap"):
            dtype_of(equation.invars[0].aval)
            return [(_as_keys if name == "random_wrap" else as_words)(*operands)]
        if name in REWRITES:
            return self._rewritten(equation, operands)
        raise UnsupportedError(f"the operation {name}")

    def _rewritten(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        inputs = [
            as_words(operand)
            if dtype_of(variable.aval) == KEY and is_key(variable.aval)
            else operand
            for variable, operand in zip(equation.invars, operands, strict=True)
        ]
        rewrite = functools.partial(REWRITES[equation.primitive.name], **equation.params)
        forms = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in inputs]
        results = self.read(jax.make_jaxpr(rewrite)(*forms), inputs)
        return [_as_keys(*results)] if is_key(equation.outvars[0].aval) else results

    def _platform_index_results(self, _: list[Array], platforms: Any) -> list[Array]:
        """The branch for any platform, which is plain JAX."""
        if None not in platforms:
            raise UnsupportedError("a branch for each platform, with no default")
        return [given(self.graph, np.asarray(platforms.index(None), np.int32))]

    def _custom_linear_solve_results(
        self, operands: list[Array], const_lengths: Any, jaxprs: Any
    ) -> list[Array]:
        start = const_lengths.matvec + const_lengths.vecmat
        constants = operands[start : start + const_lengths.solve]
        return self.read(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])

    def _cond_results(self, operands: list[Array], branches: Any, **_: Any) -> list[Array]:
        """Runs differ in their branch, so all are taken, as under ``vmap``."""

        def chosen(options: Sequence[Array], index: Index) -> Node:
            if (which := operands[0].at()).value is not None:
                return options[which.value].at(*index)
            return picked(which, [option.at(*index) for option in options])

        def read(number: int, branch: Any) -> list[Array]:
            reader = Reader(self.graph, self.within, (*self.branches, (operands[0], number)))
            return reader.read(branch, operands[1:])

        by_result = zip(*itertools.starmap(read, enumerate(branches)), strict=True)
        return [
            Array(self.graph, own[0].shape, own[0].dtype, functools.partial(chosen, own))
            for own in by_result
        ]

    def _while_results(self, operands: list[Array], **settings: Any) -> list[Array]:
        first = (middle := settings["cond_nconsts"]) + settings["body_nconsts"]
        loop, later = Loop(self.graph, self.within), list[Array]()
        inside, after = carried(loop, operands[first:], later)
        reader = Reader(self.graph, loop.within, self.branches)
        constants = [constant.kept() for constant in operands[:first]]
        later += reader.read(settings["body_jaxpr"], [*constants[middle:], *inside])
        (holds,) = reader.read(settings["cond_jaxpr"], [*constants[:middle], *inside])

        def goes_on() -> Node:
            taken = [which.at().equals(number) for which, number in self.branches]
            return functools.reduce(operator.and_, taken, holds.at())

        loop.repeat_while(goes_on)
        return after

    def _scan_results(self, operands: list[Array], **settings: Any) -> list[Array]:
        body, length, reverse = settings["jaxpr"], settings["length"], settings["reverse"]
        fixed, count = scan_counts(settings)
        constants, state, scanned = (
            operands[:fixed],
            operands[fixed:][:count],
            operands[fixed:][count:],
        )

        def rows(place: Place) -> list[Array]:
            return [_row(whole, length - 1 - place if reverse else place) for whole in scanned]

        if 0 < length <= SHORT:
            entries = []
            for place in range(length):
                results = self.read(body, [*constants, *state, *rows(place)])
                state = results[:count]
                entries.append(results[count:])
            columns = zip(*(entries[::-1] if reverse else entries), strict=True)
            return [*state, *map(_stacked, columns)]

        loop, later = Loop(self.graph, self.within), list[Array]()
        passes, (inside, after) = loop.counter(), carried(loop, state, later)
        if count and _counts(body, fixed):  # Then all runs share it, which saves gathers.
            start, dtype = state[0], state[0].dtype
            inside[0] = Array(self.graph, (), dtype, lambda _: start.at() + passes.converted(dtype))
        loop.repeat_while(lambda: passes < length)
        inputs = [*(constant.kept() for constant in constants), *inside, *rows(passes)]
        later += Reader(self.graph, loop.within, self.branches).read(body, inputs)
        row = length - 1 - passes if reverse else passes
        return [*after, *(loop.stacked(entry, row, length) for entry in later[count:])]


def carried(
    loop: Loop, first: Sequence[Array], later: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The arrays inside the loop and after it. ``later`` may be filled afterwards."""
    pairs = [
        loop.carry(own, functools.partial(later.__getitem__, n)) for n, own in enumerate(first)
    ]
    return [inside for inside, _ in pairs], [after for _, after in pairs]


def mapped(
    operation: Callable[..., Node], shape: tuple[int, ...], dtype: np.dtype, operands: list[Array]
) -> Array:
    """An elementwise operation, whose operands may be scalars or have axes of length 1."""
    sources = [operand.read_by(shape) for operand in operands]

    def element(index: Index) -> Node:
        return operation(*[source.at(*index[: len(source.shape)]) for source in sources])

    def selected(index: Index) -> Node:
        # A branch that is never taken is never lowered.
        which = sources[0].at(*index[: len(sources[0].shape)]).value
        is_known = which is not None and 0 <= which < len(sources) - 1
        return sources[1 + int(which)].at(*index) if is_known else element(index)

    selects = getattr(operation, "func", None) is elementwise.OPERATIONS["select_n"]
    return Array(operands[0].graph, shape, dtype, selected if selects else element)


def _outside(equation: JaxprEqn, operands: list[Array]) -> Callable[[int], Any] | None:
    """If all runs share the operands, a function from a result's place to its value in JAX."""
    sources = [operand.outside for operand in operands]
    if len(sources) < len(equation.invars) or not all(sources):
        return None

    @functools.cache
    def results() -> Any:
        values = [jnp.asarray(source()) for source in sources if source]
        return equation.primitive.bind(*values, **equation.params)

    return lambda place: results()[place] if equation.primitive.multiple_results else results()


def _threefry(word: int, first: Node, second: Node, high: Node, low: Node) -> Node:
    words: tuple[Node, Node] = encrypt(first, second, high, low)
    return words[word]


def _row(whole: Array, place: Place) -> Array:
    return Array(whole.graph, whole.shape[1:], whole.dtype, lambda at: whole.at(place, *at), True)


def _stacked(rows: Sequence[Array]) -> Array:
    shape = (len(rows), *rows[0].shape)
    return Array(rows[0].graph, shape, rows[0].dtype, indexing.stack(shape, *rows, axis=0))


def _pieces(whole: Array, shapes: list[tuple[int, ...]], axis: int) -> list[Array]:
    """The consecutive parts along ``axis``, which they lack if they have fewer axes."""
    keeps = bool(shapes) and len(shapes[0]) == len(whole.shape)

    def piece(shape: tuple[int, ...], start: int) -> Array:
        def element(index: Index) -> Node:
            place = start + index[axis] if keeps else start
            return whole.at(*index[:axis], place, *index[axis + keeps :])

        return Array(whole.graph, shape, whole.dtype, element, is_view=True)

    starts = itertools.accumulate((shape[axis] if keeps else 1 for shape in shapes), initial=0)
    return list(map(piece, shapes, starts))


def _counts(body: Any, place: int) -> bool:
    """Whether a scan's first carry only counts the passes, as that of ``fori_loop`` does."""
    counter, result = body.jaxpr.invars[place], body.jaxpr.outvars[0]
    if counter.aval.shape or not jnp.issubdtype(counter.aval.dtype, jnp.integer):
        return False
    return any(
        equation.primitive.name == "add"
        and equation.outvars[0] is result
        and equation.invars[0] is counter
        and getattr(equation.invars[1], "val", None) == 1
        for equation in body.jaxpr.eqns
    )
