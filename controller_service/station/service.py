"""The controller service from start to stop."""

import asyncio
import gc
import logging
import socket
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from controller_service.config import HistoryConfig
from controller_service.loop.commands import Settings
from controller_service.loop.loop import Start
from controller_service.loop.setup import LoopSetup
from controller_service.station.database import StorageError
from controller_service.station.event_log import EventLog
from controller_service.station.history.historian import Historian
from controller_service.station.proxy import LoopProxy, watch
from controller_service.station.restore import restore, waiting_in_manual
from controller_service.station.store import SettingsStore
from controller_service.station.supervisor import Supervisor
from reactor_core.access import Credentials, PlantCredentials
from reactor_core.errors import BadInputError, located
from reactor_core.link import Address
from reactor_core.system.network import Endpoint, is_modbus_url
from reactor_core.system.scheduling import Scheduling

log = logging.getLogger(__name__)

_VERIFY_EVERY_WALL_S = 1.0
"""How soon a settings file that was removed or replaced is written again, or a disk tried again."""


@dataclass(frozen=True)
class ServedLoop:
    setup: LoopSetup
    plant_url: str
    settings: Settings | None = None
    """In place of the stored ones, as a scenario needs."""
    start: Start = field(default_factory=Start)
    plant_credentials: PlantCredentials | None = None
    """For a secured plant. With them, the loop never connects unencrypted."""


@dataclass(frozen=True)
class StationOptions:
    http: Endpoint
    data_dir: Path
    history: HistoryConfig = field(default_factory=HistoryConfig)
    scada: Endpoint | None = None
    """Where the controller's own OPC UA server listens. None: there is no such server."""
    credentials: Credentials | None = None
    """Without them, everyone is anonymous and may do everything."""
    scheduling: Scheduling = field(default_factory=Scheduling)
    """Of the control process. The station itself stays at normal priority."""


async def serve(
    loops: Sequence[ServedLoop],
    options: StationOptions,
    *,
    stop: asyncio.Event,
    on_ready: Callable[[], None] = lambda: None,
) -> None:
    for loop in loops:
        with located(f"loop {loop.setup.config.name!r}"):
            _require_usable_link(loop)
    _require_own_outputs(loops)
    with ExitStack() as resources:
        listener = resources.enter_context(options.http.listen("--http-port"))
        scada = options.scada and resources.enter_context(options.scada.listen("--scada-port"))
        if credentials := options.credentials:
            _ = credentials.https, credentials.controller  # names a faulty file before we start
        store = resources.enter_context(closing(SettingsStore(options.data_dir)))
        historian = resources.enter_context(closing(Historian(options.data_dir, options.history)))
        proxies = await open_proxies(loops, store, historian)
        event_log = EventLog(None, historian)
        event_log.service("the controller started")
        supervisor = Supervisor(proxies, scheduling=options.scheduling)
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(supervisor.run())]
            tasks += [group.create_task(proxy.keep_stored()) for proxy in proxies.values()]
            tasks.append(group.create_task(watch(proxies.values())))
            tasks.append(group.create_task(_keep_verified(store, proxies.values())))
            # Importing and building the two servers takes seconds, for which control must not wait.
            await supervisor.give_head_start()
            from controller_service.station.web import build_app, serve_http

            if options.scada and scada:
                tasks.append(
                    await _start_scada(group, proxies, historian, options.scada, scada, credentials)
                )
            app = build_app(
                proxies, stop, historian, endpoint=options.http, credentials=credentials
            )
            gc.freeze()
            on_ready()
            await serve_http(app, listener, stop)
            await asyncio.gather(*(proxy.interrupt_experiment() for proxy in proxies.values()))
            for task in tasks:
                task.cancel()
        await _store_all(proxies.values())
        event_log.service("the controller stopped")


async def _store_all(proxies: Collection[LoopProxy]) -> None:
    await asyncio.gather(*(proxy.store_changes() for proxy in proxies))


async def _keep_verified(store: SettingsStore, proxies: Collection[LoopProxy]) -> None:
    """If the file cannot be put right, each loop learns so by storing, and raises its alarm."""
    while True:
        await asyncio.sleep(_VERIFY_EVERY_WALL_S)
        try:
            await store.verify()
        except StorageError:
            await _store_all(proxies)
        else:
            await _store_all([proxy for proxy in proxies if not proxy.is_stored])


def _require_usable_link(loop: ServedLoop) -> None:
    loop.setup.config.require_tags_for(loop.plant_url)
    if loop.plant_credentials and is_modbus_url(loop.plant_url):
        raise BadInputError(
            f"Modbus cannot be encrypted; add --plain-plant to reach {loop.plant_url} without that"
        )


def _require_own_outputs(loops: Sequence[ServedLoop]) -> None:
    """Loops may share a heartbeat or a reset flag, if they map it alike."""
    writers: dict[tuple[str, Address], tuple[str, object]] = {}
    for loop in loops:
        name, tags = loop.setup.config.name, loop.setup.tags
        for tag in tags.written_tags():
            address, is_output = tags.address(tag), tag in tags.outputs.values()
            use = name if is_output else (tag is tags.heartbeat, address, tag.scale, tag.offset)
            for cell in address.cells:
                other, others_use = writers.setdefault((loop.plant_url, cell), (name, use))
                if others_use != use:
                    raise BadInputError(
                        f"the loops {other!r} and {name!r} would both write {cell} at "
                        f"{loop.plant_url}; give each its own tag, or its own `plant_url` in "
                        "controller.toml, which `up` and --plant-url override"
                    )


async def _start_scada(
    group: asyncio.TaskGroup,
    proxies: Mapping[str, LoopProxy],
    historian: Historian,
    endpoint: Endpoint,
    bound: socket.socket,
    credentials: Credentials | None,
) -> asyncio.Task[None]:
    from controller_service.station.scada.server import serve_scada

    ready = asyncio.Event()
    server = serve_scada(proxies, historian.queries, endpoint, bound, credentials, ready.set)
    task = group.create_task(server)
    await ready.wait()
    return task


async def open_proxies(
    loops: Sequence[ServedLoop], store: SettingsStore, historian: Historian
) -> dict[str, LoopProxy]:
    """What each starts with is stored before it acts, so that undoing an edit undoes no more."""
    proxies = {loop.setup.config.name: _open_proxy(loop, store, historian) for loop in loops}
    await _store_all(proxies.values())
    await _retire(store.loops() - proxies.keys(), store)
    return proxies


def _open_proxy(loop: ServedLoop, store: SettingsStore, historian: Historian) -> LoopProxy:
    name = loop.setup.config.name
    stored = store.load(name)
    if loop.settings:
        settings, loss = restore(loop.setup, loop.settings)
    elif _ran_on_defaults(name, store, historian):
        settings, loss = restore(loop.setup, None)
    else:
        settings, loss = restore(loop.setup, stored, store.load_meaning(name), store.loss(name))
    if loss:
        log.warning("%s: starting in manual: %s", name, loss)
    for design in stored.tuned.keys() - settings.tuned.keys() if stored else ():
        EventLog(name, historian).service(f"the live gains of {design} gave way to its file")
    if stored:
        verb = "it was left in" if loss else "resuming"
        log.info(
            "%s: %s %s with %s at %s", name, verb, stored.mode, stored.design, stored.setpoints
        )
    return LoopProxy(
        loop.setup, settings, loop.plant_url, store, loop.start, historian, loop.plant_credentials
    )


def _ran_on_defaults(loop: str, store: SettingsStore, historian: Historian) -> bool:
    """Whether the loop has no settings only because the first release had none to store."""
    if store.is_from_first_release and loop not in store.loops():
        with suppress(StorageError):
            return historian.queries.was_left_alone(loop)
    return False


async def _retire(loops: Collection[str], store: SettingsStore) -> None:
    """Their outputs may now be another loop's, so these must not come back in auto."""
    for name in loops:
        if (stored := store.load(name)) and not stored.lost_reason:
            settings = waiting_in_manual(stored, "the controller has since run without this loop")
            meaning, alarms = store.load_meaning(name) or {}, store.load_alarms(name)
            with suppress(StorageError):  # the loops that run raise the alarm
                await store.mark_out_of_date(name)
                await store.save(name, settings, meaning, alarms)
