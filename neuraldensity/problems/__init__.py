"""The built-in problems. A stored file can name one of these, and no other code."""

from neuraldensity.definition.problem import Problem
from neuraldensity.problems.acc import CruiseControl
from neuraldensity.problems.air3d import Air3d
from neuraldensity.problems.cart_pole import CartPole
from neuraldensity.problems.double_integrator import DoubleIntegrator
from neuraldensity.problems.lagged_acc import LaggedCruiseControl
from neuraldensity.problems.obstacle import Obstacle
from neuraldensity.problems.pendulum import Pendulum
from neuraldensity.problems.platoon import Platoon
from neuraldensity.problems.quadrotor import Quadrotor
from neuraldensity.problems.warehouse import Warehouse

BUILT_IN: dict[str, type[Problem]] = {
    "acc": CruiseControl,
    "air3d": Air3d,
    "cart_pole": CartPole,
    "double_integrator": DoubleIntegrator,
    "lagged_acc": LaggedCruiseControl,
    "obstacle": Obstacle,
    "pendulum": Pendulum,
    "platoon": Platoon,
    "quadrotor": Quadrotor,
    "warehouse": Warehouse,
}
