"""Short ways to write networks in tests."""

import numpy as np
import polars as pl
from cases import QUIETLY, exponential

from deo_dist import Study, simulate
from deo_dist.models.build import build_model


def station(name, service=None, **keys):
    return {"name": name, "service": service} | keys


def source(name, arrivals, route, **keys):
    return {"name": name, "arrivals": arrivals, "route": route} | keys


def network(sources, stations, sample=None, constraint=(), objective=None, **keys):
    table = {"source": sources, "station": stations} | keys
    return Study(network=table, sample=sample or {}, constraint=constraint, objective=objective)


def queue(gap, service, sample=None, constraint=(), patience=None, **keys):
    calls = source("calls", exponential(gap), "desk", patience=patience)
    return network([calls], [station("desk", service, **keys)], sample or {"jobs": 400_000}, constraint)


def measured(study, **keys):
    return simulate(study, **keys, **QUIETLY).metrics


def log_of(study):
    model = build_model(study)
    return pl.DataFrame(model.log(np.array([d.low for d in model.decisions], float), 0)).fill_nan(None)


def rows(study, *columns):
    return log_of(study).select(*columns).rows()
