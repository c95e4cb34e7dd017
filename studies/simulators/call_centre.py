"""A call centre in Ciw, staffed by period. Callers who wait too long hang up."""

import ciw

ENDS = [180, 360, 540]  # the end of each period, in minutes from opening
CALLS = [0.8, 1.6, 1.0]  # calls per minute in each period
DAYS = 3


def centre(design, seed):
    ciw.seed(seed)  # seed first, because Ciw draws the arrivals as soon as their distribution is created
    horizon = DAYS * ENDS[-1]
    agents = [design["morning"], design["midday"], design["evening"]]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.PoissonIntervals(CALLS, ENDS, horizon)],
        service_distributions=[ciw.dists.Exponential(1 / 3)],
        reneging_time_distributions=[ciw.dists.Exponential(1 / 5)],
        number_of_servers=[ciw.Schedule(numbers_of_servers=agents, shift_end_dates=ENDS)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(horizon + 60)
    calls = simulation.get_all_records(only=["service", "renege"])
    answered = [call for call in calls if call.record_type == "service"]
    return {
        "abandoned": 1 - len(answered) / len(calls),
        "answered_in_20_s": sum(call.waiting_time <= 1 / 3 for call in answered) / len(calls),
    }
