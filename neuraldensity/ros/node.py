"""The node: subscriptions, publishers and signals around a `Relay`."""

import signal
import time
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rclpy.signals import SignalHandlerOptions

from neuraldensity.base.errors import InputError
from neuraldensity.control.controller import Controller
from neuraldensity.ros.relay import OK, Relay
from neuraldensity.ros.wiring import ARRAY, Topic, Wiring

NAME = "neuraldensity"
LATCHED, NEWEST = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL), QoSProfile(depth=1)
LONGEST_STOP = 4.0
"""In seconds. A launch file allows five before it insists."""


def serve(controller: Controller, ros_arguments: Sequence[str]) -> None:
    """Until SIGINT or SIGTERM, after which the backup still has the time of one escape. A second signal ends that."""
    try:
        rclpy.init(args=[NAME, *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:
        raise InputError(f"ROS refuses its arguments: {str(error).splitlines()[0]}. See docs/ros.md.") from error
    signals: list[float] = []
    try:
        node = Server(controller)
        for kind in (signal.SIGINT, signal.SIGTERM):
            signal.signal(kind, lambda *_: signals.append(time.monotonic()))
        executor, stop = SingleThreadedExecutor(), min(LONGEST_STOP, controller._model.filtering.horizon)
        executor.add_node(node.ros)
        try:
            while not signals or (len(signals) == 1 and time.monotonic() < signals[0] + stop):
                node.relay.is_stopping = bool(signals)
                executor.spin_once(timeout_sec=controller._own.period)
        finally:
            node.send(node.relay.brake)
            time.sleep(0.1)  # for it to leave
    finally:
        rclpy.try_shutdown()


class Server:
    def __init__(self, controller: Controller) -> None:
        self.ros = ros = rclpy.create_node(NAME, automatically_declare_parameters_from_overrides=True)
        wiring = Wiring.of(controller._own, {name: one.value for name, one in ros.get_parameters_by_prefix("").items()})
        self.relay, kinds = (
            Relay(controller, wiring, self.send),
            {role: _kind(port) for role, port in wiring.ports.items()},
        )
        self._kind, self._port, self._told = kinds.pop("command"), wiring.ports["command"], (0.0, "")
        try:
            self._commands = ros.create_publisher(self._kind, self._port.topic, NEWEST)
            for role, kind in kinds.items():  # best effort, which suits publishers of either kind
                quality = LATCHED if role == "map" else qos_profile_sensor_data
                ros.create_subscription(kind, wiring.ports[role].topic, partial(self._take, role), quality)
        except rclpy.exceptions.NameValidationException as error:
            raise InputError(f"{str(error).splitlines()[0]} Correct the parameter file.") from error
        self._diagnostics = ros.create_publisher(DiagnosticArray, "/diagnostics", 10)
        ros.create_timer(controller._own.period / 4, lambda: self.relay.watch(self._now()))

    def send(self, command: np.ndarray) -> None:
        message = self._port.write(self._kind(), command.tolist())
        if hasattr(message, "header"):
            message.header.stamp, message.header.frame_id = self.ros.get_clock().now().to_msg(), self.relay.body_frame
        self._commands.publish(message)
        self._diagnose()

    def _now(self) -> float:
        return self.ros.get_clock().now().nanoseconds / 1e9

    def _take(self, role: str, message: Any) -> None:
        self.relay.take(role, message, self._now())

    def _diagnose(self) -> None:
        """At each change, and once a second."""
        (level, text, values), now = self.relay.diagnosis(), time.monotonic()
        if text == self._told[1] and now < self._told[0] + 1:
            return
        if level != OK:
            self.ros.get_logger().warning(text, throttle_duration_sec=2)
        pairs, self._told = [KeyValue(key=key, value=value) for key, value in values.items()], (now, text)
        status = DiagnosticStatus(
            level=bytes([level]), name=self.ros.get_name(), hardware_id=NAME, message=text, values=pairs
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.ros.get_clock().now().to_msg()
        self._diagnostics.publish(report)


def _kind(port: Topic) -> Any:
    package, _, name = port.type.partition("/")
    try:
        kind = getattr(import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"There is no message type {port.type}. Write package/Name, and source its workspace."
        ) from error
    try:
        port.read(port.write(kind(), [0.0] * len(port.fields)) if port.type == ARRAY else kind())
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{port.type} has no numbers at {port.fields}: {error}. Correct the fields.") from error
    except IndexError:  # an array that is empty until it is filled
        pass
    return kind
