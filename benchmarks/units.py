"""Train cruise control in metres, centimetres and kilometres with the same settings: python benchmarks/units.py
[UNIT ...]"""

import sys
from dataclasses import replace

import neuraldensity as nd
from neuraldensity.problems import CruiseControl

PER_METRE = {"m": 1.0, "cm": 100.0, "km": 0.001}


class Restated(nd.Problem):
    def __init__(self, unit: str) -> None:
        self.unit, self.factor, self.metric = unit, PER_METRE[unit], CruiseControl()
        factor, metric = self.factor, self.metric
        self.discount, self.period = metric.discount, metric.period
        self.states = [
            replace(axis, unit=axis.unit.replace("m", unit), low=factor * axis.low, high=factor * axis.high)
            for axis in metric.states
        ]
        self.controls = self.disturbances = self.scaled(metric.controls)
        self.supply = nd.Region(self.scaled(metric.supply.box), lambda state: metric.exact_margin(state / factor) >= 2)

    def scaled(self, box: nd.Box) -> nd.Box:
        return nd.Box(self.factor * box.low.exact, self.factor * box.high.exact)

    def dynamics(self, state, control, disturbance):
        return self.metric.dynamics(state, control, disturbance)  # linear, so the same in any unit

    def legacy(self, state):
        return self.metric.legacy(state)

    def clearance(self, state):
        return state[:, 2] - self.factor * self.metric.min_gap


if __name__ == "__main__":
    for unit in sys.argv[1:] or PER_METRE:
        solution = nd.solve(Restated(unit), quiet=True)
        cost = solution.report.get("audit", {}).get("cost", float("nan")) / PER_METRE[unit] ** 2
        print(f"{unit}: {solution.status}, cost {cost:.3f} in metric units", flush=True)
