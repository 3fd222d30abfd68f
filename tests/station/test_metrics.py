from prometheus_client.parser import text_string_to_metric_families

from controller_service.loop.modes import Mode
from reactor_core.signals import Quality


def scrape(station):
    families = text_string_to_metric_families(station.request("GET", "/metrics").text)
    return {
        (s.name.removeprefix("reactorloop_"), *(v for k, v in s.labels.items() if k != "loop")): (
            s.value
        )
        for family in families
        for s in family.samples
    }


def test_metrics_follow_the_loop(station):
    station.request("PUT", "/api/v1/loops/reactor/setpoints", json={"cB": 1.05})
    station.request("PUT", "/api/v1/loops/reactor/setpoints", 422, json={"cB": 9})
    station.report(station.record(1.4, alarms=("cB_high",)), after_wall_s=600, cycles=7, missed=2)
    expected = {
        ("connected",): 1,
        ("mode", "auto"): 1,
        ("mode", "manual"): 0,
        ("setpoint", "cB"): 1.05,
        ("measurement", "cB"): 1.4,
        ("cycles_total",): 7,
        ("missed_cycles_total",): 2,
        ("commands_total", "accepted"): 1,
        ("commands_total", "refused"): 1,
        ("alarm_active", "cB_high", "medium"): 1,
        ("alarm_active", "cB_low", "high"): 0,
    }
    assert expected.items() <= scrape(station).items()


def test_a_value_that_is_not_good_is_left_out(station):
    station.report(station.record(1.4, Quality.STALE), after_wall_s=600)
    metrics = scrape(station)
    assert metrics["measurement_good", "cB"] == 0
    assert ("measurement", "cB") not in metrics


def test_the_read_back_is_in_the_state_and_the_metrics_while_it_is_known(station):
    assert station.get("loops/reactor").json()["applied"] == {"d": None}
    station.report(station.record(actual_mode=Mode.TRACKING, applied={"d": 0.25}), 600)
    state, metrics = station.get("loops/reactor").json(), scrape(station)
    assert (state["actual_mode"], state["applied"]) == ("tracking", {"d": 0.25})
    assert (metrics["mode", "tracking"], metrics["applied", "d"]) == (1, 0.25)
    station.report(station.record(applied={}), 601)
    assert station.get("loops/reactor").json()["applied"] == {"d": None}
    assert ("applied", "d") not in scrape(station)


def test_a_set_point_that_tracks_is_the_last_samples_until_auto(station, monkeypatch):
    configs = station.proxy.setup.config.setpoints
    station.request("PUT", "/api/v1/loops/reactor/setpoints", json={"cB": 1.05})
    monkeypatch.setitem(configs, "cB", configs["cB"].model_copy(update={"track": True}))
    for mode, tracking, shown in [
        (Mode.MANUAL, ["cB"], 0.95),
        (Mode.TRACKING, ["cB"], 0.95),
        (Mode.AUTO, [], 1.05),
    ]:
        station.report(station.record(actual_mode=mode, setpoints={"cB": 0.95}), 600)
        state = station.get("loops/reactor").json()
        assert (state["tracking_setpoints"], state["setpoints"]) == (tracking, {"cB": shown})
        assert scrape(station)["setpoint", "cB"] == shown
