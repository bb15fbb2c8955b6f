"""`CompiledScenario`: the values derived from a scenario, including the observation's scaling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from swipt_env.jit.decorators import jit_feature_entry_point
from swipt_env.objectives import OBJECTIVES
from swipt_env.physics.harvester import HARVESTERS
from swipt_env.scenarios.schema import Scenario, get_scenario
from swipt_env.simulation.action import ActionSpec
from swipt_env.simulation.channel_factory import compute_channel_range, compute_csi_error_fractions
from swipt_env.simulation.outcome import InfoBuilder
from swipt_env.simulation.state import (
    COLUMNS,
    USER,
    VARIABLES,
    WEIGHTINGS,
    compute_solver_weight,
    has_traffic,
)
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.limits import MAX_CURVE_POINTS, MAX_LEVELS
from swipt_env.utils.types import Complex128Array, Float32Array, Float64Array, RecordArray

# `Scenario` fields that are copied to the constants under the same names. An unset one is 0.
_SCALAR_FIELDS = (
    "frame_duration",
    "pf_window",
    "sleep_power",
    "noise_power",
    "decode_c1",
    "decode_c2",
    "harvest_saturation",
    "harvest_steepness",
    "harvest_midpoint",
)
_MAX_COMPONENT = 1e150  # of an observed channel, so that its square is finite
_SCALING = np.dtype(
    [("column", np.int64), ("scale", float), ("logarithmic", np.int64), ("high", float)], align=True
)


def compile_scenario(source: Any) -> CompiledScenario:
    """Return the `CompiledScenario` of a `Scenario` or an environment. The scenario caches it."""
    scenario = source if type(source) is Scenario else get_scenario(source)
    if not hasattr(scenario, "compiled"):
        object.__setattr__(scenario, "compiled", CompiledScenario(scenario))  # it is frozen
    return scenario.compiled  # type: ignore[attr-defined]


class CompiledScenario(WritableArraysMixin):
    """The values that a scenario's simulators, planners and policies share, and never modify.

    The expensive values are computed on first use.

    Attributes:
        decoder_power_fractions: (K,) the fraction of received power that reaches each decoder at
            the default splits; 1 under time switching.
        decoder_time_fractions: (K,) the fraction of the frame during which each user decodes; 1
            under power splitting. It multiplies the rates and the precoder's weights.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.action_spec = ActionSpec(scenario)
        self.info_builder = InfoBuilder(scenario)
        fractions = 1.0 - self.action_spec.parameters["split"].initial_values
        is_time_switching = scenario.splitting == "time"
        self.decoder_power_fractions = np.where(is_time_switching, 1.0, fractions)
        self.decoder_time_fractions = np.where(is_time_switching, fractions, 1.0)

    @cached_property
    def observation_spec(self) -> ObservationSpec:
        """The observation's keys, bounds and scales."""
        return ObservationSpec(self.scenario, self.initial_users)

    @cached_property
    def csi_error_fractions(self) -> Float64Array:
        """(K,) the CSI's error variance over each channel's power."""
        return compute_csi_error_fractions(self.scenario)

    @cached_property
    def initial_users(self) -> RecordArray:
        """(K,) `USER` records at reset, before the batteries are drawn."""
        scenario = self.scenario
        users = np.zeros(scenario.n_users, USER)
        for name, variable in VARIABLES.items():
            users[name] = variable.get_initial_value(scenario)
        for parameter in self.action_spec.parameters.values():
            users[parameter.variable] = parameter.initial_values
        if has_traffic(scenario):
            # The rate that a CSI error can cost: three standard deviations of the gain of the
            # user's beams, and of the interference from the other beams.
            error = self.csi_error_fractions
            snr = scenario.power / scenario.noise_power * compute_channel_range(scenario)[0] ** 2
            sinr_loss = (1 + 3 * np.sqrt(error * scenario.n_tx)) ** 2 * (1 + 3 * error * snr)
            users["rate_margin"] = scenario.per_user("n_rx") * np.log2(sinr_loss)
        return users

    @cached_property
    def constants(self) -> RecordArray:
        """(1,) record for kernels. numba reads an array eight times as fast as a single record."""
        return _make_constants(self.scenario, self.action_spec)

    def get_decoder_channels(self, channels: Complex128Array) -> Complex128Array:
        """Return √(1 - s) H for (..., K, n_rx, n_tx) `channels` H and default power splits s."""
        if not (self.scenario.power_split or self.scenario.split_levels):
            return channels
        return channels * np.sqrt(self.decoder_power_fractions)[:, None, None]


def _make_constants(scenario: Scenario, spec: ActionSpec) -> RecordArray:
    parameters = spec.parameters.values()
    power_fraction = spec.parameters["power"].initial_values[0]
    full_snr = scenario.power / scenario.noise_power
    values: dict[str, Any] = {
        name: float(getattr(scenario, name) or 0) for name in _SCALAR_FIELDS
    } | {
        # The full power budget, and its ratio to the noise power, which the solver takes.
        "full_power": scenario.power,
        "full_snr": full_snr,
        # The same at the default of `power_levels`, with which schedulers plan.
        "power": power_fraction * scenario.power,
        "snr": power_fraction * full_snr,
        "time_switching": scenario.splitting == "time",
        "rx_circuit_power": max(scenario.rx_circuit_power, scenario.sleep_power),
        "n_frames": float(scenario.n_frames or np.inf),
        "data_slot_count": spec.data_slot_count,
        "harvest_slot_count": spec.harvest_slot_count,
        "harvester": HARVESTERS.index(scenario.harvester),
        "linear_decoder": scenario.decoder == "linear",
        "battery_caps_rate": scenario.battery_limit == "rate_cap",
        "relax": scenario.on_infeasible == "relax",
        "has_imperfect_csi": scenario.estimation_error > 0 or scenario.csi_delay > 0,
        "has_traffic": has_traffic(scenario),
        "bits_per_rate": (scenario.bandwidth or 1.0) * scenario.frame_duration,
        "weighting": WEIGHTINGS.index(scenario.solver_weights),
        "objective": list(OBJECTIVES).index(scenario.objective),
        "rate_limit": scenario.rate_limit or np.inf,
        "relative_targets": scenario.target_levels is not None,
        # Arrays are padded to the limits, so that all scenarios have one type and machine code.
        "levels": _pad_with_zeros(spec.levels, MAX_LEVELS),
        "level_count": len(spec.levels),
        "min_level": min(spec.levels),
        "max_level": max(spec.levels),
        "parameter_values": [
            _pad_with_zeros(parameter.values, MAX_LEVELS) for parameter in parameters
        ],
        "parameter_layouts": [
            (
                COLUMNS.index(parameter.variable),
                -1 if parameter.scope == "frame" else parameter.slots.start,
                parameter.entries.start,
                parameter.count,
            )
            for parameter in parameters
        ],
        "harvest_curve": _pad_with_zeros(scenario.harvest_curve or [0], (MAX_CURVE_POINTS, 2)),
        "curve_point_count": len(scenario.harvest_curve or ()),
    }
    fields = [(name, np.asarray(value).dtype, np.shape(value)) for name, value in values.items()]
    return np.array([tuple(values.values())], np.dtype(fields, align=True))


def _pad_with_zeros(values: Any, shape: int | tuple[int, int]) -> Float64Array:
    padded = np.zeros(shape)
    padded[: len(values)] = values
    return padded


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation in the scenario's units. A batch adds a leading axis to each field.

    Attributes:
        channel: (K, n_rx, n_tx) complex, the CSI; zero for antennas that a user does not have.
        charge: (K,) battery over capacity.
        capacity: (K,) energy.
        average_rate: (K,) bit/s/Hz.
        harvest_target: (K,) power; under `target_levels`, the target at level 1.
        progress: The elapsed fraction of the episode.
        rate_sum: (K,) the rates summed so far. Only with the fair objective, in a finite episode.
        queue: (K,) queued bits. Only with traffic.
        due: (K,) the bits that are dropped unless this frame delivers them. Only with a deadline.
        time_left: (K,) seconds to the oldest packet's deadline, this frame included; 0 for none.
        extras: The keys that wrappers added to the observation, with their values unchanged.
    """

    channel: Complex128Array
    charge: Float64Array
    capacity: Float64Array
    average_rate: Float64Array
    harvest_target: Float64Array
    progress: Any
    rate_sum: Float64Array | None = None
    queue: Float64Array | None = None
    due: Float64Array | None = None
    time_left: Float64Array | None = None
    extras: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    _weighting: int = field(default=0, repr=False, kw_only=True)

    @classmethod
    def decode(cls, obs: Mapping[str, Any], scenario: Scenario) -> Observation:
        """Convert an environment's observation, or a batch of them, to the scenario's units.

        Args:
            obs: The observation dictionary.
            scenario: The scenario of the environment that returned it.

        Raises:
            SwiptError: If `obs` is outside the scenario's observation space, as a normalised
                observation usually is.
        """
        return compile_scenario(scenario).observation_spec.decode(obs)

    @property
    def battery(self) -> Float64Array:
        """(K,) energy."""
        return self.charge * self.capacity

    @property
    def weights(self) -> Float64Array:
        """(K,) the weights of the rates in the precoder's objective."""
        return compute_solver_weight(self._weighting, self)


class ObservationSpec:
    """The keys, bounds and scales of a scenario's observations.

    Attributes:
        names: The per-user variables that are observed.
        scaling: A record for each: its column in the state, its scale and its upper bound.
        channel_scale: The channel entry that is observed as 1. It is a power of two, so scaling
            causes no rounding error.
        boxes: The lower bound, the upper bound and the length of each key, in the space's order.
    """

    def __init__(self, scenario: Scenario, initial_users: RecordArray) -> None:
        rms, peak = compute_channel_range(scenario)
        self.channel_scale = 2.0 ** round(math.log2(rms or 1.0))
        peak = max(peak / self.channel_scale, 1.0)
        self._shape = scenario.channel_shape
        boxes = {"channel": (-peak, peak, 2 * math.prod(self._shape)), "progress": (0.0, 1.0, 1)}
        rows = {}
        for name, variable in VARIABLES.items():
            if variable.get_scale and variable.is_enabled(scenario):
                scale = variable.get_scale(scenario)
                if variable.logarithmic:
                    scale = math.log10(scale)
                high = float(np.float32(variable.get_high(scenario)))
                rows[name] = COLUMNS.index(name), scale, variable.logarithmic, high
                boxes[name] = -variable.logarithmic, high, scenario.n_users
        self.names = list(rows)
        self.scaling = np.array(list(rows.values()), _SCALING)
        self.boxes = dict(sorted(boxes.items()))
        self._weighting = WEIGHTINGS.index(scenario.solver_weights)
        self._initial_words = initial_users.view(np.int64)

    def make_space(self) -> spaces.Space[Any]:
        """Return a new Gymnasium space of one-dimensional float32 boxes with finite bounds."""
        return spaces.Dict(
            {
                key: spaces.Box(np.float32(low), np.float32(high), (size,), np.float32)
                for key, (low, high, size) in self.boxes.items()
            }
        )

    def decode(self, obs: Mapping[str, Any]) -> Observation:
        """Implement `Observation.decode`."""
        try:
            rows = np.array([obs[name] for name in self.names], np.float64, order="C")
            components = np.array(obs["channel"], np.float64, order="C")
            progress = np.array(obs["progress"], np.float64)[..., 0]
            channel = components.view(np.complex128).reshape(*components.shape[:-1], *self._shape)
            if rows.shape[1:] != channel.shape[:-2] or progress.shape != components.shape[:-1]:
                raise ValueError("its values differ in their numbers of users or environments")
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise SwiptError(
                f"The observation is not a dictionary of {', '.join(self.boxes)} "
                f"for channels of shape {self._shape}: {error}"
            ) from None
        if not _unscale_observation.call_unchecked(  # type: ignore[attr-defined]
            self.scaling, self.channel_scale, rows.ravel(), components.ravel(), progress.ravel()
        ):
            raise self._make_range_error(obs)
        state = object.__new__(Observation)  # a frozen dataclass's `__init__` is slow
        vars(state).update(
            zip(self.names, rows),  # noqa: B905 (`strict` is slow)
            channel=channel,
            progress=progress[()],
            extras={key: obs[key] for key in obs if key not in self.boxes},
            _weighting=self._weighting,
        )
        return state

    def encode(self, state: Observation) -> dict[str, Float32Array]:
        """Return the observation of one frame that decodes to `state`, as `step_batch` would."""
        components = np.ascontiguousarray(state.channel, np.complex128).view(np.float64)
        obs = {"channel": components.ravel() / self.channel_scale, "progress": [state.progress]}
        for name, (_, scale, is_logarithmic, _) in zip(self.names, self.scaling, strict=True):
            value = getattr(state, name)
            obs[name] = (np.log10(value) if is_logarithmic else value) / scale
        return {key: np.array(obs[key], np.float32) for key in self.boxes} | dict(state.extras)

    def make_user_records(self, state: Observation) -> RecordArray:
        """Return `state` as new (..., K) `USER` records, with the scenario's per-user constants."""
        users = np.empty(state.charge.shape, USER)
        users.view(np.int64)[...] = self._initial_words  # faster than copying field by field
        for name in self.names:
            users[name] = getattr(state, name)
        users["battery"] = state.battery
        return users

    def _make_range_error(self, obs: Mapping[str, Any]) -> SwiptError:
        for key in [*self.names, "progress", "channel"]:
            low, high, _ = self.boxes[key]
            values = np.ravel(obs[key])
            invalid_values = values[~((values >= low) & (values <= high))]
            if len(invalid_values):
                break
        return SwiptError(
            f"The observation's {key} holds {invalid_values[0]:.3g}, but must be in "
            f"[{low:g}, {high:g}]. Was it normalised? A scheduler needs the unnormalised "
            "observation: with VecNormalize, use get_original_obs()."
        )


@jit_feature_entry_point
def _unscale_observation(
    scaling: RecordArray,
    channel_scale: float,
    values: Float64Array,
    components: Float64Array,
    progress: Float64Array,
) -> bool:
    """Convert flattened observations to the scenario's units in place. Return if they are valid.

    `values` has an equal number of consecutive entries for each record of `scaling`.
    """
    is_valid = True
    count = len(values) // len(scaling)
    for row in range(len(scaling)):
        variable = scaling[row]
        for index in range(row * count, (row + 1) * count):
            is_valid &= -variable.logarithmic <= values[index] <= variable.high
            value = values[index] * variable.scale
            values[index] = 10.0**value if variable.logarithmic else value
    for index in range(len(components)):
        is_valid &= abs(components[index]) < _MAX_COMPONENT
        components[index] *= channel_scale
    for fraction in progress:
        is_valid &= 0 <= fraction <= 1
    return is_valid
