"""``certify``: cut a region into tiles, refine those that could be the worst, and bound them."""

import dataclasses
import math
from concurrent.futures import Executor
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxstop.backend import choice
from jaxstop.backend.ensemble import Measures
from jaxstop.backend.recording import Ended, Save
from jaxstop.base.checks import check_number, check_whole
from jaxstop.base.figures import Figure, upper_bound
from jaxstop.core.design import Design
from jaxstop.core.rules.base import deciders_of
from jaxstop.core.step.looks import last_look
from jaxstop.core.step.outcomes import decision_of
from jaxstop.show.progress import ProgressOption, Report, reporting
from jaxstop.studies.certify.certificate import Certificate
from jaxstop.studies.certify.region import Region
from jaxstop.studies.jobs import Point, figure_rows, summarise
from jaxstop.studies.measures import of_finite
from jaxstop.studies.ranges import Ranges, paths_of, values_at
from jaxstop.studies.simulate import check_request

_FIRST_TILES, _FIRST_RUNS = 16, 1024
_MOST_TILES = 50_000
_FINE = 0.02
"""Within this divergence, the rate at a tile's centre is about that anywhere in it."""
_SPARE_ERRORS = 3
"""The standard errors of room that refining leaves for the luck of the fresh runs."""
_SHARES_OF_DOUBT = 0.9, 0.09, 0.01
"""Each set of fresh runs spends its own, so that trying again costs no confidence."""


def _named(run: Ended) -> Measures:
    """Whether each decider named each arm. Which of those are wrong depends on the tile."""
    design, ended = run.design, last_look(run.design, run.state)[0]
    reason, _, winner, _ = decision_of(design, run.state, ended)
    pairs = np.ndindex(len(deciders_of(design.stop)), design.world.shape[0])
    table = {f"{own}.{arm}": jnp.logical_and(reason == own, winner == arm) for own, arm in pairs}
    return of_finite(ended.fault == 0, table)


class Tiles(NamedTuple):
    centres: Float[np.ndarray, "tiles sides"]
    halves: Float[np.ndarray, "tiles sides"]  # of their widths
    runs: np.ndarray
    at_centre: np.ndarray  # the share of runs with a false winner; NaN before they are simulated
    anywhere: np.ndarray  # the same, for a winner that is false anywhere in the tile

    @classmethod
    def unseen(cls, centres: np.ndarray, halves: np.ndarray, runs: np.ndarray) -> "Tiles":
        return cls(centres, halves, runs, *np.full((2, len(runs)), np.nan))

    def where(self, chosen: np.ndarray) -> "Tiles":
        return Tiles(*(part[chosen] for part in self))

    def halved(self, sides: np.ndarray) -> "Tiles":
        step = self.halves * np.eye(self.halves.shape[1])[sides] / 2
        centres = np.concatenate([self.centres - step, self.centres + step])
        return Tiles.unseen(centres, np.tile(self.halves - step, (2, 1)), np.tile(self.runs, 2))


@dataclasses.dataclass
class Search:
    """It refines until the bound is within the share ``slack`` of the largest rate seen.

    With a ``goal``, the bound need only reach that, unless some rate is clearly too near it.
    """

    region: Region
    slack: float
    max_runs: int
    seed: int
    report: Report
    executor: Executor | None = None
    goal: float | None = None
    spent: int = 0

    def certified(self, confidence: float) -> Certificate:
        low, high = self.region.low, self.region.high
        count = round(_FIRST_TILES ** (1 / len(low)))
        places = np.array(list(np.ndindex(*[count] * len(low)))) + 0.5
        widths = np.tile((high - low) / count, (len(places), 1))
        tiles = Tiles.unseen(low + places * widths, widths / 2, np.full(len(places), _FIRST_RUNS))
        for attempt, share in enumerate(_SHARES_OF_DOUBT, 1):
            level = 1 - (1 - confidence) * share
            tiles, is_tight = self._refined(tiles, level)
            # The runs that chose the tiles cannot also bound them.
            fresh = self._simulated(Tiles.unseen(*tiles[:3]), attempt)
            found = self._certificate(fresh, level, confidence)
            if not is_tight or found.bound <= (self.goal or (1 + self.slack) * found.estimate):
                break
        return found

    def _simulated(self, tiles: Tiles, attempt: int = 0) -> Tiles:
        """Those that are unseen get their runs. Each ``attempt`` has runs of its own."""
        region, save, unseen = self.region, Save(_named), np.isnan(tiles.anywhere)
        seed = (self.seed + 0x9E3779B9 * attempt) % 2**32
        planned = self.spent + tiles.runs[unseen].sum() + tiles.runs.sum() * (not attempt)
        for runs in np.unique(tiles.runs[unseen]).tolist():
            chosen = unseen & (tiles.runs == runs)
            centres, halves = tiles.centres[chosen], tiles.halves[chosen]

            def report(done: int, jobs: int, size: int = runs * len(centres)) -> None:
                self.report(self.spent + size * done // jobs, int(planned))

            points = [Point(region.at(centre), save) for centre in centres]
            named = figure_rows(summarise(points, runs, seed, self.executor, report), runs)
            shares = np.array([[figure.mean for figure in row.values()] for row in named])
            for rates, widths in ((tiles.at_centre, 0 * halves), (tiles.anywhere, halves)):
                is_false = region.false_winners(centres, widths).reshape(shares.shape)
                rates[chosen] = np.rint((shares * is_false).sum(1) * runs) / runs
            self.spent += runs * len(centres)
        return tiles

    def _seen(self, tiles: Tiles) -> np.ndarray:
        """A tie has the most false winners but is seldom a centre, so a fine tile stands for it."""
        is_fine = self.region.divergences(tiles.centres, tiles.halves) < _FINE
        return np.where(is_fine, tiles.anywhere, tiles.at_centre)

    def _refined(self, tiles: Tiles, confidence: float) -> tuple[Tiles, bool]:
        """Tiles whose fresh runs should give a tight bound, and whether that could be had."""
        cautious, goal = special.ndtr(special.ndtri(confidence) + _SPARE_ERRORS), self.goal
        while True:
            seen = self._seen(tiles := self._simulated(tiles))
            target = goal or (1 + self.slack) * seen.max()
            if goal and (seen - 3 * np.sqrt(seen / tiles.runs)).max() > goal / (1 + self.slack / 2):
                return tiles, False
            upper = upper_bound(tiles.anywhere, tiles.runs, cautious)
            bounds = self.region.bounds(upper, tiles.centres, tiles.halves)
            if not (is_loose := bounds > target).any():
                return tiles, True
            # Runs shrink the noise by their root, and tiles the tilt by a root for each side.
            noise = np.log(upper / np.maximum(tiles.anywhere, 0.5 / tiles.runs))
            is_wide = np.log(bounds / upper) > noise * len(self.region.low) / 2
            is_wide |= tiles.anywhere > np.maximum(target, seen)
            wide, noisy = (tiles.where(is_loose & own) for own in (is_wide, ~is_wide))
            halved = wide.halved(self.region.widest_sides(wide.halves))
            parts = tiles.where(~is_loose), halved, Tiles.unseen(*noisy[:2], 4 * noisy.runs)
            later = Tiles(*map(np.concatenate, zip(*parts, strict=True)))
            needed = later.runs.sum() + later.runs[np.isnan(later.anywhere)].sum()
            if self.spent + needed > self.max_runs or len(later.runs) > _MOST_TILES:
                return tiles, False
            tiles = later

    def _certificate(self, tiles: Tiles, level: float, confidence: float) -> Certificate:
        import pandas as pd

        tiles, region = tiles.where(np.lexsort(tiles.centres.T[::-1])), self.region
        upper, seen = upper_bound(tiles.anywhere, tiles.runs, level), self._seen(tiles)
        bounds = region.bounds(upper, tiles.centres, tiles.halves)
        columns: dict[str, np.ndarray] = {}
        for side, at, half in zip(region.ranges, tiles.centres.T, tiles.halves.T, strict=True):
            name = " = ".join(paths_of(side))
            columns |= {name: at, f"{name} from": at - half, f"{name} to": at + half}
        columns |= {"runs": tiles.runs, "false_winner": tiles.at_centre}
        bound, rate = float(bounds.max()), float(seen[worst := np.lexsort((bounds, seen))[-1]])
        half = tiles.halves[[worst]] * (rate > tiles.at_centre[worst])
        loose = (
            f"the bound holds, but {self.spent:,} runs did not bring it within {self.slack:.0%} of "
            "the largest rate seen. Allow more runs, or give a smaller region."
        )
        return Certificate(
            bound,
            Figure(rate, math.sqrt(rate * (1 - rate) / tiles.runs[worst])),
            values_at(region.ranges, region.worst_place(tiles.centres[[worst]], half)),
            confidence,
            self.spent,
            pd.DataFrame(columns | {"estimate": seen, "bound": bounds}),
            choice.current().name,
            () if self.goal or bound <= (1 + self.slack) * rate else (loose,),
        )


def certify(
    design: Design,
    region: Ranges,
    *,
    confidence: float = 0.99,
    slack: float = 0.1,
    max_runs: int = 500_000_000,
    executor: Executor | None = None,
    seed: int = 0,
    progress: ProgressOption = None,
    backend: choice.Backend = "auto",
) -> Certificate:
    """An upper bound on the false-winner rate everywhere in ``region``, between grid points too.

    Each tile's centre is simulated, and Sklar's tilt bound carries its Clopper–Pearson
    bound to the rest of the tile. The rewards must be Gaussian or 0/1, and a slope needs bounded
    contexts.

    Args:
        region: a low and a high end for each of some coefficients, such as ``"problem.beta.1.0"``.
            The paths in a tuple move together.
        confidence: the least chance, over the simulation's luck, that the bound is true.
        slack: the tiles are refined until the bound is within this share of the largest rate seen.
        max_runs: refining also ends here. The bound is then looser, and still true.
        executor, backend: as for :func:`sweep`.

    >>> import jaxstop as js
    >>> rule, problem = js.Superiority(0.975, sigma=1.0), js.Problem([[0.0], [0.0]])
    >>> design = js.Design(js.UniformPolicy(), rule, 50, 1, problem)
    >>> 0.05 < js.certify(design, {"problem.beta.1.0": (-0.2, 0.3)}).bound < 0.06
    True
    """
    check_request(design, 1, seed)
    check_number("confidence", confidence, at_least=0.5, at_most=1 - 1e-9)
    check_number("slack", slack, above=0)
    check_whole("max_runs", max_runs, at_least=2 * _FIRST_TILES * _FIRST_RUNS, at_most=2**53)
    with reporting(progress, "Certifying") as report, choice.chosen(backend):
        search = Search(Region(design, region), slack, max_runs, seed, report, executor)
        return search.certified(confidence)
