import csv
import io
import math
import time

import pytest
from asyncua import ua

from controller_service.loop.modes import Mode
from controller_service.station.scada.catalog import (
    NAMESPACE,
    PROGRAM_TAGS,
    TICK_WALL_S,
    controller_catalog,
)
from reactor_core.signals import Quality, Reading
from tests.emulator.peers import item, wait_until
from tests.support.cli import cli

SETPOINT, OUTPUT, MODE = "reactor.Setpoints.cB", "reactor.Outputs.d", "reactor.Mode"
MEASUREMENT, REFUSAL = "reactor.Measurements.cB", "reactor.LastRefusal"
APPLIED = "reactor.Applied.d"


def test_every_tag_is_in_the_tree_with_its_type_and_both_timestamps(peer, stage):
    assert peer.run(peer.client.get_namespace_index(NAMESPACE)) == 2
    tags = controller_catalog([stage.proxy.setup]).tags
    for tag, value in zip(tags, peer.read(*(tag.id for tag in tags)), strict=True):
        path = [f"2:{name}" for name in tag.id.split(".")]
        assert peer.run(peer.client.nodes.objects.get_child(path)) == peer.node(tag.id)
        assert value.SourceTimestamp
        assert value.ServerTimestamp
        assert value.Value.VariantType.name == tag.type or value.StatusCode.is_bad()
    assert {f"reactor.Timing.{name}" for name in dict(stage.proxy.timing)} <= {
        tag.id for tag in tags
    }


def test_the_tags_show_the_last_sample(peer, stage):
    record = stage.sample()
    expected = {
        SETPOINT: record.setpoints["cB"],
        MEASUREMENT: record.measurements["cB"].value,
        OUTPUT: record.outputs["d"],
        MODE: 1,
        "reactor.ActualMode": 1,
        "reactor.Design": "fuzzy-lqi",
        "reactor.Quality.cB": "good",
        "reactor.Estimates.cA": record.estimates["cA"],
        "reactor.Alarms.failsafe": False,
        "reactor.Timing.missed": 3,
    }
    assert peer.values(*expected) == list(expected.values())
    assert all(value.StatusCode.is_good() for value in peer.read(*expected))


def test_units_ranges_and_the_names_of_states(peer):
    assert peer.value(f"{SETPOINT}.EURange") == ua.Range(0.9, 1.2)
    assert peer.value(f"{SETPOINT}.EngineeringUnits").DisplayName.Text == "mol/L"
    kind = peer.run(peer.node(MODE).read_type_definition())
    assert kind == ua.NodeId(ua.ObjectIds.MultiStateDiscreteType)
    for tag, modes in ((MODE, list(Mode)[:2]), ("reactor.ActualMode", list(Mode))):
        assert [name.Text for name in peer.value(f"{tag}.EnumStrings")] == modes


@pytest.mark.parametrize(
    ("quality", "status", "shown"),
    [
        (Quality.UNCERTAIN, "Uncertain", 1.0),
        (Quality.STALE, "UncertainLastUsableValue", 1.0),
        (Quality.BAD, "BadSensorFailure", None),
    ],
)
def test_a_measurement_carries_its_quality_alone(peer, stage, quality, status, shown):
    stage.sample(measurements={"cB": Reading(1.0, quality)})
    assert peer.status(MEASUREMENT) == status
    assert peer.values(MEASUREMENT, "reactor.Quality.cB") == [shown, quality]
    statuses = [value.StatusCode.is_good() for value in peer.read(MEASUREMENT, OUTPUT)]
    assert statuses == [False, True]


@pytest.mark.parametrize(
    ("alarm", "changes"),
    [
        ("plant_trip", {"alarms": ("flag_bad",)}),
        ("watchdog_trip", {"alarms": ("flag_bad",)}),
        ("d_not_following", {"applied": {}}),
    ],
)
def test_an_alarm_whose_tag_cannot_be_read_is_not_good(peer, stage, alarm, changes):
    stage.sample(**changes)
    assert peer.status(f"reactor.Alarms.{alarm}") == "UncertainLastUsableValue"
    stage.calm()
    assert peer.status(f"reactor.Alarms.{alarm}") == "Good"


def test_nothing_of_the_plant_is_good_while_the_control_process_is_silent(peer, stage):
    heard = peer.watch(MEASUREMENT)
    stage.sample(is_old=True)
    wait_until(lambda: heard[-1] == "BadNoCommunication")
    tags = [tag.id for tag in controller_catalog([stage.proxy.setup]).tags]
    good = {tag for tag in tags if peer.status(tag) == "Good"}
    known_to_the_station = "Setpoints.cB Mode ActualMode Reason Design LastRefusal Quality.cB"
    known_to_the_station += " DiffersFromFile"
    known_to_the_station += "".join(f" Program.{name}" for name in PROGRAM_TAGS)
    known_to_the_station += " Alarms.control_silent Alarms.settings_lost Alarms.storage_failure"
    assert {tag for tag in good if ".Options." not in tag} == {
        f"reactor.{name}" for name in known_to_the_station.split()
    }
    assert peer.values("reactor.ActualMode", "reactor.Quality.cB") == [4, "bad"]
    assert "does not answer" in peer.value("reactor.Reason")


def test_subscribers_hear_of_one_value_a_tick_however_many_samples_there_are(peer, stage):
    began, heard = time.monotonic(), peer.watch(MEASUREMENT)
    for step in range(200):
        stage.sample(measurements={"cB": Reading(1 + step / 1000, Quality.GOOD)})
    wait_until(lambda: heard[-1] == 1.199)
    assert len(heard) <= 3 + (time.monotonic() - began) / TICK_WALL_S


def test_a_write_may_name_a_tag_twice(peer, stage):
    stage.sample()
    assert peer.send(item(MODE, 0), item(OUTPUT, 0.5), item(MODE, 1)) == ["Good"] * 3
    texts = [event["text"] for event in stage.events()[:3]]
    assert texts == ["mode auto", "output d = 0.5", "mode manual"]


def test_writes_act_in_order_and_are_logged(peer, stage):
    values = {SETPOINT: 1.15, "reactor.Design": "pi", MODE: 0, OUTPUT: 0.5}
    assert peer.write(values) == ["Good"] * 4
    assert peer.values(*values) == list(values.values())
    record = stage.sample()
    assert (record.actual_mode, record.design, record.outputs) == ("manual", "pi", {"d": 0.5})
    assert stage.proxy.settings.setpoints == {"cB": 1.15}
    event = stage.events()[0]
    assert (event["text"], event["refusal"]) == ("output d = 0.5", None)
    assert (event["user"], event["address"], event["channel"]) == (
        "anonymous",
        "127.0.0.1",
        "opcua",
    )


@pytest.mark.parametrize("kind", ["Byte", "Int32", "UInt32", "Int64", "Double"])
def test_a_mode_is_any_kind_of_number(peer, stage, kind):
    assert peer.send(item(MODE, ua.DataValue(ua.Variant(0, ua.VariantType[kind])))) == ["Good"]
    assert stage.proxy.settings.mode == "manual"
    assert peer.read(MODE)[0].SourceTimestamp.year > 2000


@pytest.mark.parametrize(
    ("tag", "value", "status", "words"),
    [
        (SETPOINT, 5.0, "BadOutOfRange", "outside 0.9 to 1.2"),
        (SETPOINT, math.nan, "BadOutOfRange", "not finite"),
        (SETPOINT, "1.1", "BadTypeMismatch", "one Double"),
        (SETPOINT, [1.1], "BadTypeMismatch", "one Double"),
        (MODE, 2, "BadOutOfRange", "0 (manual), 1 (auto)"),
        (MODE, 0.5, "BadOutOfRange", "0 (manual), 1 (auto)"),
        (MODE, -1, "BadOutOfRange", "0 (manual), 1 (auto)"),
        (OUTPUT, 0.5, "BadInvalidState", "only in manual"),
        ("reactor.Design", "pii", "BadOutOfRange", "did you mean 'pi'"),
        ("reactor.Design", "x" * 5000, "BadOutOfRange", "4096"),
        (MEASUREMENT, 1.0, "BadNotWritable", "read-only"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_refusal_is_coded_worded_and_logged_and_changes_nothing(
    peer, stage, tag, value, status, words
):
    heard, before, settings = peer.watch(tag), peer.read(tag), stage.proxy.settings
    refusals = peer.watch(REFUSAL)
    assert peer.write({tag: value}) == [status]
    wait_until(lambda: refusals[-1].startswith(f"{tag}: ") and words in refusals[-1])
    assert words in stage.events()[0]["refusal"]
    assert (peer.read(tag), stage.proxy.settings, len(heard)) == (before, settings, 1)


def write_float(peer, tag, value):
    return peer.send(item(tag, ua.DataValue(ua.Variant(value, ua.VariantType.Float))))[0]


@pytest.mark.parametrize("limit", [0.9, 1.2])
def test_a_float_at_a_limit_is_that_limit(peer, stage, limit):
    assert write_float(peer, SETPOINT, limit) == "Good"
    assert stage.proxy.settings.setpoints == {"cB": limit}
    assert write_float(peer, SETPOINT, 1.2000002) == "BadOutOfRange"
    assert "1.2000002 is outside 0.9 to 1.2" in peer.value(REFUSAL)


def test_a_float_meets_a_limit_that_only_the_design_knows(peer, stage, monkeypatch):
    low, high = 14 / 15, 7 / 6
    monkeypatch.setitem(
        stage.proxy.setup.designs["fuzzy-lqi"].law.design.setpoints, "cB", (low, high)
    )
    for limit, beyond in ((low, 0.933333), (high, 1.166667)):
        assert write_float(peer, SETPOINT, limit) == "Good"
        assert write_float(peer, SETPOINT, beyond) == "BadOutOfRange"
        assert stage.proxy.settings.setpoints == {"cB": limit}


def test_the_read_back_and_tracking_are_shown(peer, stage):
    stage.sample(actual_mode=Mode.TRACKING, outputs={"d": 0.5}, applied={"d": 0.25})
    assert peer.values(OUTPUT, APPLIED, "reactor.ActualMode") == [0.5, 0.25, 5]
    assert peer.write({APPLIED: 0.5}) == ["BadNotWritable"]
    stage.sample(applied={})
    assert (peer.status(APPLIED), peer.status(OUTPUT)) == ("BadNoDataAvailable", "Good")


@pytest.mark.parametrize("mode", [Mode.MANUAL, Mode.TRACKING])
def test_a_set_point_that_tracks_is_shown_as_of_the_last_sample(peer, stage, monkeypatch, mode):
    configs = stage.proxy.setup.config.setpoints
    stored = stage.proxy.settings.setpoints["cB"]
    stage.sample(actual_mode=mode, setpoints={"cB": 0.95})
    assert peer.value(SETPOINT) == stored
    monkeypatch.setitem(configs, "cB", configs["cB"].model_copy(update={"track": True}))
    assert peer.value(SETPOINT) == 0.95


def test_items_are_judged_one_by_one(peer, stage):
    values = {OUTPUT: 0.5, "reactor.Nothing": 1.0, SETPOINT: 1.0}
    assert peer.write(values) == ["BadInvalidState", "BadNodeIdUnknown", "Good"]
    assert stage.proxy.settings.setpoints == {"cB": 1.0}


def test_the_inner_set_point_is_the_operators_while_the_cascade_is_open(peer, stages):
    inner, cascade = "tube.Setpoints.T", "tube.Options.cascade"
    record = stages["tube"].sample()
    assert peer.values(inner, cascade) == [record.setpoints["T"], True]
    assert peer.write({inner: 325.0}) == ["BadInvalidState"]
    assert peer.write({cascade: False, inner: 325.0}) == ["Good", "Good"]
    assert stages["tube"].sample().setpoints["T"] == peer.value(inner) == 325.0


def test_an_item_that_is_enabled_again_reports_its_value_under_its_new_handle(peer, stage):
    session, heard = peer.client.uaclient, []

    def note(result):
        for notification in result.NotificationMessage.NotificationData:
            heard.extend(each.ClientHandle for each in notification.MonitoredItems)

    request = ua.CreateSubscriptionParameters(10, 10_000, 1000, PublishingEnabled=True)
    own = {"SubscriptionId": peer.run(session.create_subscription(request, note)).SubscriptionId}
    target = ua.ReadValueId(peer.node(SETPOINT).nodeid, ua.AttributeIds.Value)
    reporting = ua.MonitoringMode.Reporting
    new = ua.MonitoredItemCreateRequest(target, reporting, ua.MonitoringParameters(ClientHandle=1))
    creation = ua.CreateMonitoredItemsParameters(**own, ItemsToCreate=[new])
    item_id = peer.run(session.create_monitored_items(creation))[0].MonitoredItemId
    wait_until(lambda: heard == [1])

    change = ua.MonitoredItemModifyRequest(item_id, ua.MonitoringParameters(ClientHandle=2))
    modification = ua.ModifyMonitoredItemsParameters(**own, ItemsToModify=[change])
    peer.run(session.modify_monitored_items(modification))
    for mode in (ua.MonitoringMode.Disabled, reporting):
        switch = ua.SetMonitoringModeParameters(
            **own, MonitoringMode=mode, MonitoredItemIds=[item_id]
        )
        peer.run(session.set_monitoring_mode(switch))
    wait_until(lambda: heard == [1, 2])


def test_an_option_that_the_design_lacks_is_bad(peer, stages):
    learning = "jacket.Options.learning"
    stages["jacket"].sample()
    assert peer.write({learning: True, "jacket.Design": "pi"}) == ["Good", "Good"]
    assert peer.status(learning) == "BadNoDataAvailable"
    assert peer.write({learning: True}) == ["BadInvalidState"]


def test_the_tag_list_names_nodes_that_exist(peer, tmp_path):
    assert cli("tags", "vdv-isothermal", "-o", tmp_path / "tags.csv").status == 0
    rows = {
        row["name"]: row for row in csv.DictReader(io.StringIO((tmp_path / "tags.csv").read_text()))
    }
    for row in rows.values():
        level = peer.run(peer.client.get_node(row["node_id"]).get_access_level())
        assert (ua.AccessLevel.CurrentWrite in level) == (row["access"] == "read-write")
        assert (ua.AccessLevel.HistoryRead in level) == (row["history"] == "yes")
    columns = ("unit", "low", "high", "write_role")
    assert [rows[SETPOINT][name] for name in columns] == ["mol/L", "0.9", "1.2", "operator"]
    described = [row["description"] for row in rows.values() if row["history"] == "yes"]
    assert len(set(described)) == len(described)


def test_the_plants_tag_list_and_bad_input(tmp_path):
    rows = csv.DictReader(io.StringIO(cli("tags", "tubular", "--server", "plant").out))
    roles = {row["name"]: row["write_role"] for row in rows}
    assert (roles["Inputs.qc"], roles["Applied.qc"]) == ("operator", "")
    assert {role for name, role in roles.items() if name.startswith("Sim.")} == {"", "engineer"}
    assert cli("tags", "no-such-rig").status == 2
    assert cli("tags", "tubular", "-o", tmp_path / "missing" / "tags.csv").status == 2
