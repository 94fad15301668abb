name: air3d
speed: 0.75
turn_rate: 3.0
separation: 0.25
discount: 1.0
period: 0.02
