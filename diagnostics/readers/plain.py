"""Telemetry written as plain CSV."""

import numpy as np
import polars as pl

from diagnostics.telemetry import Telemetry


def plain_csv(
    log: Telemetry, *, header: bool = True, with_soc: bool | None = None, with_insulation: bool | None = None
) -> bytes:
    columns = {"time": log.time_s, "current_a": log.current_a}
    for prefix, values in (("v", log.voltage_v), ("t", log.temperature_c)):
        columns |= {f"{prefix}{index + 1}": column for index, column in enumerate(values.T)}
    if np.isfinite(log.soc_percent).any() if with_soc is None else with_soc:
        columns["soc_percent"] = log.soc_percent
    frame = pl.DataFrame(columns, nan_to_null=True)
    if np.all(log.time_s % 1 == 0):
        frame = frame.with_columns(pl.col("time").cast(pl.Int64))
    flags = (pl.Series(f"bal{index + 1}", column, nan_to_null=True) for index, column in enumerate(log.balancing.T))
    frame = frame.with_columns(flag.cast(pl.Int8) for flag in flags)
    if np.isfinite(log.insulation_kohm).any() if with_insulation is None else with_insulation:
        frame = frame.with_columns(pl.Series("insulation_kohm", log.insulation_kohm, nan_to_null=True))
    return frame.write_csv(include_header=header, float_scientific=False).encode()
