"""Notice text that was probably meant as something else."""

import re
from collections.abc import Hashable, Iterator
from itertools import islice

from .cells import GAP, VALUE, Cells
from .encoding import Column

_SAMPLE = 200  # labels of a batch
_SIGN = r"[$€£¥₹%]?\s?"
_NUMBER = re.compile(
    rf"[-+(]?{_SIGN}[-+]?(\d{{1,3}}([,.' ]\d{{3}})+|\d+)([.,]\d+)?\s?{_SIGN}\)?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}/\d\d?/\d{1,4}|\d\d?[.-]\d\d?[.-]\d{4}|\d{4}\.\d\d?\.\d\d?"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})([ T,].*)?",
    re.IGNORECASE,
)
_REMEDIES = {
    "numbers": (_NUMBER, "pass decimal or thousands to read_csv, or strip any units"),
    "dates": (_DATE, "pass parse_dates and date_format to read_csv"),
}


def remarks(column: Column, cells: Cells) -> Iterator[tuple[str, str]]:
    """Yield the kind and the words of each warning for a column that has learned."""
    labels = (
        label for label in cells.labels if label is not GAP and label is not VALUE
    )
    sample = [] if column.is_declared else list(islice(labels, _SAMPLE))
    for kind, (pattern, remedy) in _REMEDIES.items():
        found = [label for label in sample if pattern.fullmatch(str(label))]
        is_own_kind = kind == f"{column.kind}s"
        is_most = cells.values is None and 2 * len(found) > len(sample)
        if found and (is_own_kind or is_most):
            example = min(found, key=lambda label: not isinstance(label, str))
            words = (
                f"The column {column.name!r} has text that looks like {kind}, such as "
                f"{example!r}, but is learned as labels. To have it read, {remedy}. If "
                "these are labels, name the column in categorical."
            )
            yield kind, words
    term = column.terms[0]
    if not term.n_pooled and (pair := _case_variants(term.levels)):
        words = (
            f"The column {column.name!r} has labels that differ only in case, such as "
            f"{pair[0]!r} and {pair[1]!r}. They are learned apart. If they mean the "
            "same, apply str.lower() to the column."
        )
        yield "case", words


def _case_variants(levels: list[Hashable]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str) and seen.setdefault(level.casefold(), level) != level:
            return seen[level.casefold()], level
    return None
