"""Everything that the solver remembers about one target, and its saved form."""

from dataclasses import dataclass, field
from math import inf
from typing import Any, Literal, NamedTuple

import numpy as np

from . import epochs
from . import layout as at
from .estimate import dense_estimate
from .layout import Floats, Indices
from .moments import Moments

Switch = bool | Literal["auto"]
Beta = float | Literal["adaptive"]


class Settings(NamedTuple):
    """The parameters that shape a step."""

    beta: Beta
    relaxation: float
    fit_intercept: bool
    precondition: Switch
    average: Switch

    def scales_columns(self, wide: bool) -> bool:
        """Tell whether a fit may scale; a `wide` one would lose its minimum norm."""
        return self.precondition is True or (self.precondition == "auto" and not wide)


@dataclass(eq=False)
class State:
    """Plain arrays and numbers; `layout` names the entries of the two arrays."""

    table: Floats
    tally: Floats
    settings: Settings
    dimension: int  # unknowns to learn, which sets the pace of every decision
    sparse: bool = False  # which form the table is in
    steps: int = 0
    guessed: bool = False  # the run began at a given point, not at zero

    preconditioned: bool = False
    anchored: bool = False  # the fit is held to pass through the mean measurement
    survey: Moments | None = None  # of the first rows, before any preconditioning
    next_refresh: float = inf

    averaged: bool = False
    stalled_level: float = inf  # the level at which the average began
    best_level: float = inf  # lowest level since the average began
    noise_share: float = 1.0  # level relative to the spread of the targets

    # The stall rule. A level is a window's mean absolute residual.
    window_start: int = 0
    window_end: int = 0
    level: float = inf
    level_midpoint: float = 0.0  # of the window that gave `level`
    bar: float = inf  # what the next level must beat to count as progress
    progressing: bool = True
    calm_since: int = 0  # windows lengthen while nothing changes
    spread: float = 0.0  # mean absolute deviation of the targets
    watched: int = 0  # rows behind `spread` and the targets' mean
    resolution: float = 0.0  # relative size of the input's rounding errors
    settled_at: float = inf  # step at which the level fell to rounding, if it is there

    _estimate: tuple[Floats, float] | None = field(default=None, repr=False)

    @property
    def n_features(self) -> int:
        """Length of a row."""
        return self.table.shape[1] - 2

    @property
    def guarded(self) -> bool:
        """Whether steps need more than Algorithm 1."""
        return len(self.table) == at.GUARDED_FIELDS

    @property
    def coasting(self) -> float:
        """Distance still to travel per unit of velocity."""
        beta = float(self.tally[at.BETA])
        return beta / (1 - beta)

    def copy(self) -> "State":
        """Return a state that can advance without affecting this one."""
        twin = object.__new__(State)
        twin.__dict__.update(self.__dict__)
        twin.table, twin.tally = self.table.copy("K"), self.tally.copy()
        twin._estimate = None
        return twin

    def skip(self, steps: int) -> None:
        """Count steps that were taken elsewhere, keeping each decision as far ahead."""
        self.steps += steps
        self.calm_since += steps
        self.window_start += steps
        self.window_end += steps
        self.level_midpoint += steps
        self.next_refresh += steps

    def estimate(self) -> tuple[Floats, float]:
        """Return the coefficients and intercept, computed at most once per update."""
        if self._estimate is None:
            if self.sparse:
                self._estimate = self._sparse_estimate(self.table)
            else:
                self._estimate = dense_estimate(self.table, self.tally, self.anchored)
        return self._estimate

    def forget_estimate(self) -> None:
        """Note that the arrays have changed."""
        self._estimate = None

    def estimate_at(self, columns: Indices) -> tuple[Floats, float]:
        """Return some of the coefficients, and the intercept, without O(n) work."""
        if self._estimate is None and self.sparse:
            return self._sparse_estimate(self.table.T[np.append(columns, [-2, -1])].T)
        coef, intercept = self.estimate()
        return coef[columns], intercept

    def _sparse_estimate(self, table: Floats) -> tuple[Floats, float]:
        n, point = table.shape[1] - 2, table[at.COEF].copy()
        if self.tally[at.AVERAGE_WEIGHT] > 0:
            point[n:] += self.coasting * table[at.VELOCITY, n:]
            point -= table[at.LAG] / self.tally[at.AVERAGE_WEIGHT]
        else:
            point[:n] -= self.coasting * epochs.decode(
                table[at.VELOCITY, :n], self.tally
            )
        if self.preconditioned:
            point[:n] += point[n + 1] * table[at.SCALED_CENTRE, :n]
        return point[:n], float(point[n])

    def use_form(self, sparse: bool) -> None:
        """Rewrite the table for the other kind of kernel, in O(n).

        The dense form is the plain one, in which all other Python code works.
        """
        if sparse == self.sparse:
            return
        n, sign = self.n_features, 1.0 if sparse else -1.0
        table = self.table = np.ascontiguousarray(self.table)
        if not sparse:
            table[at.VELOCITY, :n] = epochs.decode(table[at.VELOCITY, :n], self.tally)
        table[at.COEF, :n] += sign * self.coasting * table[at.VELOCITY, :n]
        if self.guarded:
            self._convert_guarded_fields(sign)
        if sparse:
            epochs.encode(table[at.VELOCITY, :n], self.tally)
        self.table = np.asfortranarray(table) if sparse else table
        self.sparse = sparse

    def _convert_guarded_fields(self, sign: float) -> None:
        table, n, weight = self.table, self.n_features, self.tally[at.MOMENT_WEIGHT]
        # In the dense form PRESENCE counts absences, so dense rows need not touch it.
        table[at.PRESENCE, :n] += sign * weight
        if not self.preconditioned:
            return
        centre, sums = table[at.CENTRE, :n], table[at.SUM, :n]
        table[at.SQUARES, :n] += centre * (2 * sign * sums + weight * centre)
        sums += sign * weight * centre
        for vector in (table[at.COEF], table[at.VELOCITY], table[at.LAG]):
            vector[:n] += vector[n + 1] * table[at.SCALED_CENTRE, :n]
            vector[n + 1] = 0.0
        if self.settings.fit_intercept:
            coast = (sign > 0) * self.coasting * (centre @ table[at.VELOCITY, :n])
            table[at.COEF, n] += coast  # COEF of a feature already includes it
            for vector in (table[at.COEF], table[at.VELOCITY], table[at.LAG]):
                vector[n] -= sign * (centre @ vector[:n])

    def save(self) -> dict[str, Any]:
        """Return the state as built-in types and arrays."""
        saved = {name: value for name, value in vars(self).items() if name[0] != "_"}
        saved["settings"] = self.settings._asdict()
        saved["survey"] = self.survey and self.survey._asdict()
        return saved

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "State":
        """Rebuild a saved state, copying arrays that may be read-only maps."""
        values = _with_own_arrays(saved)
        values["settings"] = Settings(**saved["settings"])
        if saved["survey"] is not None:
            values["survey"] = Moments(**_with_own_arrays(saved["survey"]))
        state = cls(**values)
        state.table = np.asarray(state.table, order="F" if state.sparse else "C")
        return state


def _with_own_arrays(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: np.array(value, np.float64) if isinstance(value, np.ndarray) else value
        for name, value in values.items()
    }
