"""Many pytrees of one structure, without copying what they share."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxstop.base.component import Component, PyTree, static


class Stack(Component):
    """Pytrees of one structure. Only the leaves in which they differ have a leading axis."""

    first: PyTree
    varying: dict[int, PyTree]  # From a leaf's place to its stacked values.
    size: int = static()

    @classmethod
    def of(cls, trees: Sequence[PyTree]) -> Self:
        columns = enumerate(zip(*(jax.tree.leaves(tree) for tree in trees), strict=True))
        varying = {}
        for place, leaves in columns:
            if any(leaf is not leaves[0] for leaf in leaves):
                stacked = np.array(leaves)
                if (stacked != stacked[0]).any():
                    varying[place] = stacked
        return cls(trees[0], varying, len(trees))

    def with_leaves(self, varying: dict[int, Any]) -> PyTree:
        leaves, structure = jax.tree.flatten(self.first)
        return jax.tree.unflatten(structure, (varying.get(n, own) for n, own in enumerate(leaves)))
