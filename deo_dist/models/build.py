"""The model that a study describes."""

from deo_dist.models.base import Model
from deo_dist.study.schema import Study


def build_model(study: Study) -> Model:
    from deo_dist.models.line.model import LineModel

    return LineModel(study.line, study)
