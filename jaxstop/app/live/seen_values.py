"""Whether new units' numeric contexts are like those that a policy was learned from."""

from typing import NamedTuple, Self

import numpy as np

from jaxstop.app.files import coding
from jaxstop.app.files.blanks import like_codes, stands_apart
from jaxstop.app.files.table import Sheet
from jaxstop.base.checks import InputError, listed
from jaxstop.show.notice import Notice, notice


class Seen(NamedTuple):
    """The values that a numeric context had in the log, in its own units."""

    lowest: float
    highest: float
    yes_no: bool

    @classmethod
    def of(cls, column: coding.Column, term: np.ndarray) -> Self:
        lowest, highest = (end * column.scale + column.centre for end in (term.min(), term.max()))
        is_yes_no = (lowest, highest) == (0, 1) and np.isin(term, (0, 1)).all()
        return cls(float(lowest), float(highest), bool(is_yes_no))

    def check(self, units: Sheet, name: str, values: np.ndarray) -> None:
        if self.yes_no and (other := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            raise InputError(
                f"context {name!r} is yes or no, but has {values[other][0]:g}, never seen before "
                f"({units.rows_at(other)}). Correct such units, or leave them out."
            )

    def notices(self, units: Sheet, name: str, values: np.ndarray) -> list[Notice]:
        margin = (self.highest - self.lowest) / 2
        far = (values < self.lowest - margin) | (values > self.highest + margin)
        if not far.any():
            return []
        if codes := [
            int(code) for code in like_codes(values[far]) if stands_apart(code, *self[:2])
        ]:
            raise InputError(
                f"context {name!r} was {self.lowest:.4g} to {self.highest:.4g} in the log, but has "
                f"{listed(codes)} ({units.rows_at(np.isin(values, codes))}), which may be a code "
                "for no answer. Correct such units, or leave them out."
            )
        return [context_out_of_range(name, *self[:2], values[far][0], units.rows_at(far))]


@notice()
def context_out_of_range(
    column: str, lowest: float, highest: float, value: float, rows: str
) -> str:
    return (
        f"context {column!r} was {lowest:.4g} to {highest:.4g} in the log, but has {value:g} "
        f"({rows}). The policy's straight line was carried on to there."
    )
