"""An emergency department in SimPy. Urgent patients see a doctor first; some then need an X-ray."""

import numpy as np
import simpy

PATIENTS = 1500


def department(design, seed):
    # All random values are drawn first, so that every design sees the same patients.
    rng = np.random.default_rng(seed)
    arrivals = rng.exponential(5.0, PATIENTS).cumsum()  # minutes
    triage, consult, xray = rng.gamma([[4], [3], [5]], [[2.0], [7.0], [3.0]], (3, PATIENTS))
    urgent, scanned = rng.random((2, PATIENTS)) < [[0.2], [0.4]]

    env = simpy.Environment()
    nurses = simpy.Resource(env, design["nurses"])
    doctors = simpy.PriorityResource(env, design["doctors"])
    scanners = simpy.Resource(env, design["scanners"])
    seen, left = np.zeros((2, PATIENTS))

    def patient(i):
        yield env.timeout(arrivals[i])
        with nurses.request() as turn:
            yield turn
            yield env.timeout(triage[i])
        with doctors.request(priority=0 if urgent[i] else 1) as turn:
            yield turn
            seen[i] = env.now
            yield env.timeout(consult[i])
        if scanned[i]:
            with scanners.request() as turn:
                yield turn
                yield env.timeout(xray[i])
        left[i] = env.now

    for i in range(PATIENTS):
        env.process(patient(i))
    env.run()
    return {"stay": (left - arrivals).mean(), "urgent_to_doctor": (seen - arrivals)[urgent].mean()}
