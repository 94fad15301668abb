"""Which topics a node uses, and where in their messages the numbers are."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from neuraldensity.base.errors import InputError
from neuraldensity.definition.system import System
from neuraldensity.scenes.occupancy import OccupancyMap

ARRAY, TWIST, ODOMETRY = "std_msgs/Float64MultiArray", "geometry_msgs/Twist", "nav_msgs/Odometry"
GRID, POSES = "nav_msgs/OccupancyGrid", "geometry_msgs/PoseArray"
FIELDS = {
    TWIST: ["linear.x", "angular.z"],
    f"{TWIST}Stamped": ["twist.linear.x", "twist.angular.z"],
    ODOMETRY: [
        *(f"pose.pose.{part}" for part in ("position.x", "position.y", "orientation")),
        *(f"twist.twist.{part}" for part in ("linear.x", "angular.z")),
    ],
}
"""Of a plant on a plane. An orientation gives its yaw."""
TIMEOUT, FREE_BELOW = 0.5, 25


@dataclass(frozen=True)
class Topic:
    topic: str
    type: str
    fields: Sequence[str] = ()

    def read(self, message: Any) -> list[float]:
        found = [
            holder[last] if isinstance(last, int) else getattr(holder, last) for holder, last in self._places(message)
        ]
        return [yaw_of(value) if hasattr(value, "w") else float(value) for value in found]

    def write(self, message: Any, values: Sequence[float]) -> Any:
        if self.type == ARRAY:
            message.data = [0.0] * (1 + max(int(_steps(field)[-1]) for field in self.fields))
        for (holder, last), value in zip(self._places(message), map(float, values), strict=True):
            holder.__setitem__(last, value) if isinstance(last, int) else setattr(holder, last, value)
        return message

    def _places(self, message: Any) -> list[tuple[Any, str | int]]:
        places = []
        for *path, last in map(_steps, self.fields):
            holder = message
            for step in path:
                holder = holder[step] if isinstance(step, int) else getattr(holder, step)
            places.append((holder, last))
        return places


@dataclass(frozen=True)
class Wiring:
    """`ports` are state and command, and those of desired, applied, map and movers that are used."""

    ports: dict[str, Topic]
    frame: str
    timeout: float
    free_below: float

    @classmethod
    def of(cls, own: System, given: Mapping[str, Any]) -> "Wiring":
        """`given` has dotted names, as ROS parameters do. A scene's parts go by the problem's names for them."""
        left, ports, scene, inputs = dict(given), {}, own.scene, own.controls.size
        for role, size in {"state": own.sensors.size, "command": inputs, "desired": inputs, "applied": inputs}.items():
            is_needed = role in ("state", "command") or (role == "desired" and own.is_filter_only)
            if is_needed or f"{role}.topic" in left:
                ports[role] = _port(left, role, size)
        parts = {"map": (scene.map_name, GRID), "movers": (scene.movers_name, POSES)} if scene else {}
        ports |= {
            role: Topic(str(left.pop(f"{name}.topic", name)), kind) for role, (name, kind) in parts.items() if name
        }
        timeout, free_below = left.pop("timeout", max(TIMEOUT, 2 * own.period)), left.pop("free_below", FREE_BELOW)
        frame = left.pop("frame", "")
        if unknown := [
            name
            for name in left
            if name not in ("use_sim_time", "start_type_description_service") and not name.startswith("qos_overrides.")
        ]:
            raise InputError(f"{unknown[0]} is not a parameter of this node, or its topic is missing. See docs/ros.md.")
        if not all(type(number) in (int, float) and 0 < number < math.inf for number in (timeout, free_below)):
            raise InputError(f"timeout is {timeout!r} and free_below {free_below!r}. Give numbers above 0.")
        if any(
            port.topic.strip("/") == ports["command"].topic.strip("/")
            for role, port in ports.items()
            if role != "command"
        ):
            raise InputError(
                f"The node would listen to its own {ports['command'].topic}. Give each role its own topic."
            )
        return cls(ports, str(frame), timeout, free_below)

    def map_of(self, message: Any) -> OccupancyMap:
        info, cells = message.info, np.asarray(message.data)
        if cells.size != info.height * info.width:
            raise InputError(f"The map has {cells.size} cells, and says that it is {info.height} by {info.width}.")
        is_free, corner = (cells >= 0) & (cells < self.free_below), info.origin.position
        return OccupancyMap(
            ~is_free.reshape(info.height, info.width),
            info.resolution,
            (corner.x, corner.y, yaw_of(info.origin.orientation)),
        )


def yaw_of(turn: Any) -> float:
    """Of a quaternion of any length."""
    return math.atan2(2 * (turn.w * turn.z + turn.x * turn.y), turn.w**2 + turn.x**2 - turn.y**2 - turn.z**2)


def _steps(field: str) -> list[str | int]:
    return [int(step) if step.isdecimal() else step for step in re.findall(r"\w+", field)] or [field]


def _port(left: dict[str, Any], role: str, size: int) -> Topic:
    topic, kind = left.pop(f"{role}.topic", None), str(left.pop(f"{role}.type", ARRAY)).replace("/msg/", "/")
    fields = left.pop(
        f"{role}.fields", [f"data[{at}]" for at in range(size)] if kind == ARRAY else FIELDS.get(kind, [])
    )
    if not topic or not isinstance(topic, str):
        raise InputError(f"The node has no {role}.topic. Give one in its parameter file; docs/ros.md shows how.")
    if not isinstance(fields, list) or len(fields) != size or not all(isinstance(field, str) for field in fields):
        raise InputError(f"{role}.fields is {fields}, and the problem needs {size}. Name that many fields of {kind}.")
    return Topic(topic, kind, fields)
