"""The flags that several commands share."""

from pathlib import Path

from jaxstop.app.cli import parsing
from jaxstop.app.cli.flags import REQUIRED, Flag

DESIGN = Flag(Path, "A design file (TOML).", REQUIRED, positional=True)
LOG = Flag(Path, "The experiment's rows, as a table.", REQUIRED, positional=True)
FOLLOWED = Flag(Path, "The design that the experiment follows.")
RUNS = Flag(int, "How many runs to simulate.", 1000)
SEED = Flag(int, "The same seed gives the same result.", 0)
OUT = Flag(Path, "Save tables and plots in this folder.", metavar="DIR")
LEVEL = Flag(float, "The intervals' level.", 0.95)
LOWER_IS_BETTER = Flag(bool, "The smallest reward is best.", False)
RARE = Flag(bool, "Measure rare false winners by reweighting.", False)
SCHEDULER = Flag(str, "Simulate on this Dask cluster's workers.", metavar="ADDRESS")
_RANGE = "A range of a coefficient. Keys joined by commas move together. May be repeated."
REGION = Flag(list[str], _RANGE, None, "KEYS=LOW:HIGH", parsing.ranges)

STUDY = {"seed": SEED, "backend": Flag(str, "auto, kernel or xla.", "auto", "NAME"), "out": OUT}

READING = {
    "batch": Flag(str, "The column of batch labels; 'batch' by default."),
    "batch_size": Flag(int, "Cut the rows into batches of this size instead."),
    "period": Flag(str, "Group times by hour, day, week or month."),
    "batch_order": Flag(str, "The batches' labels, first to last, as A,B,C.", parse=parsing.split),
    "arm": Flag(str, "The column of arms.", "arm"),
    "reward": Flag(str, "The column of rewards.", "reward"),
    "count": Flag(str, "For totals: each row's units. The reward is their successes.", None, "COL"),
    "sd": Flag(str, "With --count: the reward is a mean, with this sd.", metavar="COL"),
    "variance": Flag(str, "The same, with this variance.", metavar="COL"),
    "cumulative": Flag(bool, "Whether rows hold the totals so far."),
    "cap": Flag(str, "Larger rewards count as this: 500, or p99.9.", metavar="VALUE"),
    "unit": Flag(str, "Rows with one value here are one person.", metavar="COL"),
    "probability": Flag(str, "The chance that each row had of its arm.", metavar="COL"),
    "context": Flag(list[str], "The columns of contexts, as A,B.", parse=parsing.names),
    "arms": Flag(str, "Every arm's label, as A,B, if some have no rows yet.", parse=parsing.split),
    "levels": Flag(list[str], "A category's levels, as COLUMN=a,b,c.", parse=parsing.levels),
    "standardise": Flag(bool, "Centre and scale numeric contexts as in the first batch.", False),
    "fill_contexts": Flag(bool, "Keep rows with an empty context, and mark them.", False),
    "missing_as": Flag(float, "What an empty reward means, such as 0."),
    "missing_code": Flag(list[float], "A number that stands for a blank, as -99."),
    "drop_missing": Flag(bool, "Drop and count rows with a missing value.", False),
    "as_is": Flag(list[str], "A doubted column that is as it stands.", metavar="COL"),
    "date_order": Flag(str, "dmy, mdy or ymd."),
    "decimal": Flag(str, "The decimal mark: . or ,"),
    "encoding": Flag(str, "The text's encoding, such as cp1250."),
    "sheet": Flag(str, "The workbook's sheet."),
}
"""The arguments of ``read_log``."""
