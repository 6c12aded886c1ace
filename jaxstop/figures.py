"""Monte Carlo figures."""

from typing import NamedTuple, Self

import numpy as np


class Figure(NamedTuple):
    """A Monte Carlo mean and its standard error."""

    mean: float
    se: float

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The mean of ``values``. One value has no standard error, and none has no mean."""
        values = np.asarray(values, float)
        mean = values.mean() if len(values) else np.nan
        spread = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return cls(float(mean), float(spread))

    def __str__(self) -> str:
        if not self.se > 0:
            return f"{self.mean:.6g}"
        digits = max(0, 1 - int(np.floor(np.log10(self.se))))
        return f"{self.mean:.{digits}f} ± {self.se:.{digits}f}"
