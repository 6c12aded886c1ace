"""Looking for a jump in a function's values, along lines between random inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxstop.base.component import PyTree, is_key

_LINES, _STEPS, _ZOOMS = 384, 32, 4
"""Each line is cut into steps, and its oddest step is cut again, down to 1e-6 of the line."""
_LEAST_JUMP = 2e-3
"""As a share of the function's size. Approximations that are made of pieces jump by less."""
_LEAST_LINES = 3
"""On a line with extreme scales, a steep slope can pass for a jump."""


def _line_ends(name: str, form: Any, random: np.random.Generator) -> Any:
    """Values that the input could really have, so that no guard against a 0 is ever met."""
    shape = (2, _LINES, *form.shape)
    if is_key(form):
        return np.zeros((*shape, *jax.eval_shape(jax.random.key_data, form).shape[-1:]), np.uint32)
    if not jnp.issubdtype(form.dtype, jnp.floating):
        return np.full(shape, 3 if name else 2, form.dtype)  # A batch comes after the warm-up.
    is_signed = name.endswith(("coefficients", "rewards")) or (not name and len(form.shape) > 1)
    least, most = (100, 3000) if name.endswith(("counts", "freedom", "rss")) else (0.02, 5)
    scales = least * (most / least) ** random.random((1, _LINES, *[1] * len(form.shape)))
    values = scales * random.uniform(-1 if is_signed else 0.2, 1, shape)
    if name.endswith("gram"):  # Or a variance could be 0, and any z statistic a step.
        values *= np.eye(shape[-1])
    return values.astype(form.dtype)


def _has_jump(values_at: Callable[[Array], Array], results: int) -> Array:
    """Under a zoom, a slope's step shrinks and a pole's grows, but a jump's stays as it is.

    The first values are the ``results``. One of the others must jump at the same place.
    """

    def zoom(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        start, width = span[0], span[1] / _STEPS
        values = jax.vmap(values_at)(start + width * jnp.arange(_STEPS + 1.0))
        sizes, steps = jnp.abs(values).max(0), jnp.diff(values, axis=0)
        oddness = jnp.abs(steps - steps.mean(0, keepdims=True)) / sizes[None]
        oddest = jnp.nan_to_num(oddness[:, :results]).max(1).argmax()
        return (start + width * oddest, width), (steps[oddest], sizes)

    steps, sizes = jax.lax.scan(zoom, (jnp.zeros(()), jnp.ones(())), length=_ZOOMS)[1]
    stays = jnp.abs(steps[-1] - steps[-2]) < 0.1 * jnp.abs(steps[-1])
    jumps = stays & (jnp.abs(steps[-1]) > _LEAST_JUMP * jnp.maximum(sizes[0], 1e-3))
    return jumps[:results].any() & jumps[results:].any()


def jump_finder(
    function: Callable[..., tuple[PyTree, PyTree]], inputs: Sequence[tuple[str, Any]]
) -> Callable[[Sequence[bool]], bool]:
    """Whether ``function`` is seen to jump when the marked inputs move and the others stay.

    It returns its results, and those of its comparisons, of which one must explain the jump. An
    input has a shape and a dtype, and a name unless it is a setting.
    """
    random = np.random.default_rng(0)
    ends = [_line_ends(name, form, random) for name, form in inputs]
    shapes = jax.eval_shape(function, *(form for _, form in inputs))[0]
    result_count = sum(shape.size for shape in jax.tree.leaves(shapes))

    def between(share: Array, first: Array, last: Array, form: Any) -> Array:
        if is_key(form):
            return jax.random.wrap_key_data(first, impl=jax.random.key_impl(form))
        return first + share * (last - first) if first.dtype.kind == "f" else first

    def on_line(firsts: list[Array], lasts: list[Array]) -> Array:
        def values_at(share: Array) -> Array:
            lines = zip(firsts, lasts, inputs, strict=True)
            results = function(*(between(share, a, b, form) for a, b, (_, form) in lines))
            return jnp.concatenate(
                [leaf.ravel().astype(float) for leaf in jax.tree.leaves(results)]
            )

        return _has_jump(values_at, result_count)

    # Compiled ahead, it runs at once, although its caller is being traced.
    firsts = [both[0] for both in ends]
    search = jax.jit(lambda *lines: jax.lax.map(lambda line: on_line(*line), lines).sum())
    compiled = search.lower(firsts, firsts).compile()
    return lambda moving: (
        int(compiled(firsts, [both[int(moves)] for both, moves in zip(ends, moving, strict=True)]))
        >= _LEAST_LINES
    )
