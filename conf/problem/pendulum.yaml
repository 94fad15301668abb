name: pendulum
angle_limit: 0.6
target: 0.9
max_torque: 9.0
gust: 1.0
discount: 1.0
period: 0.01
