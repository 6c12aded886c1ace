"""The rewards of a pilot, which needs no arms or batches."""

import os

import numpy as np

from jaxstop.app.files.coding import check_complete
from jaxstop.app.files.headers import without_footer
from jaxstop.app.files.reward_columns import cap_value, read_rewards
from jaxstop.app.files.sheets import read_sheet
from jaxstop.app.files.table import naming
from jaxstop.app.files.values import NumberReader
from jaxstop.base.checks import check_number
from jaxstop.show.notice import Notice


def read_pilot(
    path: os.PathLike[str],
    reward: str,
    *,
    missing_as: float | None,
    cap: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> tuple[np.ndarray, list[Notice]]:
    table = read_sheet(path, [reward], encoding, sheet)
    with naming(table.source):
        table = without_footer(table, None, None)
        rewards, notes = read_rewards(NumberReader(table, [reward], decimal), reward, False)
        if missing_as is not None:
            check_number("missing_as", missing_as)
            rewards = np.where(np.isnan(rewards), missing_as, rewards)
        advice = ": say what a blank means (--missing-as 0), or remove those rows"
        check_complete(table, reward, np.isnan(rewards), advice)
    capped = rewards if cap is None else np.minimum(rewards, cap_value(cap, rewards))
    return capped, [*table.notes, *notes]
