"""Build the model that a study describes."""

import sys

from deo_dist.errors import InputError
from deo_dist.inputs.section import parse
from deo_dist.models.base import Model
from deo_dist.models.scenarios import ScenarioModel
from deo_dist.study.estimates import same_errors_as
from deo_dist.study.line_as_network import as_network, beyond_a_line
from deo_dist.study.network import Network
from deo_dist.study.scenarios import base_of, scenarios_of
from deo_dist.study.schema import Study


def build_model(study: Study) -> Model:
    try:
        study = study.with_levels()
        base = _model(base_of(study))
        with same_errors_as({each.name: each.estimate for each in base.sources or [] if each.estimate}):
            studies = scenarios_of(study)
            scenarios = {name: _in_scenario(name, own) for name, own in studies.items()}
        if not scenarios:
            return base
        model = ScenarioModel(base, scenarios)
        model.notes += [
            f"Scenario {name} has less demand than base, because its `demand` of {own.demand:g} replaces the "
            f"study's {study.demand:g} and does not multiply it."
            for name, own in studies.items()
            if 1 < (own.demand or 1) < (study.demand or 1)
        ]
        return model
    finally:
        if reader := sys.modules.get("deo_dist.data.table"):
            reader.forget()


def _in_scenario(name: str, study: Study) -> Model:
    try:
        return _model(study)
    except InputError as error:
        raise type(error)(f"scenario {name!r}: {error}") from None


def _model(study: Study) -> Model:
    """Build the model of one scenario. Imports are deferred, because compiled code is slow to load."""
    if study.objective and study.objective.weights:
        from deo_dist.models.weighted import WeightedModel, with_terms_as_limits

        inner = with_terms_as_limits(study)
        return WeightedModel(_model(inner), inner, study)
    if study.line and (feature := beyond_a_line(study)):
        from deo_dist.models.network.model import NetworkModel

        if study.line.blocking == "before":
            raise InputError(f'a line with {feature} cannot have blocking = "before"')
        return NetworkModel(parse(Network, as_network(study.line), "line"), study)
    if study.line and any(failure.reduce for stage in study.line.stage for failure in stage.failure):
        from deo_dist.models.line.downtime import DowntimeModel

        return DowntimeModel(study.line, study)
    if study.line and any(
        stage.by_server(failure) for stage in study.line.stage for failure in stage.failure
    ):
        from deo_dist.models.line.per_server import PerServerLine

        return PerServerLine(study.line, study)
    if study.line:
        from deo_dist.models.line.model import LineModel

        return LineModel(study.line, study)
    if study.network:
        from deo_dist.models.network.model import NetworkModel

        return NetworkModel(study.network.written_out(study.time_unit), study)
    if study.events:
        from deo_dist.models.events.model import EventModel

        return EventModel(study.events, study)
    if study.simulator:
        from deo_dist.models.custom import CustomModel

        return CustomModel(study.simulator, study)
    raise InputError("the study describes no system: it needs a [line], [network], [events] or a [simulator]")
