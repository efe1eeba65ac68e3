"""The echo canceller of the examples, beside padasip's NLMS."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import padasip

from examples.echo_canceller import FILTERS, TAPS, babble, cancel, misalignment_db, room

from ..common import against, best_times, print_table


def rows(sound: Any) -> Iterator[list[Any]]:
    X, _, heard, paths = room(sound)
    X, final = np.ascontiguousarray(X), {}

    def theirs() -> None:
        nlms = padasip.filters.FilterNLMS(TAPS, mu=0.5, eps=0.1, w="zeros")
        nlms.run(heard, X)
        final["padasip NLMS"] = nlms.w

    def ours(name: str) -> None:
        final[name] = cancel(FILTERS[name], X, heard)[0].coef_

    times = best_times(theirs, *(lambda k=k: ours(k) for k in FILTERS), repeats=3)
    for (name, coef), seconds in zip(final.items(), times, strict=True):
        speed = against(times[0] / seconds, 20 if name == "NLMS" else None)
        yield [name, f"{misalignment_db(coef, paths[1]):.1f}", len(X) / seconds, speed]


def main() -> None:
    header = ["Filter", "Final misalignment, dB", "Samples a second", "Speed-up"]
    print_table("128 taps, 30 dB of signal to noise", header, rows(babble()))
