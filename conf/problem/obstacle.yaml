name: obstacle
radius: 1.0
goal: 3.0
wind: 0.2
discount: 0.4
period: 0.05
