"""How long a search may go on, and how it is told to stop."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NoReturn


class Reason(StrEnum):
    """Why a run ended early. Each is its own text in result.json."""

    TIME = "time limit"
    SIMULATIONS = "simulation limit"
    REPLICATIONS = "replication limit"
    INTERRUPTED = "interrupted"


class Stop(BaseException):
    """The allowance is spent, or the user interrupted. Methods let it pass."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


AMOUNTS = ("seconds", "simulations", "replications")


@dataclass
class Allowance:
    seconds: float = math.inf
    simulations: float = math.inf
    interrupted: Callable[[], bool] = lambda: False
    replications: float = math.inf
    began: float | None = field(default_factory=time.monotonic)
    """None while a resumed search retraces its journal, which is free."""

    @property
    def elapsed(self) -> float:
        return 0.0 if self.began is None else time.monotonic() - self.began

    @property
    def remaining(self) -> float:
        return self.seconds - self.elapsed

    @property
    def limited(self) -> bool:
        return min(self.seconds, self.simulations, self.replications) < math.inf

    def less(self, used: "Allowance") -> "Allowance":
        amounts = {name: getattr(self, name) - getattr(used, name) for name in AMOUNTS}
        return Allowance(**amounts, interrupted=self.interrupted)

    @property
    def exhausted(self) -> bool:
        return min(self.seconds, self.simulations, self.replications) <= 0

    def start(self) -> None:
        self.began = time.monotonic()

    def check(self) -> None:
        if self.interrupted() or self.remaining <= 0:
            self.give_up()

    def give_up(self) -> NoReturn:
        """Stop, because the user interrupted or else because the time is up."""
        raise Stop(Reason.INTERRUPTED if self.interrupted() else Reason.TIME)
