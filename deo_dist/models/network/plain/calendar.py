"""The plain simulator's clock: its events, and who is on duty."""

import heapq
import itertools
from collections.abc import Callable

from deo_dist.models.network.plain.records import Task
from deo_dist.models.network.plain.sizes import Sizes, period_ends
from deo_dist.study.network import Network, Station

SHIFT, FINISH, RELEASE, ARRIVAL, RETRY, BATCH_DUE, ABANDON = range(7)  # the order of events at one instant


class Calendar:
    def __init__(self, network: Network, sizes: Sizes) -> None:
        self.network, self.sizes, self.period_ends = network, sizes, period_ends(network)
        self.now, self.period, self.quiet_periods, self.steps = 0.0, 0, 0, 0
        self.events: list[tuple[float, int, int, Callable[[], None]]] = []
        self.tickets = itertools.count(1)
        self.to_look_at: list[Station] = []

    def plan(self, task: Task, delay: float, kind: int, action: Callable[[], None]) -> None:
        """Schedule a task's next event, which cancels its previous event."""
        ticket = task.ticket = next(self.tickets)
        moment = task.due = self.now + delay

        def act() -> None:
            if task.ticket == ticket:
                self.now, self.quiet_periods, task.ticket = moment, 0, 0
                action()

        heapq.heappush(self.events, (moment, kind, ticket, act))

    def plan_shift(self) -> None:
        if len(self.period_ends) > 1 and (self.events or self.quiet_periods <= len(self.period_ends)):
            cycles, within = divmod(self.period, len(self.period_ends))
            moment = cycles * self.period_ends[-1] + self.period_ends[within]
            heapq.heappush(self.events, (moment, SHIFT, 0, lambda: self.change_shift(moment)))

    def change_shift(self, moment: float) -> None:
        self.now = moment
        self.period += 1
        self.quiet_periods += 1
        self.to_look_at += [station for station in self.network.station if station.shift]
        self.send_home()
        self.plan_shift()

    def send_home(self) -> None:
        raise NotImplementedError

    def on_duty(self, crew: str) -> int:
        return self.sizes.on_duty[crew][self.period % len(self.period_ends)]

    def none_left_before(self, kind: int) -> bool:
        """Whether all events of this instant that go before those of `kind` have happened."""
        return not self.events or self.events[0][:2] >= (self.now, kind)
