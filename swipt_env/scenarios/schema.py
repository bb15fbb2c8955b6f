"""`Scenario`: the validated, immutable parameters of a system. Saved models pickle its path."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError, field_serializer

from swipt_env.channels.path_loss import make_path_loss_model
from swipt_env.channels.traces.trace import Replay
from swipt_env.scenarios.conversion import add_implied_fields, convert_fields, merge_fields
from swipt_env.scenarios.diagnostics import diagnose_scenario
from swipt_env.scenarios.fields import DEFAULTS, PER_USER_FIELDS, Fields
from swipt_env.scenarios.validation import validate_scenario
from swipt_env.utils.digest import describe_callable
from swipt_env.utils.errors import SwiptError, make_unknown_name_error, validate_name
from swipt_env.utils.types import Float64Array


class Scenario(Fields):
    """The parameters of a SWIPT system. `swipt scenarios paper` prints every field.

    The defaults are the paper's. All powers have one unit, and energies are in that unit times
    seconds. Under a physical `path_loss` these are watts and joules. A physical quantity can also
    be text with a unit, such as "30 dBm".

    Raises:
        SwiptError: If a field is unknown, is invalid or has no effect.
    """

    # `compile_scenario` caches its result here. A slot is not compared, copied or pickled.
    __slots__ = ("compiled",)

    def __init__(self, /, **fields: Any) -> None:
        self._validate(add_implied_fields({}, fields))
        diagnose_scenario(self, fields)

    def _validate(self, fields: dict[str, Any]) -> None:
        for name in fields:
            validate_name("scenario field", name, DEFAULTS)
        fields = convert_fields(fields)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _convert_validation_error(error, fields) from None
        validate_scenario(self)

    def replace(self, /, **fields: Any) -> Scenario:
        """Return a validated copy with some fields overridden.

        Args:
            **fields: The overrides. An inherited field that conflicts with one is reset to its
                default. A new trace also sets `n_users`, `n_rx` and `n_tx`. In SI units, a new
                `bandwidth` keeps a linear decoder's energy per bit, and `speed=0` gives a
                constant channel unless the fading's time correlation is set.
        """
        inherited = {name: getattr(self, name) for name in self.model_fields_set}
        scenario = build_scenario(merge_fields(inherited, add_implied_fields(inherited, fields)))
        diagnose_scenario(scenario, fields, self)
        return scenario

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Any:
        """Return a copy, as `replace` does. pydantic's implementation skips validation."""
        return self.replace(**update) if update else super().model_copy(deep=deep)

    copy = model_copy  # type: ignore[assignment]

    @classmethod
    def model_construct(cls, _fields_set: Any = None, **values: Any) -> Any:
        """Call the constructor. pydantic's implementation skips validation."""
        return cls(**values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A saved model contains a pickled scenario, which lacks the fields of later releases.
        super().__setstate__(state | {"__dict__": DEFAULTS | state["__dict__"]})

    def to_dict(self) -> dict[str, Any]:
        """Return every field as JSON data. A trace becomes its source, and code its name."""
        return self.model_dump(mode="json")

    @field_serializer("channel", "precoder", when_used="json")
    def _describe_object(self, value: Any) -> Any:
        if isinstance(value, Replay):
            return (value.trace.source or {"object": "array"}) | {"digest": value.summary.digest}
        return value if isinstance(value, str) else describe_callable(value)

    def per_user(self, field: str) -> Float64Array:
        """Return the per-user `field` as a new array of shape (K,), which is NaN if it is None."""
        return np.full(self.n_users, getattr(self, field), np.float64)

    @property
    def power(self) -> float:
        """The radiated power budget, P."""
        return self.max_power - self.tx_circuit_power

    @property
    def max_rx(self) -> int:
        """The maximum number of receive antennas of a user."""
        return self.n_rx if isinstance(self.n_rx, int) else max(self.n_rx)

    @property
    def max_info_users(self) -> int:
        """U: the maximum number of data users, from the paper's condition n_T > n_R - min n_Rk."""
        if isinstance(self.n_rx, int):
            return min(self.n_users, math.ceil(self.n_tx / self.n_rx))
        return 1 + int(np.sum(np.cumsum(sorted(self.n_rx)[1:]) < self.n_tx))

    @property
    def channel_shape(self) -> tuple[int, int, int]:
        """The shape (K, n_rx, n_tx) of one frame's channels."""
        return self.n_users, self.max_rx, self.n_tx

    @property
    def is_si(self) -> bool:
        """Whether distances are in metres, powers in watts and energies in joules."""
        return self.path_loss != "relative"

    @property
    def uses_watts(self) -> bool:
        """Whether powers are in watts and energies in joules, not in multiples of the noise."""
        return self.is_si or self.noise_power != 1

    @property
    def distances(self) -> Float64Array:
        """(K,) distances, with `far_distance` applied. Under `distance_range`, the median."""
        if self.distance_range is not None:
            return np.full(self.n_users, np.hypot(*self.distance_range) / 2**0.5)
        distances = self.per_user("distance")
        distances[self.n_users - self.n_users // 2 :] *= self.far_distance
        return distances

    @property
    def deadline_frames(self) -> Float64Array:
        """(K,) each deadline in whole frames after the arrival frame; infinite if there is none."""
        deadlines = np.full(self.n_users, self.deadline or math.inf)
        return np.floor(deadlines / self.frame_duration * (1 + 1e-9))

    @property
    def path_gains(self) -> Float64Array:
        """(K,) power gains at `distances`, with a line of sight and no shadowing."""
        return make_path_loss_model(self).compute_gains(self.distances)


def build_scenario(fields: dict[str, Any]) -> Scenario:
    """Validate `fields` as `Scenario(**fields)` does, but without `diagnose_scenario`."""
    scenario = Scenario.__new__(Scenario)
    scenario._validate(fields)
    return scenario


def _convert_validation_error(error: ValidationError, fields: dict[str, Any]) -> SwiptError:
    """Reduce pydantic's report, which lists every branch of a union, to one line."""
    details = error.errors()
    name = str(details[0]["loc"][0])
    value = fields[name]
    if details[0]["type"] == "literal_error":
        return make_unknown_name_error(
            name, value, re.findall("'(.*?)'", details[0]["ctx"]["expected"])
        )
    cause = details[0]["msg"]
    if isinstance(value, list | tuple) and name in PER_USER_FIELDS:
        cause = [detail["msg"] for detail in details if detail["loc"][0] == name][-1]
    if name.endswith("_range") and details[0]["type"] in ("missing", "too_long", "tuple_type"):
        cause = "it must be two numbers, the minimum and the maximum"
    return SwiptError(f"{name} cannot be {value!r}: {cause[0].lower()}{cause[1:]}.")


def get_scenario(env: Any) -> Scenario:
    """Return the scenario of an environment.

    Args:
        env: A `Scenario`, or an environment, which may be wrapped, vectorised or a `VecEnv`.

    Raises:
        SwiptError: If `env` has no scenario.
    """
    unwrapped_env = getattr(env, "unwrapped", env)
    scenario = getattr(unwrapped_env, "scenario", unwrapped_env)
    if isinstance(scenario, Scenario):
        return scenario
    if hasattr(unwrapped_env, "get_attr"):
        return get_scenario(unwrapped_env.get_attr("scenario")[0])
    raise SwiptError(f"env must be a SwiptGrouping-v0 environment or a Scenario, got {env!r}.")
