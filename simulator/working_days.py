"""The days of vans, buses and stationary storage, as endless steps. Day 0 starts at midnight."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from diagnostics.arrays import DAY_S, HOUR_S, Floats
from diagnostics.kernels.filters import low_pass
from simulator.checks import ParameterError, require_fields
from simulator.duty import Step

_PARKED_DT_S = 600.0


@dataclass(frozen=True)
class Use:
    kind: str = "van"
    interval_s: float = 20.0  # between logged samples
    logs_charges: bool = True
    mean_c: float = 15.0  # the climate
    day_of_year: float = 60.0

    def __post_init__(self) -> None:
        if self.kind not in _DAYS:
            raise ParameterError(f"kind must be one of {', '.join(_DAYS)}, not {self.kind!r}.")
        require_fields(self, interval_s=(0.01, 300), mean_c=(-20, 40))


class _Day:
    """Builds one day's steps."""

    def __init__(self, use: Use, number: int, weather_c: float, random: np.random.Generator) -> None:
        self.use, self.random, self.start_s = use, random, number * DAY_S
        self.is_weekday, self.is_sunday = number % 7 < 5, number % 7 == 6
        self.mean_c = use.mean_c - 9 * np.cos(2 * np.pi * (use.day_of_year + number - 20) / 365) + weather_c
        # The load moves between samples, as it does in a vehicle, so counted charge is never exact.
        self.every = 2 if use.interval_s >= 10 else 1
        self.dt_s = use.interval_s / self.every

    def air_c(self, hour: float) -> float:
        return float(np.clip(self.mean_c + 4 * np.sin(2 * np.pi * (hour - 9) / 24), -25, 45))

    def coolant_c(self, hour: float) -> float:
        return (self.air_c(hour) + 22) / 2  # the thermal system pulls it halfway to room temperature

    def parked_until(self, hour: float) -> Step:
        return Step(
            until_s=self.start_s + hour * HOUR_S, dt_s=_PARKED_DT_S, log_every=0, coolant_c=self.air_c(hour - 2)
        )

    def awake(self, hour: float, duration_s: float, balances: bool = False) -> Step:
        return Step(
            0.0, duration_s, dt_s=self.dt_s, log_every=self.every, coolant_c=self.coolant_c(hour), balances=balances
        )

    def drive(self, hour: float, hours: float, mean_c_rate: float) -> Step:
        time_s = np.arange(0, hours * HOUR_S, self.dt_s)

        def wander(constant_s: float) -> Floats:
            values = low_pass(time_s, self.random.standard_normal(len(time_s)), constant_s)
            return values / (values.std() + 1e-9)

        demand = np.clip(1 + 0.9 * wander(15) + 0.45 * wander(300), -1.2, 4) * (wander(60) > -1.0)
        return Step(
            -mean_c_rate * demand - 0.004,
            len(time_s) * self.dt_s,
            dt_s=self.dt_s,
            log_every=self.every,
            stops_when_empty=True,
            low_soc=0.12,
            coolant_c=self.coolant_c(hour),
        )

    def charge(self, hour: float, c_rate: float, to_soc: float) -> Step:
        every = self.every if self.use.logs_charges else 0
        return Step(
            c_rate,
            10 * HOUR_S,
            dt_s=self.dt_s,
            log_every=every,
            holds_voltage=True,
            end_c_rate=min(0.08, c_rate / 2),
            high_soc=to_soc,
            coolant_c=self.coolant_c(hour),
            balances=bool(every),
        )


def _van(day: _Day) -> Iterator[Step]:
    random = day.random
    if day.is_sunday or random.random() < 0.1:
        return
    hour = random.uniform(6, 9)
    yield day.parked_until(hour)
    yield day.awake(hour, 120)
    yield day.drive(hour, random.uniform(0.6, 1.6), random.uniform(0.2, 0.33))
    if random.random() < 0.25:
        yield day.charge(hour + 2, 0.8, random.uniform(0.7, 0.85))
    if random.random() < 0.6:
        yield day.parked_until(hour + random.uniform(4, 6))
        yield day.drive(hour + 5, random.uniform(0.4, 1.0), random.uniform(0.2, 0.3))
    yield day.awake(hour + 6, 600)
    if random.random() < 0.85:
        yield day.parked_until(random.uniform(17, 21))
        to_soc = random.choice([0.8, 0.9, 1.0])
        yield day.charge(20, random.choice([0.2, 0.3]), to_soc)
        yield day.awake(23, HOUR_S if to_soc == 1 else 600, balances=True)


def _bus(day: _Day) -> Iterator[Step]:
    hour = day.random.uniform(5, 6.5)
    yield day.parked_until(hour)
    for trip in range(3 if day.is_weekday else 2):
        yield day.drive(hour + 3 * trip, day.random.uniform(1.2, 1.6), 0.25)
        yield day.charge(hour + 3 * trip, 1.0, day.random.uniform(0.6, 0.75))
        yield day.parked_until(hour + 3 * (trip + 1))
    yield day.charge(16, 0.3, 1.0 if day.random.random() < 0.5 else 0.9)
    yield day.awake(19, 1200, balances=True)


def _storage(day: _Day) -> Iterator[Step]:
    """Solar by day and a house by night. It never sleeps."""
    random = day.random
    for until_hour, mean_c_rate in ((8, -0.025), (16, random.uniform(0.04, 0.16)), (24, -random.uniform(0.04, 0.08))):
        time_s = np.arange(0, 8 * HOUR_S, day.use.interval_s)
        clouds = low_pass(time_s, random.standard_normal(len(time_s)), 400.0)
        c_rate = mean_c_rate * np.clip(1 + 0.4 * clouds / (clouds.std() + 1e-9), 0.05, 2.5)
        idle = Step(until_s=day.start_s + until_hour * HOUR_S, dt_s=day.use.interval_s, coolant_c=day.coolant_c(12))
        yield replace(
            idle,
            c_rate=c_rate,
            stops_when_full=mean_c_rate > 0,
            stops_when_empty=mean_c_rate < 0,
            low_soc=0.1 if mean_c_rate < 0 else -1,
            high_soc=0.98 if mean_c_rate > 0 else 2,
            balances=mean_c_rate > 0,
        )
        yield idle


def _shuttle(day: _Day) -> Iterator[Step]:
    """Never parked, so that there is always something to watch."""
    for hour in range(0, 24, 2):
        yield day.drive(hour, 1.2, 0.3)
        yield day.charge(hour, 0.8, 0.85)
        yield replace(day.awake(hour, 2 * HOUR_S), until_s=day.start_s + (hour + 2) * HOUR_S)


def _shelf(day: _Day) -> Iterator[Step]:
    """It only stands, in a warehouse or a depot, and is read twice an hour."""
    for hour in range(0, 24, 6):
        yield Step(until_s=day.start_s + (hour + 6) * HOUR_S, dt_s=1800.0, coolant_c=day.air_c(hour + 3))


_DAYS: dict[str, Callable[[_Day], Iterator[Step]]] = {
    "van": _van,
    "bus": _bus,
    "storage": _storage,
    "shuttle": _shuttle,
    "shelf": _shelf,
}


def working_days(use: Use, random: np.random.Generator) -> Iterator[Step]:
    weather_c = 0.0
    for number in count():
        weather_c = 0.75 * weather_c + 2.5 * random.standard_normal()
        day = _Day(use, number, weather_c, random)
        yield from _DAYS[use.kind](day)
        yield day.parked_until(24)
