"""The names that earlier releases gave the parts of a log."""

from typing import Any

import numpy as np

from jaxstop.base.checks import InputError

POSITIONAL_FIELDS = (
    *("dropped_rows", "pending_rows", "pending_batch", "notes", "coding", "counts", "units"),
    *("probabilities", "row_numbers", "unserved", "awaited", "last_assigned"),
)
"""What the constructor took, in this order, after the seven fields that it needs."""
_MOST_PADDED_CELLS = 200_000_000


def _from_provenance(name: str) -> Any:
    return property(lambda log: getattr(log.provenance, name))


class ReleasedNames:
    dropped_rows = _from_provenance("dropped_rows")
    pending_rows = _from_provenance("pending_rows")
    pending_batch = _from_provenance("pending_batch")
    notes = _from_provenance("notes")
    coding = _from_provenance("coding")
    awaited = _from_provenance("awaited")
    last_assigned = _from_provenance("last_assigned")
    anchor = property(lambda log: log.coefficients)

    def padded_contexts(self: Any, batches: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Contexts as (batches, d, width), and how many units each place stands for."""
        if batches * width * self.shape[1] > _MOST_PADDED_CELLS:
            raise InputError(f"{batches:,} batches of {width:,} units are too many to pad")
        starts = self.batch_lengths.cumsum() - self.batch_lengths
        places = np.arange(len(self.batches)) - starts[self.batches]
        columns, present = np.zeros((batches, self.shape[1], width)), np.zeros((batches, width))
        columns[self.batches, :, places] = self.contexts
        present[self.batches, places] = self.weights
        return columns, present
