"""Which labels get a feature of their own, when the room is limited.

A column's new labels are admitted together if they are likely to be all that it has.
Otherwise, the fuller the model, the more often a label must have been seen. So IDs cost
nothing, and late levels still find room.
"""

from collections.abc import Hashable
from typing import NamedTuple

from .._cells.kind import GAP, OTHER, Tally
from .terms import Term

FEW_LEVELS = 100
_HANDFUL = 10  # of levels, which are never taken for the first of many IDs


class Waiting(NamedTuple):
    """The labels of a batch that have no feature in a term."""

    term: Term
    tally: Tally
    is_declared: bool
    is_complete: bool  # whether no further labels are to be expected

    @property
    def n_levels(self) -> int:
        """How many the term would have with these."""
        return self.term.n_levels + len(self.tally)

    def without_gaps(self) -> "Waiting":
        """Return just the levels."""
        tally = {label: n for label, n in self.tally.items() if label is not GAP}
        return self._replace(tally=tally)

    def sightings(self) -> Tally:
        """Return how often each has been seen, in all."""
        earlier = self.term.sightings
        return {label: n + earlier.get(label, 0) for label, n in self.tally.items()}


Admitted = list[tuple[Term, Hashable]]


def admitted(
    all_waiting: list[Waiting], terms: list[Term], free: int, needs_all: bool
) -> Admitted:
    """Return the labels that get features, of which so many are `free`.

    A table without a penalty `needs_all` levels, to be the classical one.
    """
    found: Admitted = [(one.term, GAP) for one in all_waiting if GAP in one.tally]
    found = found[: max(0, free)]
    of_levels = [one.without_gaps() for one in all_waiting]
    others = []
    for one in sorted(of_levels, key=lambda one: one.n_levels):
        if _are_all_due(one, free - len(found), needs_all):
            found += [(one.term, label) for label in one.tally]
        else:
            others.append(one)
    if others:
        found += _most_frequent(others, terms, free, len(found))
    return found + _pools(all_waiting, found)[: max(0, free - len(found))]


def _are_all_due(waiting: Waiting, free: int, needs_all: bool) -> bool:
    """Tell whether all of a term's labels fit, and are no IDs."""
    term, tally, is_declared, is_complete = waiting
    if max(len(tally), len(term.sightings)) > free:
        return False
    is_few = waiting.n_levels <= (FEW_LEVELS if needs_all else _HANDFUL)
    if not term.n_pooled and (is_declared or is_few):
        return True
    return is_complete and 1 not in (term.sightings | waiting.sightings()).values()


def _most_frequent(
    all_waiting: list[Waiting], terms: list[Term], free: int, n_taken: int
) -> Admitted:
    """Admit labels by their sightings, and leave room for later gaps and pools."""
    n_levels = n_taken + sum(term.n_levels for term in terms)
    owed = sum((GAP not in term.places) + (OTHER not in term.places) for term in terms)
    free -= n_taken
    free -= min(owed, (free + n_levels) // 2)
    total = n_levels + free
    candidates = [
        (_priority(one) * sightings, one.term, label)
        for one in all_waiting
        for label, sightings in one.sightings().items()
    ]
    found: Admitted = []
    for score, term, label in sorted(candidates, key=lambda one: -one[0]):
        if score * (free - len(found)) < 2 * total or len(found) >= free:
            break
        found.append((term, label))
    return found


def _priority(waiting: Waiting) -> float:
    """Return how often a sighting counts: so a few levels come in at first sight."""
    if waiting.term.n_pooled or waiting.n_levels > FEW_LEVELS:
        return 1.0
    return 4 * FEW_LEVELS / waiting.n_levels


def _pools(all_waiting: list[Waiting], found: Admitted) -> Admitted:
    """Return "other" for each term that now first needs it."""
    is_admitted = {(id(term), label) for term, label in found}
    return [
        (term, OTHER)
        for term, tally, _, _ in all_waiting
        if OTHER not in term.places
        and any((id(term), label) not in is_admitted for label in tally)
    ]
