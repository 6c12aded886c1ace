"""People's identifiers, which must match exactly or not at all."""

import pyarrow as pa
import pyarrow.compute as pc

from jaxstop.app.files.table import Cells, doubt
from jaxstop.base.checks import InputError, listed


def spelled(labels: Cells, column: str) -> Cells:
    """One spelling for an identifier, be it 17 in a data frame or 17.0 in a file."""
    if pa.types.is_floating(labels.type) and pc.all(pc.equal(pc.floor(labels), labels)).as_py():
        is_exact = pc.max(pc.abs(labels)).as_py() < 2**53
        labels = labels.cast(pa.int64()) if is_exact else labels
    texts = labels.cast(pa.string())
    if not pa.types.is_integer(labels.type):
        texts = pc.replace_substring_regex(texts, r"^(-?\d+)\.0+$", r"\1")
        for rounded in texts.filter(pc.match_substring_regex(texts, r"^\d[.,]\d+[eE]\+\d+$")):
            raise InputError(f"IDs in {column!r} have lost digits ({rounded}): export them as text")
    return texts.combine_chunks()


def check_none_nearly_match(labels: Cells, column: str) -> None:
    """Spreadsheets drop leading zeros, signs and the 16th digit, and people change the case."""
    labels = pc.unique(labels).drop_null()
    keys = pc.utf8_ltrim(pc.utf8_lower(pc.utf8_normalize(labels, "NFKC")), "'+0 ")
    long = keys.filter(pc.match_substring_regex(keys, r"^\d{16,}$"))
    # Far more of those that were cut end in zeros after 15 digits than chance would have it.
    cut = pc.mean(pc.match_substring_regex(long, r"^\d{15}0+$")).as_py() or 0
    if cut > 0.25 and not pc.all(pc.ends_with(long, "0")).as_py():
        keys = pc.replace_substring_regex(keys, r"^(\d{15})\d+$", r"\1")
    tally = pc.value_counts(keys)
    if len(tally) < len(labels):
        shared = tally.field(0).filter(pc.greater(tally.field(1), 1))[0]
        alike = labels.filter(pc.equal(keys, shared)).to_pylist()
        finding = f"the IDs {listed(alike)} in {column!r} nearly match, and may be one person"
        raise doubt(column, finding, "spell them alike, and keep that column as text")
