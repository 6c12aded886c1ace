"""Rules whose stop time is known before the experiment starts."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, is_traced
from jaxstop.bounds import batched_regret_bound
from jaxstop.core.rules.base import Progress, Rule
from jaxstop.core.schedules import value_at
from jaxstop.core.settings import number, whole


class PlannedRule(Rule):
    """A rule that ignores the data, and so need not wait for a fit."""

    def applies(self, progress: Progress) -> Array:
        return jnp.array(True)


class Fixed(PlannedRule):
    """Stop after ``batches`` batches. Without it, run to the design's ``max_batches``.

    >>> import jaxstop as js
    >>> js.Fixed(batches=8).batches
    8
    """

    batches: int | None = field(default=None, metadata=whole())

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        return jnp.inf if self.batches is None else self.batches, progress.batch

    def margin(self, statistic: Array, threshold: Array) -> Array:
        return jnp.full_like(statistic, 1e4)  # A planned stop has nothing to smooth.


class BoundRule(PlannedRule):
    """A rule on Corollary 2's bound U = K′·(units · clip²)^(−(1 + λ)/2).

    ``k_prime`` is K′ and ``margin_exponent`` is λ. ``jaxstop.bounds`` helps to find both.
    """

    k_prime: float = field(kw_only=True, metadata=number(above=0))
    margin_exponent: float = field(default=1.0, kw_only=True, metadata=number(above=0))

    def _check_in(self, design: Any) -> None:
        """The bound must be finite, and must fall."""
        if is_traced((clip := design.policy.clip, design.batch_size)):
            return
        with jax.ensure_compile_time_eval():
            clips = jax.vmap(lambda t: value_at(clip, t))(np.arange(design.max_batches) + 1)
        information = design.sizes.cumsum() * np.asarray(clips, float) ** 2
        if not information.all():
            raise InputError("a pre-determined rule needs a clip above 0, or its bound is infinite")
        if len(information) > 1 and information.max() <= information[0] * 1.00001:
            raise InputError("the bound never falls if the clip falls like 1/√t: give it a floor")

    def applies(self, progress: Progress) -> Array:
        return progress.fit.counts.sum() > 0  # After a delay, the first looks see no unit.

    def _bound(self, progress: Progress, ahead: bool = False) -> Array:
        units = progress.fit.counts.sum() + (progress.next_batch_size if ahead else 0)
        clip = value_at(progress.clip, progress.batch + ahead)
        return batched_regret_bound(self.k_prime, jnp.maximum(units, 1), clip, self.margin_exponent)


class PredeterminedThreshold(BoundRule):
    """Stop once Cui's (2025) bound on regret, K′·(units·clip²)^(−(1 + λ)/2), is at most ``k``.

    ``k_prime`` is K′, which :func:`fit_k_prime` finds, and ``margin_exponent`` is λ.

    >>> import jaxstop as js
    >>> js.PredeterminedThreshold(k=0.01, k_prime=2).margin_exponent
    1.0
    """

    k: float = field(metadata=number(above=0))

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        # The slack keeps an exact tie, as round settings give, from being lost to rounding.
        return self._bound(progress), self.k * (1 + 1e-6)


class PredeterminedOpportunityCost(BoundRule):
    """Stop once the next batch would lower Cui's (2025) bound by no more than it costs.

    The bound is that of :class:`PredeterminedThreshold`. One unit costs ``c``, which is the
    design's ``unit_cost`` unless given.

    >>> import jaxstop as js
    >>> js.PredeterminedOpportunityCost(c=1e-5, k_prime=2).c
    1e-05
    """

    c: float | None = field(default=None, metadata=number(above=0))

    def _check_in(self, design: Any) -> None:
        if self.c is None and design.unit_cost is None:
            raise InputError("the rule needs the cost of one unit: give its c, or the design's own")
        super()._check_in(design)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        price = jnp.asarray(progress.unit_cost if self.c is None else self.c)
        fall = self._bound(progress) - self._bound(progress, ahead=True)
        return fall, price * progress.next_batch_size
