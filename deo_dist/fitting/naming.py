"""Give the parts of a draft unique names for its study."""

from deo_dist.fitting.draft import Draft

_LONGEST = 95


class Names:
    def __init__(self, draft: Draft) -> None:
        log, self._taken = draft.log, set[str]()
        self.stations = {
            station: self._new(log.stations[station])
            for station in draft.services
            if not draft.has_choice(station)
        }
        self.crews = []
        for crew in draft.crews:
            if draft.is_pool(crew):
                self.crews.append(self._new("staff"))
            elif draft.has_choice(crew.stations[0]):
                self.crews.append(self._new("+".join(sorted(log.stations[s] for s in crew.stations))))
            else:
                self.crews.append(self.stations[crew.stations[0]])
        self.delays = {station: self._new(f"before {log.stations[station]}") for station in draft.delays}
        self.sources = []
        for number, source in enumerate(draft.sources, 1):
            name = "cases" if source.group is None else log.classes[source.group]
            if sum(other.group == source.group for other in draft.sources) > 1:
                name = f"route_{number}" if source.group is None else f"{name} {number}"
            self.sources.append(self._new(name))

    def _new(self, name: str) -> str:
        name, number = name[:_LONGEST], 1
        unique = name
        while unique in self._taken:
            number += 1
            unique = f"{name}_{number}"
        self._taken.add(unique)
        return unique
