"""The tuned numbers of `charge_drift`. Charge is in rated capacities, and a rate is a day's."""

from dataclasses import dataclass

from diagnostics.features.prediction import Sinking


@dataclass(frozen=True)
class Parameters:
    # An SOC drop in the daily deviations
    sigmas: float = 6.5  # every cell is tested every day, so the threshold lies far out in the noise's tail
    min_loss: float = 0.004  # a few millivolts, which a sensor can drift by
    min_rate: float = 0.00015  # healthy cells' self-discharge can differ by this much with the season
    timing_days: float = 0.1  # a day's deviation is placed within its day only to some hours
    seen_share: float = 0.6  # of a fitted loss, which the deviations themselves must show between its ends
    outlier: float = 2.0  # robust sigmas of the other cells' own drops
    urgent_rate: float = 0.003  # a slower drop loses little by waiting for a second day to confirm it
    odd: float = 0.04  # a cell this far from the rest meets each bend of the OCV curve alone
    resistance_as_charge: float = 0.04  # what twice the resistance reads as under a usual load
    held_days: int = 14  # of use, for which a short stands after it last passed the threshold
    # In the hourly deviations
    hourly_days: float = 3.0  # after these, the daily deviations show the drop by themselves
    hourly_days_before: int = 9  # of use, from which the cell's own deviation and scatter are learnt
    hourly_least_before: int = 10  # hours, without which there is no baseline
    hourly_least_span_days: float = 0.2  # a briefer drop cannot be told from a jump
    hourly_sigmas: float = 10.0  # many more onsets are tried than by the day
    hourly_screen_share: float = 0.7  # of `min_loss`: the screen must pass all that the close fit could report
    hourly_better_than_a_jump: float = 25.0  # in chi-squared
    hourly_outlier: float = 8.0  # robust sigmas of the other cells' drops
    hours_alike: float = 3.0  # the hours of one drive or charge share their errors
    hourly_rate_error: float = 0.12  # as a share: the fit's fixed terms take up a part of a drop within a day
    # A hard short, in the blocks
    most_unexplained_v: float = 0.025  # of the OCV fit, as with a garbled current. Then only whole days place a cell
    own_noise_v: float = 0.0004  # what no other cell can predict
    hard_reach: int = 16  # blocks, or about two hours of driving
    hard_screen_share: float = 0.75  # of `min_loss`: the screen must pass all that the close fit could report
    hard_learnt_days: float = 14.0  # from which the cell's own behaviour is learnt
    hard_sigmas: float = 10.0  # every block is tested
    hard_better_than_a_jump: float = 20.0  # in chi-squared
    curve_error: float = 0.03  # as a share of a deviation, once it is far from where the cell was
    resistance_error: float = 0.1  # of what a cell's resistance differs by: it moves with warmth and charge
    other_capacity: float = 0.04  # as a share: what the capacity of a cell that was swapped in may differ by
    knee_error: float = 0.01  # near empty, where the curve is least known and a soft short's loss reads too small
    clear_of_the_knee: float = 0.35  # the pack's SOC from which a cell that is 12% low is clear of it too
    emptied: float = 0.2  # no sensor's offset jumps by so much
    pack_swing_v: float = 0.1  # over a smaller swing of the pack, a sensor's offset cannot be told from an emptied cell
    in_step_share: float = 0.03  # of that swing: a reading that follows the pack so closely has a sensor's offset
    hard_rate_error: float = 0.15  # as a share
    blocks_alike: int = 6  # neighbouring blocks share their errors, which divides the log-likelihood
    # What else can explain a drop
    ordinary_sigmas: float = 4.5  # of the other cells' drops, where something moves all cells unequally
    bled_asleep_share: float = 0.25  # of what the flags show: a BMS can go on balancing while its logger sleeps
    balancing_days: float = 14.0  # over which a cell's share of the balancing is taken
    strongest_bleed_ohm: float = 20.0  # where the resistor is not known
    under_the_median: float = 0.002  # balancing takes no cell further down
    top_error: float = 0.1  # of what a cell's capacity differs by: the uncertainty of its SOC at the top of a charge
    averaged_by: float = 4.0  # a whole day lessens the OCV curve's error so many times, and several days again
    swing_days: int = 20  # over which a cell's own swings on LFP's flat curve are taken
    swing_margin: float = 1.5  # a later swing on the flat curve may exceed those seen so far by this factor
    first_days: int = 7  # of use, over which an old imbalance in LFP can come to light bit by bit
    old_imbalance: float = 0.07  # the most that does so
    tail_sigmas: float = 9.0  # where one healthy cell in ten million lies, if self-discharge scatters by a fifth
    most_healthy_rate: float = 0.0004  # over 1% a month, which doubles a healthy cell's
    from_the_start_share: float = 0.95  # of the record, which a healthy cell's self-discharge spans
    sensor_jump: float = 0.008  # some 6 mV
    past_shift: float = 0.015  # more days cannot confirm a drop that has stopped
    unequal_jumps: float = 1.6  # the factor by which a sense wire's two opposite jumps may differ in SOC
    unseen_use: float = 0.01  # what changes of use and season can move a healthy cell by in a sparse log
    parting_rate: float = 0.0003  # what self-discharge and balancing can truly take from it, on top of that
    fine_v: float = 0.002  # coarser steps of voltage misplace a cell
    checking_readings: int = 3  # in a day, of which two outvote a false one
    dithered_share: float = 0.25  # of a step's error is left, once the voltage moves across many steps
    curve_margin: float = 1.5  # what a misread curve can hide, in multiples of its usual error
    undithered_share: float = 1.2  # of the resolution, by which readings that stand still can misplace a cell
    # Detection limits and wear
    useful_rate: float = 0.05  # a cell that could hide more than this has no detection limit
    set_aside_error: float = 0.25  # as a share of a rate that was explained away, from the slope of the OCV fit
    wear_sigmas: float = 5.0  # each cell is tested for three kinds of wear
    usable_error: float = 0.01  # with cells known less well, the usable capacity is not stated
    weak_curve_errors: int = 6  # lost capacity must exceed this many times what a prior curve misreads
    most_step_ratio: float = 2.5  # load steps may show this many times the fitted excess of resistance, and no more
    offset_c_rate: float = 0.008  # a current sensor's offset that is reported
    offset_least_count: int = 8  # fewer estimates of the offset can agree by chance
    offset_agreeing_share: float = 0.8  # of those estimates, which must have one sign
    # The fast path. Its least is half of what the smallest loss that is ever reported reads as.
    watched_sinking: Sinking = Sinking(least_v=0.0012, sigmas=5.0, apart_share=0.15)


DEFAULTS = Parameters()
