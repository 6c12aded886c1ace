"""Rules whose stop time is known before the experiment starts."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxstop.base.checks import InputError, check_number, check_whole
from jaxstop.bounds import batched_regret_bound
from jaxstop.core.rules.base import Progress, Rule
from jaxstop.core.schedules import value_at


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

    batches: int | None = None

    def validate(self) -> None:
        if self.batches is not None:
            check_whole("batches", self.batches)

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        return jnp.inf if self.batches is None else self.batches, progress.batch

    def margin(self, statistic: Array, threshold: Array) -> Array:
        return jnp.full_like(statistic, 1e4)  # A planned stop has nothing to smooth.


class BoundRule(PlannedRule):
    """A rule on Corollary 2's bound U = K′·(units · clip²)^(−(1 + λ)/2).

    ``k_prime`` is K′ and ``margin_exponent`` is λ. ``jaxstop.bounds`` helps to find both.
    """

    k_prime: float = field(kw_only=True)
    margin_exponent: float = field(default=1.0, kw_only=True)

    def validate(self) -> None:
        check_number("k_prime", self.k_prime, above=0)
        check_number("margin_exponent", self.margin_exponent, above=0)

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

    k: float

    def validate(self) -> None:
        super().validate()
        check_number("k", self.k, above=0)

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

    c: float | None = None

    def validate(self) -> None:
        super().validate()
        if self.c is not None:
            check_number("c", self.c, above=0)

    def _check_for(self, arms: int | None, unit_cost: ArrayLike | None) -> None:
        if self.c is None and unit_cost is None:
            raise InputError(
                "the pre-determined opportunity cost rule needs the cost of one unit: give the "
                "rule's c, or the design's unit cost"
            )

    def compare(self, progress: Progress) -> tuple[ArrayLike, ArrayLike]:
        price = jnp.asarray(progress.unit_cost if self.c is None else self.c)
        fall = self._bound(progress) - self._bound(progress, ahead=True)
        return fall, price * progress.next_batch_size
