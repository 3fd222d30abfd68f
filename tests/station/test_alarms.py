"""The four states of an alarm, the station's own alarms, and their routes."""

import asyncio

from controller_service.loop.modes import Mode
from controller_service.station.proxy import watch

ALARMS = "/api/v1/loops/reactor/alarms"


def standing(station):
    return [(a["id"], a["state"]) for a in station.get("loops/reactor").json()["alarms"]]


def test_an_alarm_passes_through_the_four_states(station):
    changes = []
    station.proxy.alarms.transitions.subscribe(lambda t: changes.append(t.change))
    high, normal = station.record(2.0, alarms=("cB_high",)), station.record()
    station.report(high)
    assert standing(station) == [("cB_high", "unacknowledged")]
    answer = station.request("POST", f"{ALARMS}/cB_high/ack").json()
    assert (answer["state"], answer["detail"]) == ("acknowledged", "cB = 2")
    station.report(normal)
    assert standing(station) == []
    station.report(high)
    station.report(normal)
    assert standing(station) == [("cB_high", "returned_unacknowledged")]
    for _ in range(2):
        assert station.request("POST", f"{ALARMS}/cB_high/ack").json()["state"] == "normal"
    assert changes == ["raised", "acknowledged", "cleared", "raised", "cleared", "acknowledged"]
    logged = station.get("events", kind="acknowledgement").json()
    assert [(e["alarm"], e["user"], e["channel"]) for e in logged] == [
        ("cB_high", "anonymous", "rest")
    ] * 2


def test_the_list_has_every_alarm_and_the_urgent_first(station):
    station.report(station.record(alarms=("d_saturated", "failsafe", "cB_high")))
    ids = [alarm["id"] for alarm in station.request("GET", ALARMS).json()]
    assert ids[:3] == ["failsafe", "cB_high", "d_saturated"]
    assert {"cB_bad", "overrun", "storage_failure", "control_silent"} < set(ids)
    assert "did you mean 'cB_high'" in station.request("POST", f"{ALARMS}/cB_hi/ack", 404).text


def test_alarms_outlive_the_control_process_and_the_station(open_station):
    station = open_station()
    station.report(station.record(2.0, alarms=("cB_high",)))
    station.proxy.detach("it ended")
    assert standing(station) == [
        ("control_silent", "unacknowledged"),
        ("cB_high", "unacknowledged"),
    ]
    station.request("POST", f"{ALARMS}/cB_high/ack")
    station = open_station()
    assert standing(station) == [("control_silent", "unacknowledged"), ("cB_high", "acknowledged")]
    assert "cB_high" in station.proxy.attach(lambda _: None).active_alarms


def test_a_control_process_that_falls_silent_raises_an_alarm(station):
    async def until_raised():
        watching = asyncio.create_task(watch([station.proxy]))
        await station.proxy.changed()
        watching.cancel()

    station.report(station.record(), after_wall_s=-10)
    station.run(until_raised())
    assert station.proxy.alarms.active() == ("control_silent",)
    state = station.get("loops/reactor").json()
    assert (state["speed"], state["timing"]["period_wall_s"]) == (None, None)
    station.report(station.record())
    assert station.proxy.alarms.active() == ()


def test_a_plant_gets_a_moment_to_start_but_none_to_vanish(station):
    away = station.record(time_s=None, actual_mode=Mode.OFFLINE, alarms=("connection_lost",))
    seen = []
    for at, record in [(0, away), (4, away), (6, away), (7, station.record()), (7.1, away)]:
        station.report(record, after_wall_s=at)
        seen.append("connection_lost" in station.proxy.alarms.active())
    assert seen == [False, False, True, False, True]


def test_overruns_are_an_alarm_only_while_they_last(station):
    missed, seen = 0, []
    for second, newly_missed in enumerate([0] * 10 + [5] + [0] * 10 + [10] * 5 + [0] * 12):
        missed += newly_missed
        station.report(station.record(), second, cycles=16 * second, missed=missed)
        seen.append("overrun" in station.proxy.alarms.active())
    assert (any(seen[:21]), seen[25], seen[-1]) == (False, True, False)


def test_a_subscriber_that_fails_harms_no_other(station):
    seen = []
    transitions = station.proxy.alarms.transitions
    transitions.subscribe(lambda _: 1 / 0)
    unsubscribe = transitions.subscribe(lambda transition: seen.append(transition.change))
    station.report(station.record(2.0, alarms=("cB_high",)))
    unsubscribe()
    station.report(station.record())
    assert seen == ["raised"]
