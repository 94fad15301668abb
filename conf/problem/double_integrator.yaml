name: double_integrator
wind: 0.3
target: 0.6
discount: 0.5
period: 0.02
