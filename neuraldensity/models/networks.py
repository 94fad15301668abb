"""The neural solver's model: every learned function, in the problem's own units."""

from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from neuraldensity.compiled.special import only_where, shared
from neuraldensity.definition.sets import Constant, InputSet
from neuraldensity.definition.system import System, least
from neuraldensity.models.layers import MLP, clip
from neuraldensity.models.mixture import Mixture
from neuraldensity.models.model import Filtering, Model
from neuraldensity.models.parts import Parts, Partwise, Sights, aligned
from neuraldensity.models.planner import Planner
from neuraldensity.plant.layer import own_of

# Stored weights mean nothing without these numbers: changing one needs a new format version.
INPUT_RANGE = 2.0
ERRORS_OF_STANDOFF = 3.0
ERRORS_OF_RESERVE = 1.5
LEAST_ERROR = 1e-4
SPARE_RESOLUTION = 0.005
FACE_RESOLUTION = 1e-4
FACE_LAYER = 0.02
LARGEST_VALUE = 12.0
DEAD_ZONE_FADE = 0.03

PLAYERS_OVERSHOOT = 0.5
"""It acts on gradients only. The policy has none, since it must stay just inside its limits over wide regions."""


@dataclass(frozen=True)
class Shape:
    """The sizes and units that fix what the weights mean."""

    width: int
    depth: int
    clearance_scale: list[float]
    cost_scale: float
    value_scale: float
    sight: float = 4.0
    """How far beyond the domain the margin and its players can tell states apart, in their inputs' units."""
    largest_log_ratio: float | None = None
    """Of the density to its mixture."""
    parts: Parts | None = None
    dead_zone: float = 0.0
    """Away from the edge, the finished policy drops smaller corrections. In half-widths of the control set."""
    typical_cost: float | None = None
    """The mean running cost, if the density's mixture favours states that cost more."""


class View(NamedTuple):
    """What the networks see of a batch of states. Several of them share one, since it costs a margin evaluation."""

    state: Tensor
    encoded: Tensor
    spare: Tensor
    features: Tensor


class NeuralModel(Model):
    solver = "neural"

    def __init__(self, system: System, shape: Shape) -> None:
        self.system, self.shape = system, shape
        self.clearance_scale = Constant(shape.clearance_scale)
        constraints, controls, disturbances = system.constraint_count, system.controls.size, system.disturbances.size
        encoded = system.size + 2 * len(system.periodic)
        self._faces = system.saturating
        # An estimate can jump beyond the safe set, where the policy was never trained.
        self._may_jump = own_of(system).sensors.is_partial and system.has_constraints
        seen, width, depth = encoded + len(self._faces) + constraints, shape.width, shape.depth
        shallow = max(1, depth - 1)
        self.networks = {
            "margin": MLP(encoded, 2 * max(constraints, 1), width, depth),
            "backup": MLP(encoded, 2 * controls, width, depth),
            "adversary": MLP(encoded, max(disturbances, 1), width, shallow),
            "policy": MLP(seen, controls, width, depth),
            "value": MLP(seen, 1, width, depth),
            "disturbance": MLP(encoded, max(disturbances, 1), width, shallow),
            "danger": MLP(seen, 1, width, shallow),
            "density": MLP(seen + 2 * len(system.saturating), 1, width, depth),
            "multiplier": MLP(seen, 1, max(2, width // 2), shallow),
        }
        if shape.parts:
            self.networks |= self._partwise(shape.parts, encoded, seen)
        self.module = nn.ModuleDict(self.networks).requires_grad_(False)
        self.standoff = torch.zeros(constraints)
        self.multiplier_floor = 0.0
        self.mixture = Mixture.uniform(system.size)

        gain = INPUT_RANGE / system.domain.radius.exact
        self._angle_rate = Constant(torch.pi / system.domain.radius.exact[system.periodic])
        gain[system.periodic] = 0
        self._gain, self._offset = Constant(gain), Constant(-gain * system.domain.center.exact)
        self._spare_gain = Constant(1 / (SPARE_RESOLUTION * self.clearance_scale.exact))
        self._log_volume = float(system.width.exact.log().sum())

    def _partwise(self, parts: Parts, encoded: int, seen: int) -> dict[str, MLP]:
        periodic, size = self.system.periodic, (self.shape.width, self.shape.depth)

        def columns(sights: Sights, axes: list[int], first: int) -> Sights:
            return [[first + axes.index(axis) for axis in sight if axis in axes] for sight in sights]

        def encoding(sights: Sights) -> list[Sights]:
            return [sights, *(columns(sights, periodic, encoded - turn * len(periodic)) for turn in (2, 1))]

        faces = columns(parts.states_of_controls, self._faces, encoded)
        spares = [[encoded + len(self._faces) + index for index in own] for own in parts.constraints_of_controls]
        features = aligned([*encoding(parts.states_of_controls), faces, spares], seen)
        return {
            "margin": Partwise(encoded, 2, *size, aligned(encoding(parts.states_of_constraints), encoded)),
            "backup": Partwise(encoded, 2, *size, aligned(encoding(parts.states_of_controls), encoded)),
            "policy": Partwise(seen, 1, *size, features),
            "value": Partwise(seen, 1, *size, features, pooled=True),
        }

    def to(self, device: torch.device) -> None:
        self.module.to(device)
        self.standoff = self.standoff.to(device)

    def set_dead_zone(self, width: float) -> None:
        self.shape = replace(self.shape, dead_zone=width)

    def encode(self, state: Tensor) -> Tensor:
        """Hostile commands leave the domain, so what lies beyond an open axis is seen too, ever more coarsely."""
        exact = torch.addcmul(self._offset.like(state), state, self._gain.like(state))
        scaled = exact.clamp(-INPUT_RANGE, INPUT_RANGE)
        beyond = exact - scaled
        scaled = scaled + beyond / (1 + beyond.abs() / self.shape.sight)
        if not self.system.periodic:
            return scaled
        angles = torch.stack([state[:, axis] for axis in self.system.periodic], -1) * self._angle_rate.like(state)
        return torch.cat([scaled, INPUT_RANGE * angles.sin(), INPUT_RANGE * angles.cos()], -1)

    def margin_outputs(self, encoded: Tensor) -> tuple[Tensor, Tensor]:
        """Clearance less margin (before its floor at 0), and the log of that estimate's error, in clearance scales."""
        deficit, log_error = self.networks["margin"].forward(encoded).chunk(2, -1)
        return deficit, log_error

    def view(self, state: Tensor) -> View:
        encoded = self.encode(state)
        inside = encoded.clamp(-INPUT_RANGE, INPUT_RANGE)  # the other networks never extrapolate
        if self._faces:
            inside = torch.cat([inside, self._nearness_to_faces(inside)], -1)
        if not self.system.has_constraints:
            return View(state, encoded, state[:, :0], inside)
        deficit, log_error = self.margin_outputs(encoded)
        lost = torch.add(deficit.relu(), log_error.clamp(max=8).exp(), alpha=ERRORS_OF_STANDOFF * LEAST_ERROR)
        spare = torch.addcmul(
            self.system.clearance(state) - self.standoff, lost, self.clearance_scale.like(state), value=-1
        )
        # The policy turns sharply near the edge of the safe set; this feature resolves that layer.
        nearness = (spare * self._spare_gain.like(state)).asinh() * 0.4
        return View(state, encoded, spare, torch.cat([inside, nearness], -1))

    def _nearness_to_faces(self, inside: Tensor) -> Tensor:
        """An input that must push fully up to a face is wasted on it. Without this feature the policy would let go
        early, and a car would creep into its stand-off."""
        along = torch.stack([inside[:, axis] for axis in self._faces], -1)
        to_low, to_high = (INPUT_RANGE + FACE_LAYER) + along, (INPUT_RANGE + FACE_LAYER) - along
        return INPUT_RANGE * FACE_LAYER * (1 / to_low - 1 / to_high)

    def least_in_reach(self, values: Tensor) -> Tensor:
        """Of (batch, constraints), the least among those that each control acts on: (batch, controls or 1)."""
        if self.shape.parts is None:
            return least(values)[:, None]
        reaches = self.shape.parts.constraints_of_controls
        return torch.stack([least(values[:, own] if own else values) for own in reaches], -1)

    def margins(self, state: Tensor) -> Tensor:
        if not self.system.has_constraints:
            return state[:, :0]
        deficit, _ = self.margin_outputs(self.encode(state))
        return self.system.clearance(state) - deficit.relu() * self.clearance_scale.like(state)

    @shared
    def spare(self, state: Tensor) -> Tensor:
        return self.view(state).spare

    @shared
    def reserve(self, state: Tensor) -> Tensor:
        deficit, log_error = self.margin_outputs(self.encode(state))
        lost = torch.add(deficit.relu(), log_error.clamp(max=8).exp(), alpha=ERRORS_OF_RESERVE * LEAST_ERROR)
        return self.system.clearance(state) - lost * self.clearance_scale.like(state)

    def solved_control(self, state: Tensor) -> Tensor:
        correction = self.correction_of(view := self.view(state))
        control = self.corrected(state, self._past_dead_zone(correction, view) if self.shape.dead_zone else correction)
        if self._may_jump:
            is_lost = least(view.spare + self.standoff) < 0
            if torch.is_grad_enabled():
                control = torch.where(is_lost[:, None], self.backup(state), control)
            else:
                (control,) = only_where(is_lost, lambda rows: [self.backup(rows)], [state], [control])
        return self._sent(state, control)

    def _past_dead_zone(self, correction: Tensor, view: View) -> Tensor:
        """Continuous, and large corrections stay nearly whole. At the edge small ones can be what keeps the plant safe,
        so there the zone closes."""
        width: Tensor | float = self.shape.dead_zone
        if self.system.has_constraints:
            room = self.least_in_reach(view.spare / self.clearance_scale.like(correction))
            width = width * (room / DEAD_ZONE_FADE).clamp(0, 1)
        return correction * ((correction.square() - width * width).relu() / correction.square().clamp(min=1e-12))

    def policy_of(self, view: View) -> Tensor:
        return self.corrected(view.state, self.correction_of(view))

    def correction_of(self, view: View) -> Tensor:
        """What the policy adds to the legacy control, in half-widths of the control set."""
        return self.networks["policy"].forward(view.features)

    def corrected(self, state: Tensor, correction: Tensor) -> Tensor:
        system = self.system
        return system.within_limits(state, self._input("policy", correction, system.legacy(state), system.controls))

    @shared
    def backup(self, state: Tensor) -> Tensor:
        return self._sent(state, self.backup_of(self.backup_outputs(state), state))

    def _sent(self, state: Tensor, control: Tensor) -> Tensor:
        """Training may switch between choices within a period."""
        return self.system.sendable(state, control) if self.system.has_choice else control

    def backup_outputs(self, state: Tensor) -> Tensor:
        return self.networks["backup"].forward(self.encode(state))

    def backup_of(self, outputs: Tensor, state: Tensor) -> Tensor:
        """A legacy controller is a good start, but a stiff one would be too hard for the network to cancel."""
        inputs, base = self.system.controls, self.system.legacy(state)
        outputs, fade = outputs.chunk(2, -1)
        base = torch.addcmul(base, fade, inputs.center.like(base) - base)
        return self.system.within_limits(state, self._input("backup", outputs, base, inputs))

    def adversary(self, state: Tensor) -> Tensor:
        return self.disturbance_of("adversary", self.encode(state))

    def disturbance(self, state: Tensor) -> Tensor:
        return self.disturbance_of("disturbance", self.encode(state))

    def disturb_as_the_adversary(self) -> None:
        self.networks["disturbance"].load_state_dict(self.networks["adversary"].state_dict())

    def disturbance_of(self, network: str, encoded: Tensor) -> Tensor:
        inputs = self.system.disturbances
        center = inputs.center.like(encoded).expand(encoded.shape[0], -1)
        if not self.system.is_game:
            return center
        return self._input(network, self.networks[network].forward(encoded), center, inputs)

    def _input(self, name: str, outputs: Tensor, base: Tensor, inputs: InputSet) -> Tensor:
        raw = torch.addcmul(base, outputs, inputs.radius.like(outputs))
        recoverable = raw.requires_grad and self.networks[name].is_learning
        return clip(raw, inputs, recoverable, overshoot=0 if name == "policy" else PLAYERS_OVERSHOOT)

    def squashed_value_of(self, view: View) -> Tensor:
        """asinh(V / scale): linear where cost is ordinary, logarithmic where states are doomed."""
        return self.networks["value"].forward(view.features)[:, 0]

    def value_of(self, view: View) -> Tensor:
        return self.shape.value_scale * self.squashed_value_of(view).clamp(-LARGEST_VALUE, LARGEST_VALUE).sinh()

    def value(self, state: Tensor) -> Tensor:
        return self.value_of(self.view(state))

    def danger_of(self, view: View) -> Tensor:
        """κVᵈ, the discounted share of time spent near danger."""
        return self.networks["danger"].forward(view.features)[:, 0]

    def multiplier_rise_of(self, view: View) -> Tensor:
        """σ above its floor, in cost scales, before the cut at 0."""
        return self.networks["multiplier"].forward(view.features)[:, 0]

    def multiplier_of(self, view: View) -> Tensor:
        return self.multiplier_floor + self.shape.cost_scale * self.multiplier_rise_of(view).relu()

    def multiplier(self, state: Tensor) -> Tensor:
        return self.multiplier_of(self.view(state))

    def density_features(self, state: Tensor) -> Tensor:
        """Mass piles up on the faces of saturating axes, so the density also sees its log distance from each."""
        share = self.system.to_cube(state)[:, self.system.saturating].clamp(0, 1)
        faces = (torch.cat([share, 1 - share], -1) + FACE_RESOLUTION).log() / 3
        return torch.cat([self.view(state).features, faces], -1)

    def log_density_ratio(self, features: Tensor) -> Tensor:
        """log of the normalised ρ, with its `density_tilt_of`, over the mixture."""
        free, most = 2 * self.networks["density"].forward(features)[:, 0], self.shape.largest_log_ratio
        return free if most is None else most - nn.functional.softplus(most - free)

    def density_tilt_of(self, cost: Tensor) -> Tensor:
        """log of the factor by which the mixture favours costly states. It can be too steep for a network to undo."""
        if self.shape.typical_cost is None:
            return torch.zeros_like(cost)
        return (0.5 + 0.5 * cost.abs().nan_to_num(0, 0) / self.shape.typical_cost).log()

    def _log_over_mixture(self, state: Tensor) -> Tensor:
        ratio = self.log_density_ratio(self.density_features(state))
        if self.shape.typical_cost is None:
            return ratio
        return ratio - self.density_tilt_of(self.system.cost(state, self.solved_control(state)))

    def log_relative_density(self, state: Tensor) -> Tensor:
        """log of ρ over the density that would spread its mass evenly across the domain."""
        return self._log_over_mixture(state) + self.mixture.log_density(self.system.to_cube(state))

    def density(self, state: Tensor) -> Tensor:
        log_density = self.log_relative_density(state).double() - self._log_volume
        return (self.system.mass * log_density.exp()).masked_fill(self.system.outside(state), 0)

    @torch.no_grad()
    def sample_density(self, count: int) -> Tensor:
        states = self.system.domain.from_unit(2 * self.mixture.sample(2 * count) - 1)
        log_weight = torch.cat([self._log_over_mixture(chunk) for chunk in states.split(8192)])
        return states[torch.multinomial(log_weight.softmax(0), count, replacement=True)]

    def contents(self) -> dict[str, Any]:
        return {
            "shape": asdict(self.shape),
            "weights": weights_of(self.module),
            "standoff": self.standoff.cpu(),
            "multiplier_floor": self.multiplier_floor,
            "mixture": asdict(self.mixture),
            "filters_legacy": self.policy.searches,
            "filtering": asdict(self.filtering),
            "planner": self.planner and self.planner.contents(),
            "unproved": self.unproved,
        }

    @classmethod
    def restore(cls, system: System, contents: dict[str, Any]) -> "NeuralModel":
        with torch.random.fork_rng(devices=[]):
            parts = contents["shape"].get("parts")
            model = cls(system, Shape(**contents["shape"] | {"parts": parts and Parts(**parts)}))
        model.module.load_state_dict(contents["weights"])
        model.standoff, model.multiplier_floor = contents["standoff"], contents["multiplier_floor"]
        model.mixture = Mixture(**contents["mixture"])
        if contents["filtering"]:
            model.filtering = Filtering(**contents["filtering"])
        model.planner = contents["planner"] and Planner.restore(contents["planner"])
        model.unproved = contents["unproved"] or model.unproved
        return model


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """A copy on the CPU, which further training leaves alone."""
    return {name: tensor.detach().cpu().clone() for name, tensor in module.state_dict().items()}
