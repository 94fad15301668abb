"""From messages that come when they like to a loop that is called once a period. It needs no ROS."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.control.controller import Controller
from neuraldensity.control.loop import RETREAT
from neuraldensity.control.scenic import Sighting, view_of
from neuraldensity.ros.wiring import Wiring

OK, WARN, ERROR = range(3)
"""As in diagnostic_msgs."""
GRACE, DRIFT = 0.5, 0.1
"""The periods after which a late state is lost, and the share of each stamp's offset that the beat takes up."""
MOST_MISSED = 100
"""Periods in a row that were never decided, after which the loop starts afresh."""


class Relay:
    """The states' stamps set the beat, so that each decision is made as its measurement arrives."""

    def __init__(self, controller: Controller, wiring: Wiring, send: Callable[[np.ndarray], None]) -> None:
        self.wiring, self._send, self._own = wiring, send, controller._own
        self.loop, planner = controller.start(at_rest=False), controller._model.planner
        is_halt = planner is not None and not planner.has_feedback
        self.brake = (
            planner.rests[0].steps[0, 1:]
            if planner and is_halt
            else controller._remembering.memory.hardware.idle.exact.numpy()
        )
        """What is sent when there is no loop to ask."""
        self.is_stopping, self.frame, self.body_frame = False, wiring.frame, ""
        self._latest: dict[str, tuple[float, Any]] = {}
        self._sightings: deque[tuple[float, np.ndarray]] = deque(maxlen=16)
        self._frames, self._refused, self._stale = dict[str, str](), dict[str, str](), ["state"]
        self._due: float | None = None
        self._latency, self._sent = 0.0, self.brake

    def take(self, role: str, message: Any, now: float) -> None:
        """A refused message counts as none, and voids the last of its kind."""
        header, earlier = getattr(message, "header", None), self._latest.get(role, (-math.inf, None))[0]
        stamp = (header and header.stamp.sec + 1e-9 * header.stamp.nanosec) or now
        try:
            if role != "map" and abs(now - stamp) > self.wiring.timeout:
                raise InputError(f"It is stamped {now - stamp:.3g} s ago. Check the clocks and use_sim_time.")
            if role != "map" and stamp < earlier <= now + self.wiring.timeout:
                return
            self._check_frame(role, message, header.frame_id.lstrip("/") if header else "")
            self._latest[role] = stamp, (value := self._read(role, message))
        except InputError as error:
            self._refused[role] = f"{self.wiring.ports[role].topic} is refused. {error}"
            self._latest.pop(role, None)
            return
        self._refused.pop(role, None)
        if role == "movers":
            self._sightings.append((stamp, value))
        if role == "state":
            self._on_state(value, stamp, stamp - earlier, now)

    def watch(self, now: float) -> None:
        """To be called several times in a period. It decides without a state that does not come."""
        period = self._own.period
        if self._due is None or self._due > now + self.wiring.timeout + period:  # or the clock was set back
            self._restart(now)
        assert self._due is not None
        if now > self._due + self._latency + GRACE * period:
            self._catch_up(now - self._latency - GRACE * period - period / 2)
            self._decide(None, now)

    def diagnosis(self) -> tuple[int, str, dict[str, str]]:
        loop, health = self.loop, self.loop.health
        troubles = [*self._refused.values(), *(f"no fresh {role}" for role in self._stale if role not in self._refused)]
        troubles += ["shutting down"] * self.is_stopping + [f"the loop is {health}"] * (health != "ok")
        level = ERROR if self._refused or health == "implausible" else WARN if troubles else OK
        values = {
            "health": health,
            "proved": bool(loop.proved),
            "proved_for": float(loop.proved_for),
            "acted": bool(loop.acted),
        }
        return level, "; ".join(troubles) or "ok", {name: str(value) for name, value in values.items()}

    def _check_frame(self, role: str, message: Any, frame: str) -> None:
        """The map is latched, so it may come before the state that says which frame counts."""
        self._frames[role] = frame
        if role == "state":
            self.frame, self.body_frame = self.frame or frame, getattr(message, "child_frame_id", "").lstrip("/")
        is_command = role in ("desired", "applied")
        wanted = self.body_frame if is_command else self.frame
        if wanted and frame != wanted and (frame or role in ("map", "movers")):
            raise InputError(f"Its frame is {frame!r}, and must be {wanted!r}. Transform it before this node.")

    def _read(self, role: str, message: Any) -> Any:
        if role == "map":
            assert self._own.scene is not None
            view_of(self._own.scene, cells := self.wiring.map_of(message), None)
            return cells
        try:
            places = [(pose.position.x, pose.position.y) for pose in message.poses] if role == "movers" else None
            numbers = np.array(self.wiring.ports[role].read(message)) if places is None else np.reshape(places, (-1, 2))
        except (AttributeError, IndexError, TypeError) as error:
            raise InputError(f"It lacks one of {self.wiring.ports[role].fields}: {error}.") from error
        if not np.isfinite(numbers).all():
            raise InputError("It holds NaN or infinity. Check what sends it.")
        return numbers

    def _restart(self, time: float) -> None:
        self.loop.reset()
        self._sightings.clear()
        self._due = time

    def _on_state(self, state: np.ndarray, stamp: float, interval: float, now: float) -> None:
        period, self._latency = self._own.period, max(0.0, now - stamp)
        if self._due is None or self.loop._last is None:
            self._due = stamp
        if stamp >= self._due - min(interval, period) / 2:
            self._catch_up(stamp)
            self._due += DRIFT * (stamp - self._due)
            self._decide(state, now)

    def _catch_up(self, time: float) -> None:
        """Through the periods in which the process did not run, and the last command stayed in force."""
        assert self._due is not None
        if (missed := round((time - self._due) / self._own.period)) > MOST_MISSED:
            self._restart(time)
            return
        for _ in range(missed):
            if self.loop._last is not None:
                self.loop(None, applied=self._sent)
            self._due += self._own.period

    def _decide(self, state: np.ndarray | None, now: float) -> None:
        assert self._due is not None
        latest, timeout, ports = self._latest, self.wiring.timeout, self.wiring.ports
        if "map" in latest and self.frame and self._frames["map"] != self.frame:
            self._refused["map"] = f"{ports['map'].topic} is refused. Its frame is not {self.frame!r}."
            del latest["map"]
        fresh = {role: value for role, (stamp, value) in latest.items() if role == "map" or abs(now - stamp) <= timeout}
        self._stale = [role for role in ports if role not in (*fresh, "command") or (role == "state" and state is None)]
        desired = RETREAT if self._stale or self.is_stopping else fresh.get("desired")
        self._refused.pop("command", None)
        try:
            if "map" in self._stale or (state is None and self.loop._last is None):
                self.loop.reset()
                self._sent = self.brake
            else:
                applied = fresh.get("applied", self._sent) if self.loop._last else None
                self._sent = self.loop(state, desired, applied=applied, **self._scene(state, fresh.get("map")))
        except InputError as error:
            self._refused["command"] = str(error)
            self._sent = self.brake if self.loop._last is None else self.loop(None, applied=self._sent)
        self._due += self._own.period
        self._send(self._sent)

    def _scene(self, state: np.ndarray | None, cells: Any) -> dict[str, Any]:
        """The newest sighting that is no newer than the state. Movers beyond sight do not count toward the most."""
        if (scene := self._own.scene) is None:
            return {}
        assert self._due is not None
        sighting, time = None, self._due if state is None else self._latest["state"][0]
        while self._sightings and self._sightings[0][0] <= time + 1e-3 * self._own.period:
            stamp, places = self._sightings.popleft()
            sighting = Sighting(places, abs(time - stamp))
        if sighting and scene.movers and state is not None and len(sighting.places) > scene.movers.most:
            apart = np.linalg.norm(sighting.places - state[scene.pose(self._own.names)[:2]], axis=-1)
            sighting = sighting._replace(
                places=sighting.places[apart < 1.1 * scene.movers.sight + 2 * scene.movers.error]
            )
        return {name: part for name, part in ((scene.map_name, cells), (scene.movers_name, sighting)) if name}
