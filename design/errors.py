"""Faults in what was asked for."""


class InputError(ValueError):
    """A configuration, file or argument is wrong. The message names it and says what to do."""


class InfeasibleError(Exception):
    """No precoder meets the constraints.

    `constraint` names the one that cannot be met, and `best_sinr` is the largest SINR (a ratio)
    that every user can have at once, where there is one.
    """

    def __init__(self, message: str, constraint: str = "", best_sinr: float | None = None) -> None:
        super().__init__(message)
        self.constraint = constraint
        self.best_sinr = best_sinr
