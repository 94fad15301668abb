"""The errors that users are meant to read."""


class InputError(ValueError):
    """A problem, setting, state or file that cannot be used. The message names the cause and the cure."""


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(f'{what} needs the `{extra}` extra. In the clone of neuraldensity, run pip install ".[{extra}]".')


class Infeasible(Exception):
    """Part of the supply cannot be kept safe by any controller."""

    def __init__(self, state: list[float], margin: float) -> None:
        super().__init__(state, margin)
        self.state, self.margin = state, margin


class Unprovable(Exception):
    """The message says why, as the end of a sentence."""


class Diverged(Exception):
    """A stage produced NaN or infinity."""

    def __init__(self, stage: str) -> None:
        super().__init__(stage)
        self.stage = stage
