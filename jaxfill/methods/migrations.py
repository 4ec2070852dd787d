"""How a fitted model of each older format version becomes one of the next."""

from dataclasses import replace
from typing import Any

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import GaussianParams
from jaxfill.methods.gaussian.moment import Moment
from jaxfill.methods.surprise import Expectation


def _from_first(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has the model of surprise beside the method's parameters, and not among them."""
    if tag != "group model":
        return fields
    fields = dict(fields)
    match fields.get("params"), fields.get("sensors"), fields.pop("expectation", None):
        case GaussianParams() as params, Sensors() as sensors, Expectation() as expectation:
            fields["params"] = replace(params, moment=Moment.of(sensors, expectation))
    return fields


MIGRATIONS = {1: _from_first}
