"""Event models."""

import numpy as np
import simpy
from benchmarks.measuring import STUDIES, command, fastest, say, section

from deo_dist import load_study
from deo_dist.models.build import build_model


def assembly_in_simpy(design, delays, jobs):
    welders, winders, joiners, testers, frame_rack, motor_rack = design
    weld, wind, join, test = map(iter, delays)
    env = simpy.Environment()
    frames, motors = simpy.Store(env, frame_rack), simpy.Store(env, motor_rack)
    bench, shipped, done = simpy.Resource(env, testers), [], env.event()
    free = simpy.Container(env, joiners, init=joiners)

    def maker(times, rack):
        while True:
            yield env.timeout(next(times))
            yield rack.put(1)

    def unit():
        yield env.timeout(next(join))
        with bench.request() as request:
            yield request
            free.put(1)
            yield env.timeout(next(test))
        shipped.append(env.now)
        if len(shipped) == jobs:
            done.succeed()

    def kitting():
        while True:
            yield free.get(1)
            yield frames.get() & motors.get()
            env.process(unit())

    for times, rack in [(weld, frames)] * welders + [(wind, motors)] * winders:
        env.process(maker(times, rack))
    env.process(kitting())
    env.run(done)
    return jobs / env.now


@section
def events(options):
    """the assembly system beside SimPy, and its proof"""
    study, jobs, design = load_study(STUDIES / "events/assembly.toml"), 20_000, [3, 4, 3, 2, 6, 6]
    model, longer = build_model(study.with_sample(jobs=jobs)), build_model(study)
    delays = [longer.delays(e, 2 * jobs, 0).tolist() for e in model.timed]
    ours, theirs = fastest(
        lambda: model.simulate(np.array([design], float), 0),
        lambda: assembly_in_simpy(design, delays, jobs),
        rounds=5,
    )
    steps = model.run(np.array(design, float), 0).executed.sum()
    say(
        throughput=model.simulate(np.array([design], float), 0)[0, 0],
        in_simpy=assembly_in_simpy(design, delays, jobs),
    )
    say(ns_an_event=ours / steps * 1e9, ratio=theirs / ours)
    result = command("solve", study)
    say(**{key: result[key] for key in ("status", "cost", "simulations")}, search=result["seconds"]["search"])
