import numpy as np

from controller_service.runtime.messages import Timing
from controller_service.station.timing import WINDOW_SAMPLES, TimingStatistics


def test_percentiles_are_those_of_the_latest_samples():
    values = np.random.default_rng(1).exponential(size=2 * WINDOW_SAMPLES + 7).round(2)
    statistics = TimingStatistics()
    for cycles, value in enumerate(values.tolist()):
        statistics.add(Timing(0.01, cycles, 3, value, 2 * value))
        statistics.add(Timing(0.01, cycles, 3))  # a look between samples
    expected = np.percentile(values[-WINDOW_SAMPLES:], [50, 99, 100], method="inverted_cdf")
    summary = statistics.summary()
    for name, factor in (("lateness", 1), ("cycle", 2)):
        shown = [getattr(summary, f"{name}_{rank}_wall_s") for rank in ("p50", "p99", "max")]
        assert shown == (factor * expected).tolist()
    assert (summary.cycles, summary.missed) == (len(values) - 1, 3)


def test_a_new_control_process_starts_with_no_percentiles():
    statistics = TimingStatistics()
    statistics.add(Timing(0.01, 50, 0, 0.001, 0.002))
    statistics.add(Timing())
    assert statistics.summary() == TimingStatistics().summary()
    assert statistics.summary().cycle_max_wall_s is None
