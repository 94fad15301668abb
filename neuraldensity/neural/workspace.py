"""Everything that training carries from one stage to the next. A checkpoint is exactly this."""

from typing import Any

import torch

from neuraldensity.base.settings import NeuralSettings
from neuraldensity.models.model import Filtering
from neuraldensity.models.networks import NeuralModel
from neuraldensity.neural.optimizer import optimizer_for
from neuraldensity.neural.plan import make_plan
from neuraldensity.neural.records import Attacks, Horizon, Position, Rounds, restored
from neuraldensity.simulation.scales import Scales


class Workspace:
    def __init__(self, model: NeuralModel, settings: NeuralSettings, scales: Scales) -> None:
        self.model, self.system = model, model.system
        self.settings, self.scales = settings, scales
        self.position, self.horizon, self.attacks, self.rounds = Position(), Horizon(), Attacks(), Rounds()
        self._optimizers: dict[str, torch.optim.Optimizer] = {}
        self._stored_optimizers: dict[str, Any] = {}
        self.replan()

    def replan(self) -> None:
        """After a change to the `horizon` or the `attacks`."""
        self.plan = plan = make_plan(self.system, self.scales, self.settings, self.horizon.horizon_factor)
        allowance = [self.attacks.filter_caution * standoff for standoff in plan.standoff]
        settling = min(self.horizon.settling, plan.margin_horizon)
        self.model.filtering = Filtering.of(self.system, plan.margin_horizon, settling, plan.escape_step, allowance)

    @property
    def device(self) -> torch.device:
        return self.model.standoff.device

    @property
    def pricing_period(self) -> float:
        return self.plan.screening_halved(self.rounds.halvings, self.system.period)

    @property
    def rounds_left(self) -> int:
        """Planned rounds after this one. It is negative in the extra rounds."""
        return self.settings.rounds - self.position.round - self.rounds.rounds_skipped

    @property
    def is_out_of_rounds(self) -> bool:
        return self.rounds_left + self.settings.extra_rounds <= 0 or self.rounds.is_out_of_time

    @property
    def is_meant_to_hold(self) -> bool:
        """A run without a multiplier, or with a tolerance, is meant to keep its violations."""
        return self.settings.multiplier_step > 0 and not self.settings.tolerance

    @property
    def maturity(self) -> float:
        """0 in the first round that trains, 1 from the last planned round on."""
        rounds = self.settings.rounds
        return 1.0 if rounds == 1 else min(1.0, max(0.0, 1 - self.rounds_left / (rounds - 1)))

    def optimizer(self, names: tuple[str, ...]) -> torch.optim.Optimizer:
        """One optimiser for each group of networks, kept across rounds."""
        key = "+".join(names)
        if key not in self._optimizers:
            parameters = [parameter for name in names for parameter in self.model.networks[name].parameters()]
            self._optimizers[key] = optimizer_for(parameters)
            if key in self._stored_optimizers:
                self._optimizers[key].load_state_dict(self._stored_optimizers.pop(key))
        return self._optimizers[key]

    def forget_optimizer(self, names: tuple[str, ...]) -> None:
        for optimizers in (self._optimizers, self._stored_optimizers):
            optimizers.pop("+".join(names), None)

    def contents(self) -> dict[str, Any]:
        live = {key: optimizer.state_dict() for key, optimizer in self._optimizers.items()}
        progress = vars(self.position) | vars(self.horizon) | vars(self.attacks) | vars(self.rounds)
        return {"progress": progress, "optimizers": self._stored_optimizers | live}

    def restore(self, contents: dict[str, Any]) -> None:
        stored = contents["progress"]
        self.position, self.horizon = restored(Position, stored), restored(Horizon, stored)
        self.attacks, self.rounds = restored(Attacks, stored), restored(Rounds, stored)
        self._stored_optimizers = contents["optimizers"]
        self.replan()
