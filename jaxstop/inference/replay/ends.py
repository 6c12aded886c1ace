"""Where along a line of null values the test begins to reject."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jaxstop.inference.replay.ranks import LEAST_WORTH, Line, Rank

_AT_THE_CAP = -2.0
"""No rerun within the cap lies further out than an observed statistic on it, so it is rejected."""


class End(NamedTuple):
    """Where a tail share passes its level. An unresolved end lies on the cap, and has no ``se``."""

    place: float
    se: float
    deciding: list[int]  # the nodes at which more reruns would help
    shortfall: float  # how many times more of them it takes
    beyond: float = 0.0  # the share of the reruns there that the cap left out


def find_end(
    line: Line, ranks: list[Rank], cap: float, level: float, side: int, target: float
) -> End:
    """The outermost place on ``side`` (−1 or 1) whose tail share is still above ``level``.

    ``ranks`` are those at the line's nodes, and ``target`` is the precision wanted, in runs.
    """

    def excess(place: float, ranked: Rank) -> float:
        if side * place >= cap:
            return _AT_THE_CAP
        # On the normal scale, the share is close to a straight line.
        share = ranked.below if side > 0 else ranked.above
        return float(special.ndtri(min(share, 1 - 1e-9)) - special.ndtri(level))

    def unresolved(node: int) -> End:
        return End(side * cap, np.nan, [node], LEAST_WORTH / max(ranks[node].kept, 1))

    outwards = np.flatnonzero(np.abs(line.nodes) <= cap).tolist()[::side]
    resolved = [node for node in outwards if ranks[node].resolved]
    accepted = [node for node in resolved if excess(line.nodes[node], ranks[node]) > 0]
    if not resolved:
        return unresolved(outwards[len(outwards) // 2])
    if not accepted:
        return unresolved(outwards[max(outwards.index(resolved[0]) - 1, 0)])
    inner, outer = accepted[-1], accepted[-1] + side
    if outer not in (*resolved, outwards[-1]):
        return unresolved(outer)
    near, far = line.nodes[inner], line.nodes[outer]
    place = optimize.brentq(
        lambda u: np.nan_to_num(excess(u, line.rank_at(u, cap)), nan=1), near, far, xtol=2e-3
    )
    ranked = line.rank_at(place, cap)
    slope = (excess(near, ranks[inner]) - excess(far, ranks[outer])) / abs(far - near)
    if not line.reweights:
        # The two nodes share no reruns, so a steep fall between them may be chance alone.
        slope = min(slope, 1)
    density = np.exp(-(special.ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
    se = np.sqrt(level * (1 - level) / max(ranked.worth, 1)) / (density * slope)
    # Where the share falls steeply, fewer runs place the end as precisely.
    shortfall = ranked.shortfall(target / max(slope, 1) ** 2)
    return End(place, se, [inner, outer], shortfall, ranked.beyond)
