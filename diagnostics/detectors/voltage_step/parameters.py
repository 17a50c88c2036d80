"""The tuned numbers of `voltage_step`. Windows are counted in blocks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parameters:
    block_s: float = 0.2
    slowest_s: float = 32.0
    most_at_once: int = 2  # more cells that step together share a monitor board, not a short
    ohm_factor: float = 1.5  # the cell's resistance depends on charge, heat and how long the step is watched
    slow_ohm_factor: float = 2.2  # a step that is watched for minutes includes some draining
    bleed_factor: float = 2.5
    ohm_ah: tuple[float, float] = (0.015, 0.3)  # resistance times capacity, from power cells to small, cold ones
    usual_bleed_ohm: tuple[float, float] = (10.0, 300.0)
    least_slope_v: float = 0.2  # per capacity, on the flattest stretch of NMC's curve
    wander_v: float = 0.01  # what load and charge do to a sound cell's place among the others
    drawn_blocks: int = 100  # on each side of a step
    # The search for clear steps
    before: int = 150  # blocks
    before_s: float = 900.0
    least_before: int = 12
    afters: tuple[int, ...] = (4, 6, 9, 13, 17, 20, 23, 35, 50)  # a short must last for the first of these
    screen_sigmas: float = 4.5
    sigmas: float = 7.5
    quiet_sigmas: float = 6.0  # for five voltages, sampled fast under a steady load, where errors are plain noise
    least_v: float = 0.0003
    bend_charge: float = 0.012  # of capacity: the width of the curve's sharpest bends
    bend_share: float = 0.1  # of a cell's distance from the rest: one sigma of what a bend does to it
    hidden_apart_v: float = 0.008  # a flat stretch hides that distance
    knee_share: float = 0.01  # of the pack's own fall in a window, beyond the usual
    usual_fall: float = 0.01  # of its voltage
    most_candidates: int = 12
    # The search for faint steps, over longer windows
    faint_blocks_s: tuple[float, ...] = (1.0, 3.0, 10.0)
    faint_slowest_s: float = 1.2
    faint_before: int = 40  # blocks
    faint_least_before: int = 9
    faint_afters: tuple[int, ...] = (10, 16, 24, 36, 54)
    jump_share: float = 0.55  # of the whole step. Most cells' polarisation is about as large as their resistance
    polarisation_s: float = 20.0
    faint_screen_sigmas: float = 4.0
    faint_promising_sigmas: float = 2.0
    faint_sigmas: float = 6.0  # for five voltages
    faint_least_v: float = 0.0004
    faint_least_slow_v: float = 0.015  # above what a bleed current drops in a sense wire
    faint_wander_v: float = 0.00003  # what no averaging takes out of a sensor
    faint_apart_share: float = 0.003  # the same of a cell's distance from the rest
    resistance_spread: float = 0.1  # of sound cells, and so of their share in the pack's own moves
    charge_spread: float = 0.02
    faint_bend_share: float = 0.8  # of a bend in the pack's own voltage: what it can do to one cell against the rest
    faint_steep_share: float = 0.2
    faint_swing_share: float = 0.004  # the same of the pack's own move, beyond the usual
    faint_usual_swing: float = 0.02  # of its voltage
    transient_v: float = 0.002  # by which sound cells differ as a load sets in
    load_step_v: float = 0.015
    settling_s: float = 90.0
    faint_most_candidates: int = 6


DEFAULTS = Parameters()
