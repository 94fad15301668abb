"""The stages that come before any policy: the game, its horizon, the margin, and attacks on the live filter."""

from dataclasses import dataclass
from functools import partial

from neuraldensity.evidence.stress import run_length
from neuraldensity.neural.driver import Driver
from neuraldensity.neural.journal import Journal
from neuraldensity.neural.plan import FEWEST_MARGIN_STEPS
from neuraldensity.neural.safety.breaches import ATTACK, find_breaches
from neuraldensity.neural.safety.escapes import settling_times
from neuraldensity.neural.safety.feasibility import require_feasible
from neuraldensity.neural.safety.game_stage import GAME, GameStage
from neuraldensity.neural.safety.margin import MarginStage
from neuraldensity.neural.safety.retreat import growth_did_harm, restore_players, shorter_game


@dataclass(frozen=True)
class HorizonTuning:
    """Each is a multiple of the game's horizon."""

    too_short: float = 1.1
    """If margins still change after this long, the horizon grows to cover them."""
    growth: tuple[float, float] = (1.25, 3.0)
    """The least and the most, after one part of the game."""
    longest: float = 30.0
    """Of the first horizon, or else a stress run's length. A poor backup can go on losing ground for ever."""
    far_too_short: float = 1.5
    """Then the part is played again."""
    extra_parts: int = 3
    too_long: float = 0.25
    """If they have settled by then, a shorter horizon saves steps."""


HORIZON = HorizonTuning()


class SafeSet:
    def __init__(self, driver: Driver, journal: Journal) -> None:
        self.driver, self.work, self.once = driver, driver.work, journal.once
        self.horizon, self.attacks = self.work.horizon, self.work.attacks

    def learn(self) -> None:
        for part in range(GAME.parts + HORIZON.extra_parts):
            self.once(f"game {part}", partial(self._game, part))
        self.once("margin", self._first_margin)
        self.once("feasibility", self._feasibility)
        self.once("attack", self._attack)
        if self.attacks.breaches is not None:
            self.refit("repair")

    def refit(self, name: str) -> None:
        """On the states that training has found since."""
        self.once(f"{name}: game", self._game_again)
        self.once(f"{name}: margin", partial(self._margin, is_refit=True))

    def confirm_allowance(self) -> None:
        """Only the last margin's is of use, so it waits until the live filter is needed."""
        if self.attacks.is_stale:
            self.once(f"allowance {self.work.position.stages_done}", self._widen_allowance)

    def _game(self, part: int) -> None:
        driver, work, horizon = self.driver, self.work, self.horizon
        place = part - horizon.parts_repeated
        if horizon.game_settled or place >= GAME.parts:
            return
        driver.announce("game", (GAME.parts + horizon.parts_repeated) * GameStage.steps_of_a_part(work))
        stage = GameStage(work, place)
        before = stage.outcomes()
        driver.fit(stage, announce=False)
        change = driver.decide("outcomes", lambda: float((stage.outcomes() - before).square().mean().sqrt()))
        horizon.game_settled = change < GAME.settled
        did_harm = self._take_back_harmful_growth()
        horizon.settling, horizon.last_settling = driver.decide("horizon", lambda: settling_times(work))
        if work.settings.margin_horizon is None and place < GAME.parts - 1 and not did_harm:
            self._adapt_horizon(place)
        work.replan()
        if horizon.game_settled and place < GAME.parts - 1:  # or the players would keep the noise of a high rate
            driver.fit(GameStage(work, place, is_refit=True), announce=False)

    def _take_back_harmful_growth(self) -> bool:
        earlier = self.horizon.shorter_game
        if earlier is None or not self.driver.decide("growth", lambda: growth_did_harm(self.work, earlier)):
            return False
        restore_players(self.work, earlier)
        self.horizon.horizon_factor, self.horizon.has_retreated = earlier["horizon_factor"], True
        self.work.replan()
        self._repeat_part()
        return True

    def _repeat_part(self) -> None:
        self.horizon.parts_repeated = min(HORIZON.extra_parts, self.horizon.parts_repeated + 1)
        self.horizon.game_settled = False

    def _adapt_horizon(self, place: int) -> None:
        horizon, plan = self.horizon, self.work.plan
        needed = horizon.settling / plan.margin_horizon
        if needed > HORIZON.too_short:
            longest = max(HORIZON.longest, run_length(self.work.system) / self.work.scales.horizon)
            if horizon.horizon_factor < longest:
                horizon.shorter_game = shorter_game(self.work)
            horizon.horizon_factor *= min(max(HORIZON.too_short * needed, HORIZON.growth[0]), HORIZON.growth[1])
            horizon.horizon_factor, horizon.game_settled = min(horizon.horizon_factor, longest), False
            if needed > HORIZON.far_too_short and place > 0:
                self._repeat_part()
        elif needed < HORIZON.too_long and place < GAME.parts // 2:
            horizon.horizon_factor *= min(1, max(needed / HORIZON.too_long, FEWEST_MARGIN_STEPS / plan.margin_steps))

    def _game_again(self) -> None:
        self.driver.announce("game")
        self.driver.fit(GameStage(self.work, part=0, is_refit=True))

    def _margin(self, is_refit: bool) -> None:
        self.driver.announce("margin")
        self.driver.fit(MarginStage(self.work, is_refit))
        self.attacks.is_stale = is_refit

    def _first_margin(self) -> None:
        self.horizon.shorter_game = None
        self._margin(is_refit=False)
        self.work.model.disturb_as_the_adversary()

    def _feasibility(self) -> None:
        self.driver.announce("feasibility")
        self.driver.decide("feasibility", lambda: require_feasible(self.work))

    def _attack(self) -> None:
        self.driver.announce("attack")
        found = self.driver.decide("attack", lambda: find_breaches(self.work))
        if found.loss > ATTACK.tolerated:
            self.attacks.breaches = found.states
        else:
            self._widen(found.slip / ATTACK.tolerated_slip)

    def _widen_allowance(self) -> None:
        """A filter that was broken once has a tail of rarer failures, so it gets room to spare even if it now holds."""
        self.driver.announce("attack")
        for turn in range(ATTACK.turns):
            found = self.driver.decide("attack" + " again" * turn, lambda: find_breaches(self.work))
            was_broken = found.loss > ATTACK.tolerated or self.attacks.breaches is not None
            before = self.attacks.filter_caution
            self._widen(max(ATTACK.slack * found.loss if was_broken else 0, found.slip / ATTACK.tolerated_slip))
            if self.attacks.filter_caution in (before, ATTACK.most_caution):
                break
        self.attacks.is_stale = False

    def _widen(self, factor: float) -> None:
        self.attacks.filter_caution = min(ATTACK.most_caution, self.attacks.filter_caution * max(1, factor))
        self.work.replan()
