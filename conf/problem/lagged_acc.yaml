name: lagged_acc
lag: 0.3
min_gap: 5.0
headway: 1.4
max_speed: 30.0
max_acceleration: 3.0
discount: 0.2
period: 0.05
