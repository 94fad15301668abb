"""The node's logic with stand-ins for messages, and the node itself between real processes."""

import os
import signal
import subprocess
from pathlib import Path
from types import SimpleNamespace as Message

import numpy as np
import pytest
from conftest import ROOT, run_script
from plans import planned
from test_export import needs_compiler
from test_proof import PLANS
from test_scenes import robot  # noqa: F401

import neuraldensity as nd
from neuraldensity.ros.relay import ERROR, OK, WARN, Relay
from neuraldensity.ros.wiring import Wiring

pytestmark = needs_compiler
ROS_PYTHON = Path(os.environ.get("ROS_PYTHON", ROOT / ".ros" / "bin" / "python"))
TOPICS = {"state.topic": "odom", "state.type": "nav_msgs/msg/Odometry", "command.topic": "out", "desired.topic": "in"}
TOPICS |= {"command.type": "geometry_msgs/Twist", "desired.type": "geometry_msgs/Twist"}
EPOCH = 1.7e9


def header(time, frame):
    return Message(stamp=Message(sec=int(time), nanosec=round(time % 1 * 1e9)), frame_id=frame)


def pose(x, y, yaw=0.0):
    return Message(position=Message(x=x, y=y), orientation=Message(x=0, y=0, z=np.sin(yaw / 2), w=np.cos(yaw / 2)))


def twist(speed):
    return Message(linear=Message(x=speed), angular=Message(z=0.0))


class Bench:
    """A robot on a straight line, which reports at 100 Hz."""

    def __init__(self, controller, map_frame="map"):
        self.sent, self.ticks, self.place, self.speed = [], 0, 2.0, 0.0
        self.relay = Relay(
            controller, Wiring.of(controller._own, TOPICS), lambda command: self.sent.append((self.ticks, command[0]))
        )
        info = Message(height=100, width=400, resolution=0.1, origin=pose(0, 0))
        self.relay.take("map", Message(header=header(1, map_frame), info=info, data=np.zeros(40_000, np.int8)), EPOCH)

    def run(self, seconds, silent=(), frame="map", people=(), age=0.0, is_stalled=False):
        for _ in range(round(100 * seconds)):
            now = EPOCH + self.ticks / 100
            state = Message(
                header=header(now - age, "map"),
                child_frame_id="base",
                pose=Message(pose=pose(self.place, 5)),
                twist=Message(twist=twist(self.speed)),
            )
            seen = Message(header=header(now, frame), poses=[pose(*place) for place in people])
            for role, message in {"movers": seen, "desired": twist(1.0), "state": state}.items():
                if role not in silent and not is_stalled:
                    self.relay.take(role, message, now + 0.002)
            if not is_stalled:
                self.relay.watch(now + 0.005)
            command = next((value for tick, value in reversed(self.sent) if tick <= self.ticks - 10), 0.0)
            for _ in range(10):
                self.place, self.speed = (
                    self.place + 0.001 * self.speed,
                    self.speed + 0.001 * np.clip((command - self.speed) / 0.1, -1, 1),
                )
            self.ticks += 1
        return self.relay.diagnosis()


def test_it_decides_once_a_period_on_the_stamps(robot):  # noqa: F811
    bench = Bench(robot.controller)
    level, _, values = bench.run(3)
    assert level == OK and values["proved"] == "True" and bench.speed > 0.9
    assert set(np.diff([tick for tick, _ in bench.sent])) == {5}


@pytest.mark.parametrize(
    ("trouble", "level", "message"),
    [
        ({"silent": ["state"]}, WARN, "no fresh state"),
        ({"silent": ["desired"]}, WARN, "no fresh desired"),
        ({"silent": ["movers"]}, WARN, "no fresh movers"),
        ({"frame": "laser"}, ERROR, "'laser', and must be 'map'"),
        ({"age": 3.0}, ERROR, "use_sim_time"),
        ({"people": [(np.nan, 0)]}, ERROR, "NaN"),
        ({"people": [(5, 8)] * 11}, ERROR, "takes up to 10"),
    ],
)
def test_it_brakes_on_bad_input_and_drives_on_afterwards(robot, trouble, level, message):  # noqa: F811
    bench = Bench(robot.controller)
    bench.run(2)
    found = bench.run(2.5, **trouble)
    assert found[0] == level and message in found[1] and bench.sent[-1][1] == 0 and bench.speed < 0.01
    assert bench.run(3)[0] == OK and bench.speed > 0.9


def test_people_beyond_sight_and_a_stall_do_not_stop_it(robot):  # noqa: F811
    bench = Bench(robot.controller)
    assert bench.run(2, people=[(30, 5)] * 15)[0] == OK
    bench.run(0.3, is_stalled=True)
    assert bench.run(0.2)[0] == OK and bench.speed > 0.9


def test_a_latched_map_in_another_frame_is_refused(robot):  # noqa: F811
    level, message, _ = (bench := Bench(robot.controller, map_frame="odom")).run(1)
    assert level == ERROR and "frame" in message and bench.speed == 0 and bench.sent


def test_any_run_is_served_through_arrays_and_brakes_at_shutdown():
    controller, sent = nd.Controller(planned(*PLANS["cruise"]), shield=True), []
    wiring = Wiring.of(controller._own, {"state.topic": "x", "command.topic": "u"})
    relay = Relay(controller, wiring, sent.append)
    relay.take("state", Message(data=[13, 13, 25]), EPOCH)
    assert sent[0] == controller.start()([13, 13, 25]) and wiring.ports["command"].write(Message(), [2]).data == [2]
    relay.is_stopping = True
    relay.take("state", Message(data=[13, 13 + 0.05 * sent[0][0], 25]), EPOCH + 0.05)
    assert sent[1] == -3 and relay.loop.proved


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state.type": "geometry_msgs/Twist"}, "needs 5"),
        ({"desired.topic": "/out"}, "its own"),
        ({"timout": 1}, "timout is not a parameter"),
        ({"timeout": "1"}, "numbers above 0"),
        ({"desired.topic": None}, "no desired.topic"),
    ],
)
def test_bad_parameters_are_refused(robot, changes, message):  # noqa: F811
    with pytest.raises(nd.InputError, match=message):
        Wiring.of(robot.controller._own, TOPICS | changes)


def test_without_ros_the_command_says_so(robot):  # noqa: F811
    done = run_script("ros", f"run={robot.directory}", f"params={ROOT / 'examples' / 'warehouse_ros.yaml'}")
    assert done.returncode == 2 and "Source your ROS 2" in done.stderr


LISTENER = """
import sys, rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistStamped
rclpy.init()
node = rclpy.create_node("listener")
node.create_subscription(DiagnosticArray, "/diagnostics", lambda m: print("said", m.status[0].message), 10)
node.create_subscription(TwistStamped, "cmd_vel", lambda m: print("sent", m.twist.linear.x, m.header.frame_id), 10)
rclpy.spin(node)
"""


@pytest.mark.skipif(not ROS_PYTHON.exists(), reason="no Python with ROS 2; `make .ros/ready` makes one")
def test_the_node_drives_the_example_and_brakes_when_it_is_shut_down(robot, tmp_path):  # noqa: F811
    settings = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_LOCALHOST_ONLY": "1", "ROS_STATIC_PEERS": ""}
    settings |= {"ROS_DOMAIN_ID": str(20 + os.getpid() % 60), "ROS_HOME": str(tmp_path)}
    options = {"cwd": ROOT, "env": os.environ | settings, "text": True}
    commands = [
        ["scripts/ros.py", f"run={robot.directory}", "params=examples/warehouse_ros.yaml"],
        ["examples/ros_robot.py", "100"],
        ["-uc", LISTENER],
    ]
    node, _, listener = processes = [
        subprocess.Popen([ROS_PYTHON, *one], stdout=subprocess.PIPE, **options) for one in commands
    ]
    lines, previous = [], signal.signal(signal.SIGALRM, lambda *_: listener.kill())
    signal.alarm(120)
    try:
        for line in listener.stdout:
            lines.append(line.split())
            if ["said", "ok"] in lines and lines[-1][0] == "sent" and float(lines[-1][1]) > 0.5:
                break
        assert lines[-1][0] == "sent" and float(lines[-1][1]) > 0.5 and lines[-1][2] == "base_link"
        node.terminate()
        assert node.wait(30) == 0
        listener.kill()
        after = listener.stdout.read()
        assert (
            "shutting down" in after
            and [line for line in after.splitlines() if "sent" in line][-5:] == ["sent 0.0 base_link"] * 5
        )
    finally:
        signal.alarm(0), signal.signal(signal.SIGALRM, previous)
        for process in processes:
            process.kill(), process.communicate()
