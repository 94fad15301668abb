name: quadrotor
wall: 2.0
target_x: 2.6
target_height: -0.5
wind: 0.5
discount: 0.6
period: 0.02
