"""The station's state for Prometheus, read afresh at each scrape. Unknown values are left out."""

from collections.abc import Iterator, Mapping

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, ProcessCollector
from prometheus_client import generate_latest as exposition
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller_service.loop.modes import Mode
from controller_service.loop.scanner import good_values
from controller_service.station.history.historian import Historian
from controller_service.station.proxy import LoopProxy

# A name ending in _total is a counter. Each has the label `loop` before those listed.
_OF_A_LOOP: dict[str, tuple[str, tuple[str, ...]]] = {
    "connected": ("Whether the loop is connected and cycling", ()),
    "mode": ("1 for the actual mode", ("mode",)),
    "design": ("1 for the active design", ("design",)),
    "setpoint": ("The operator's target", ("signal",)),
    "measurement": ("A measurement, while it is good", ("signal",)),
    "measurement_good": ("Whether a measurement is good", ("signal",)),
    "output": ("The command to the plant", ("signal",)),
    "applied": ("The read-back of an output, while it can be read", ("signal",)),
    "speed": ("Plant seconds per wall second", ()),
    "period_wall_seconds": ("The time between samples", ()),
    "cycles_total": ("Samples taken by this control process", ()),
    "missed_cycles_total": ("Samples skipped because their deadline had passed", ()),
    "lateness_wall_seconds": ("From the deadline to waking, in recent samples", ("percentile",)),
    "cycle_wall_seconds": ("From waking to the answered write, in recent samples", ("percentile",)),
    "commands_total": ("Commands that the loop has judged", ("result",)),
    "alarm_active": ("Whether an alarm is active", ("alarm", "priority")),
    "alarm_unacknowledged": ("Whether an alarm awaits acknowledgement", ("alarm", "priority")),
}

Reading = tuple[str, tuple[str, ...], float | None]

router = APIRouter(tags=["health"])


class MetricsText(Response):
    media_type = "text/plain"


@router.head("/metrics", response_class=MetricsText, include_in_schema=False)
@router.get("/metrics", response_class=MetricsText)
async def get_metrics(request: Request) -> Response:
    """In the text format of Prometheus."""
    return Response(exposition(request.app.state.metrics), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def build_registry(
    proxies: Mapping[str, LoopProxy], historian: Historian | None
) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_StationCollector(proxies, historian))
    return registry


class _StationCollector(Collector):
    def __init__(self, proxies: Mapping[str, LoopProxy], historian: Historian | None) -> None:
        self._proxies = proxies
        self._historian = historian

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for name, (meaning, labels) in _OF_A_LOOP.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = kind(f"reactorloop_{name}", meaning, labels=("loop", *labels))
        for loop, proxy in self._proxies.items():
            for name, labels, value in (*_state(proxy), *_timing(proxy), *_signals(proxy)):
                if value is not None:
                    families[name].add_metric((loop, *labels), value)
        yield from families.values()
        if historian := self._historian:
            yield GaugeMetricFamily(
                "reactorloop_history_waiting", "Rows not yet on the disk", historian.waiting
            )
            yield CounterMetricFamily(
                "reactorloop_history_dropped", "Rows lost to a full queue", historian.dropped
            )


def _state(proxy: LoopProxy) -> Iterator[Reading]:
    yield "connected", (), proxy.is_connected
    yield "speed", (), proxy.speed
    for mode in Mode:
        yield "mode", (mode.value,), mode is proxy.record.actual_mode
    for design in proxy.setup.designs:
        yield "design", (design,), design == proxy.settings.design
    for result, count in proxy.commands.items():
        yield "commands_total", (result,), count
    for alarm_id, state in proxy.alarms.states.items():
        labels = (alarm_id, proxy.alarms.definitions[alarm_id].priority)
        yield "alarm_active", labels, state.active
        yield "alarm_unacknowledged", labels, not state.acknowledged


def _timing(proxy: LoopProxy) -> Iterator[Reading]:
    timing = proxy.timing
    yield "cycles_total", (), timing.cycles
    yield "missed_cycles_total", (), timing.missed
    if proxy.is_connected:
        yield "period_wall_seconds", (), timing.period_wall_s
        yield "lateness_wall_seconds", ("50",), timing.lateness_p50_wall_s
        yield "lateness_wall_seconds", ("99",), timing.lateness_p99_wall_s
        yield "lateness_wall_seconds", ("100",), timing.lateness_max_wall_s
        yield "cycle_wall_seconds", ("50",), timing.cycle_p50_wall_s
        yield "cycle_wall_seconds", ("99",), timing.cycle_p99_wall_s
        yield "cycle_wall_seconds", ("100",), timing.cycle_max_wall_s


def _signals(proxy: LoopProxy) -> Iterator[Reading]:
    record = proxy.record
    good = good_values(record.measurements)
    for name in record.measurements:
        yield "measurement", (name,), good.get(name)
        yield "measurement_good", (name,), name in good
    for name, value in proxy.targets.items():
        yield "setpoint", (name,), value
    for name, value in record.outputs.items():
        yield "output", (name,), value
    for name, value in record.applied.items():
        yield "applied", (name,), value
