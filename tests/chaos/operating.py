"""The operator, who keeps sending commands through every fault and remembers each answer."""

import asyncio

import httpx

from tests.chaos.stage import LOOP, until

_REACH = 0.15
"""Set-points stay this share of their range from the first ones, where every pair is reachable."""


class Operator:
    def __init__(self, stage, random):
        self._stage, self._random = stage, random
        self._first = dict(stage.state["setpoints"])
        self._possible = {key: [stage.state[key]] for key in ("setpoints", "mode", "design")}
        """The last answered value, and after it any whose answer never came."""
        self._unchecked = []
        self.answered = 0

    async def put(self, route, value):
        body = value if route == "setpoints" else {route: value}
        try:
            response = await self._stage.http.put(f"{LOOP}/{route}", json=body)
        except httpx.ConnectError:
            return
        except httpx.TransportError:
            self._possible[route].append(value)
            return
        if response.status_code != 503:  # the stated refusal while nothing can be stored
            response.raise_for_status()
            self._possible[route] = [value]
            self._unchecked += body.values()
            self.answered += 1

    async def keep_busy(self, stop):
        while not stop.is_set():
            ranges = self._stage.loop_setup.setpoints
            moves = {n: self._random.uniform(-_REACH, _REACH) * ranges[n].span for n in self._first}
            await self.put(
                "setpoints", {n: ranges[n].clip(self._first[n] + by) for n, by in moves.items()}
            )
            await asyncio.sleep(self._random.uniform(0, 0.5))

    async def losses(self):
        """What is missing from the settings, the running loop, the event log or the history."""
        stage = self._stage
        state = (await stage.http.get(LOOP)).json()
        for key, possible in self._possible.items():
            if state[key] not in possible:
                yield f"{key} is {state[key]}, but the last answered was {possible[0]}"
            self._possible[key] = [state[key]]
        await until(
            lambda: state["setpoints"].items() <= stage.state["working_setpoints"].items(),
            "the loop to work to the answered set-points",
        )
        query = {"kind": "command", "limit": 200}
        events = (await stage.http.get("/api/v1/events", params=query)).raise_for_status().json()
        logged = " ".join(event["text"] for event in events if event["accepted"])
        for value in self._unchecked:
            if str(value) not in logged:
                yield f"the answered command for {value} is not in the event log"
        self._unchecked.clear()
        history = await stage.http.get(f"{LOOP}/history", params={"points": 50})
        if not history.is_success:
            yield f"the history does not open: {history.text}"
