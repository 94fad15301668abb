"""Gradients through a longer game are wilder, and can ruin the backup. A ruined backup loses late, and so asks for a
longer horizon still. So the players are kept from before each growth, to be compared with and gone back to."""

import math
from collections.abc import Mapping

from torch import Tensor

from neuraldensity.definition.system import least
from neuraldensity.models.networks import weights_of
from neuraldensity.neural.records import ShorterGame
from neuraldensity.neural.safety.escapes import ESCAPES, Escapes, margins_of, probe_starts
from neuraldensity.neural.safety.game_stage import GameStage
from neuraldensity.neural.workspace import Workspace

TOLERATED_LOSS = 0.05
"""Of all the starts tried."""


def shorter_game(work: Workspace) -> ShorterGame:
    """The game as it is now, before its horizon grows."""
    return {
        "horizon_factor": work.horizon.horizon_factor,
        "escape_step": work.plan.escape_step,
        "horizon": work.plan.margin_horizon,
        "weights": {name: weights_of(work.model.networks[name]) for name in GameStage.trains},
    }


def growth_did_harm(work: Workspace, earlier: ShorterGame) -> bool:
    """Whether the earlier backup holds clearly more starts than today's, for well beyond its own horizon. Both face
    today's adversary, since a stronger one is no harm."""
    starts, today = probe_starts(work), weights_of(work.model.networks["backup"])
    steps = math.ceil(ESCAPES.horizons * earlier["horizon"] / earlier["escape_step"])

    def held_by(weights: Mapping[str, Tensor]) -> float:
        work.model.networks["backup"].load_state_dict(weights)
        lowest = Escapes(work, earlier["escape_step"])(starts, steps)[1]
        return (least(margins_of(lowest)) > 0).float().mean().item()

    held_before = held_by(earlier["weights"]["backup"])
    return held_by(today) < held_before - TOLERATED_LOSS


def restore_players(work: Workspace, earlier: ShorterGame) -> None:
    for name, weights in earlier["weights"].items():
        work.model.networks[name].load_state_dict(weights)
    work.forget_optimizer(GameStage.trains)
