"""What is watched in a device's rows as they come: whether they can wait, and whether their sign is right."""

from dataclasses import dataclass, field

from diagnostics.sources.format import Values
from diagnostics.sources.rows import readings

_REMEMBERED_S, _REMEMBERED = 20.0, 4
_RISE_C, _FALL_V, _HOT_C = 5.0, 0.35, (60.0, 80.0)
_URGENT_FOR_S = 120.0
_LEAST_STEP_V, _LEAST_STEP_A, _STEP_WITHIN_S = 0.003, 0.5, 120.0
_LEAST_VOTES = 40


@dataclass
class Watch:
    """Its fields are plain JSON."""

    levels: list[list[float]] = field(default_factory=list)  # a minute or so of time, lowest volts and most degrees
    urgent_until_s: float = 0.0
    last_load: list[float] = field(default_factory=list)  # time, amperes and volts
    agreeing: int = 0
    disagreeing: int = 0

    def see(self, row: Values, at_s: float) -> None:
        volts, degrees = readings(row, "v"), [each for each in readings(row, "t") if each not in (254, 255)]
        time_s, earlier = row["time"], self.levels or [[0.0, 0.0, 25.0]]
        low_v, hot_c = min(volts, default=earlier[-1][1]), max(degrees, default=earlier[-1][2])
        # A change, so that a probe that is stuck hot does not hurry every message for ever.
        coolest_c = min(level[2] for level in earlier)
        is_heating = hot_c - coolest_c >= _RISE_C if self.levels else False
        has_fallen = max(level[1] for level in earlier) - low_v >= _FALL_V
        if is_heating or has_fallen or any(coolest_c <= limit < hot_c for limit in _HOT_C):
            self.urgent_until_s = at_s + _URGENT_FOR_S
        if not self.levels or abs(time_s - earlier[-1][0]) >= _REMEMBERED_S:
            self.levels = [*self.levels[1 - _REMEMBERED :], [time_s, low_v, hot_c]]
        if volts and (amperes := row.get("current_a")) is not None:
            self._see_the_load([time_s, amperes, (low_v + max(volts)) / 2])

    def _see_the_load(self, load: list[float]) -> None:
        """Votes on the current's sign. `load` is a time, the current, and the cells' voltage."""
        step_s, step_a, step_v = (new - old for new, old in zip(load, self.last_load or load, strict=True))
        if 0 < step_s < _STEP_WITHIN_S and abs(step_a) >= _LEAST_STEP_A and _LEAST_STEP_V <= abs(step_v) < _FALL_V:
            self._vote(step_a * step_v > 0)
        self.last_load = load

    def _vote(self, agrees: bool) -> None:
        self.agreeing, self.disagreeing = self.agreeing + agrees, self.disagreeing + (not agrees)
        if self.agreeing + self.disagreeing > 10 * _LEAST_VOTES:  # a firmware update can change it
            self.agreeing, self.disagreeing = self.agreeing // 2, self.disagreeing // 2

    @property
    def is_reversed(self) -> bool | None:
        """Whether the voltage falls as the current says that it charges. None while it cannot tell."""
        votes = self.agreeing + self.disagreeing
        is_clear = votes >= _LEAST_VOTES and max(self.agreeing, self.disagreeing) >= 0.8 * votes
        return self.disagreeing > self.agreeing if is_clear else None
