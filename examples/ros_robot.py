"""A simulated robot for the ROS 2 node, with a driver who heeds neither people nor pallets.

    python scripts/ros.py run=RUN params=examples/warehouse_ros.yaml &
    python examples/ros_robot.py [SECONDS [PICTURE]]

It exits 1 if the robot broke a rule.
"""

import sys

import numpy as np
import rclpy
from geometry_msgs.msg import Pose, PoseArray, Twist, TwistStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile

PERIOD, CELL, FINE = 0.05, 0.1, 50
OCCUPIED = np.pad(np.zeros((68, 128), bool), 1, constant_values=True)
OCCUPIED[28:42, 30:90] = OCCUPIED[52:62, 60:68] = True  # a shelf, and a pallet in the driver's way
CENTRES = CELL * (np.argwhere(OCCUPIED)[:, ::-1] + 0.5)
CORNERS = np.array([[11.0, 1.4], [11.0, 5.6], [1.5, 5.6]])


def people_at(time):
    swing = np.sin(0.3 * time + np.array([0.0, 2.0]))
    return np.array([[6.0 + 0.8 * swing[0], 1.5 - 1.1 * swing[0]], [11.0 + 1.2 * swing[1], 4.0 + 2.2 * swing[1]]])


class Robot:
    def __init__(self):
        self.node = node = rclpy.create_node("robot")
        self.state, self.corner, self.log = np.array([1.5, 1.4, 0, 0, 0]), 0, []
        self.received, self.waiting, self.has_heard = np.zeros(2), [np.zeros(2)] * 2, False
        self.odometry = node.create_publisher(Odometry, "odom", 1)
        self.people = node.create_publisher(PoseArray, "people", 1)
        self.driver = node.create_publisher(Twist, "cmd_vel_raw", 1)
        self.map = node.create_publisher(
            OccupancyGrid, "map", QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        )
        grid = OccupancyGrid(data=(100 * OCCUPIED).ravel().tolist())
        grid.header.frame_id, grid.info.resolution, (grid.info.height, grid.info.width) = "map", CELL, OCCUPIED.shape
        self.map.publish(grid)
        node.create_subscription(TwistStamped, "cmd_vel", self.hear, 1)
        node.create_timer(PERIOD, self.tick)

    def hear(self, message):
        self.received, self.has_heard = np.array([message.twist.linear.x, message.twist.angular.z]), True

    def tick(self):
        """Moves through the period that has just ended. Each answer takes effect two periods after its measurement."""
        command, *self.waiting = *self.waiting, self.received
        for _ in range(FINE):
            _, _, heading, speed, turn = self.state
            pull = np.clip((command - self.state[3:]) / 0.1, [-1, -2], [1, 2])
            self.state += PERIOD / FINE * np.r_[speed * np.cos(heading), speed * np.sin(heading), turn, pull]
        people, place = people_at(PERIOD * len(self.log)), self.state[:2]
        if self.has_heard:
            nearest = (np.linalg.norm(others - place, axis=-1).min() for others in (CENTRES, people))
            self.log.append([*place, self.state[3], *nearest, self.publish_command(), self.received[0]])
        self.publish_sensors(people)

    def publish_command(self):
        self.corner += self.corner < 2 and np.linalg.norm(CORNERS[self.corner] - self.state[:2]) < 0.7
        bearing = np.angle(complex(*(CORNERS[self.corner] - self.state[:2])) / np.exp(1j * self.state[2]))
        wanted = Twist()
        wanted.linear.x, wanted.angular.z = float(1.2 * np.exp(-2 * bearing**2)), float(np.clip(2 * bearing, -1.2, 1.2))
        self.driver.publish(wanted)
        return wanted.linear.x

    def publish_sensors(self, people):
        seen, odometry = PoseArray(poses=[Pose() for _ in people]), Odometry(child_frame_id="base_link")
        seen.header.stamp, seen.header.frame_id = self.node.get_clock().now().to_msg(), "map"
        for pose, place in zip(seen.poses, people.tolist(), strict=True):
            pose.position.x, pose.position.y = place
        odometry.header, pose, twist = seen.header, odometry.pose.pose, odometry.twist.twist
        pose.position.x, pose.position.y, heading, twist.linear.x, twist.angular.z = self.state.tolist()
        pose.orientation.z, pose.orientation.w = float(np.sin(heading / 2)), float(np.cos(heading / 2))
        self.people.publish(seen)
        self.odometry.publish(odometry)


def draw(log, file):
    from matplotlib.figure import Figure

    figure, times = Figure(figsize=(10, 3.1), layout="constrained"), PERIOD * np.arange(len(log))
    floor, speeds = figure.subplots(1, 2)
    floor.imshow(OCCUPIED, "Greys", vmax=1.5, origin="lower", extent=[0, 13, 0, 7])
    for path in np.array([people_at(time) for time in times]).swapaxes(0, 1):
        floor.plot(*path.T, color="#d55e00", linewidth=1)
    figure.colorbar(floor.scatter(*log[:, :2].T, c=log[:, 2], s=5), label="speed [m/s]", shrink=0.8)
    floor.set(xlabel="x [m]", ylabel="y [m]", title="The robot, and two people in orange")
    speeds.fill_between(
        times, 0, 1.25, where=log[:, 4] < 1.5, color="#d55e00", alpha=0.15, label="a person within 1.5 m"
    )
    speeds.plot(times, log[:, 5], color="grey", label="cmd_vel_raw")
    speeds.plot(times, log[:, 6], color="#0072b2", label="cmd_vel")
    speeds.set(xlabel="time [s]", ylabel="speed command [m/s]")
    speeds.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.savefig(file, dpi=100)


def main(seconds=30, picture=None):
    rclpy.init()
    robot = Robot()
    while len(robot.log) < float(seconds) / PERIOD:
        rclpy.spin_once(robot.node)
    log = np.array(robot.log)
    touched = (log[:, 4] < 0.65) & (abs(log[:, 2]) > 0.1)
    print(
        f"It drove {PERIOD * log[:, 2].sum():.1f} m, kept {log[:, 3].min():.2f} m from the map, "
        f"and moved beside a person in {touched.sum()} periods."
    )
    if picture:
        draw(log, picture)
    return int(touched.any() or log[:, 3].min() < 0.42)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
