"""A scenario's fields. Each is declared once, with its bounds, per-user form, default and unit.

`swipt scenarios` prints a field's description, and the manual's reference adds its `#:` comment.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from swipt_env.channels.model import ChannelModel
from swipt_env.objectives import OBJECTIVES
from swipt_env.scenarios.curves import decimate_curve
from swipt_env.utils import limits

type _PerUser[Value] = Value | tuple[Value, ...]  # one value for all users, or one for each
_NonNegative = Annotated[float, Field(ge=0, le=1e30)]
_Positive = Annotated[float, Field(gt=0, le=1e30)]
_Fraction = Annotated[float, Field(ge=0, le=1)]
_FractionBelowOne = Annotated[float, Field(ge=0, lt=1)]
_Distance = Annotated[float, Field(ge=1e-6, le=1e6)]
type _Levels[Value] = Annotated[
    tuple[Value, ...], Field(min_length=1, max_length=limits.MAX_LEVELS)
]
_Curve = Annotated[
    tuple[tuple[_NonNegative, _NonNegative], ...],
    Field(min_length=2, max_length=limits.MAX_MEASURED_POINTS),
    AfterValidator(decimate_curve),
]


def _declare_field(default: Any, description: str, unit: str | None = None, **bounds: Any) -> Any:
    """Return a pydantic field. With a `unit`, "" for a ratio, it accepts text such as "30 dBm"."""
    return Field(default, description=description, json_schema_extra={"unit": unit}, **bounds)


class Fields(BaseModel):
    """The fields of a `Scenario`, in the order in which `swipt scenarios` prints them."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True
    )

    n_users: int = _declare_field(30, "Number of users, K", ge=1, le=limits.MAX_USERS)
    n_tx: int = _declare_field(8, "Transmit antennas at the base station", ge=1, le=limits.MAX_TX)
    n_rx: _PerUser[Annotated[int, Field(ge=1, le=limits.MAX_RX)]] = _declare_field(
        2, "Receive antennas"
    )
    max_harvesters: int = _declare_field(4, "Harvesting slots, M", ge=0, le=limits.MAX_HARVESTERS)
    n_frames: Annotated[int, Field(ge=1, le=10**15)] | None = _declare_field(
        1500, 'Frames per episode; "none" for a continuing task'
    )
    frame_duration: _Positive = _declare_field(0.1, "Frame duration T_f, in seconds", unit="s")
    #: The paper's T_c.
    pf_window: float = _declare_field(
        5.0, "Averaging window of the proportional-fair weights, in frames", ge=1
    )

    max_power: _Positive = _declare_field(
        11.0, "Power budget of the base station, including its circuits", unit="W"
    )
    tx_circuit_power: _NonNegative = _declare_field(
        1.0, "Circuit power of the base station", unit="W"
    )
    #: The paper's P_c.
    rx_circuit_power: _NonNegative = _declare_field(
        0.1, "Circuit power of a receiving or harvesting user", unit="W"
    )
    #: In an outage every user is idle. An active user's circuits consume at least this much.
    sleep_power: _NonNegative = _declare_field(0.0, "Power consumption of an idle user", unit="W")
    #: A density, such as "-174 dBm/Hz", is multiplied once by the present `bandwidth`.
    noise_power: _Positive = _declare_field(1.0, "Noise power per receive antenna", unit="W")
    #: In SI units, a new value scales a linear decoder's `decode_c1`, which keeps its energy per
    #: bit. It does not scale `noise_power`.
    bandwidth: _Positive | None = _declare_field(
        None, "Bandwidth in Hz; if set, rates are also reported in bit/s", unit="Hz"
    )
    #: The precoder spends no power on a higher rate. Under time switching it caps the rate of the
    #: link, before the factor 1 - s.
    rate_limit: _Positive | None = _declare_field(
        None, "Maximum spectral efficiency of a user, in bit/s/Hz", unit="bit/s/Hz"
    )
    decoder: Literal["exponential", "linear"] = _declare_field(
        "exponential", 'Decoding power at rate R: "exponential" is c1 exp(c2 R), "linear" is c1 R'
    )
    #: For a linear decoder, an energy per bit such as "0.1 nJ/bit" is converted once with the
    #: present `bandwidth`.
    decode_c1: _NonNegative = _declare_field(
        30.0, "Decoder coefficient c1: a power, per bit/s/Hz if linear", unit="W"
    )
    #: It requires the exponential decoder.
    decode_c2: _NonNegative = _declare_field(0.75, "Decoder coefficient c2, per bit/s/Hz")
    capacity_range: tuple[_Positive, _Positive] = _declare_field(
        (3000.0, 10000.0), "Range of the uniformly distributed battery capacities; energy", unit="J"
    )
    initial_charge: _Fraction = _declare_field(
        1.0, "State of charge of each battery at reset, from 0 to 1", unit=""
    )
    #: Under "rate_cap", a user with the energy C counts and receives at most the rate max(0,
    #: e⁻¹(C)), and the problem is solved exactly. If the caps leave power unused, the base station
    #: transmits the minimum power. A user with C < e(0) ends the frame empty.
    battery_limit: Literal["duty_cycle", "rate_cap"] = _declare_field(
        "duty_cycle",
        'On a depleted battery: "duty_cycle" stops decoding early, "rate_cap" is constraint C4',
    )

    #: It applies before the harvester's conversion, and requires `target_levels=None`.
    harvest_target: _PerUser[_NonNegative] = _declare_field(
        50.0, "Minimum received RF power of a harvester", unit="W"
    )
    #: Harvester j's target is the multiplier times P ‖H_j‖² / n_T, computed from the CSI. So 0
    #: requires nothing, and the values do not depend on the channels' scale. The action selects one
    #: for each harvester. The default is the value nearest to 1.
    target_levels: _Levels[_NonNegative] | None = _declare_field(
        None,
        "Target multipliers, of the received power without beamforming; replace harvest_target",
    )
    #: "relax" multiplies all targets by 95% of the largest feasible common factor. It requires the
    #: optimal precoder.
    on_infeasible: Literal["outage", "relax"] = _declare_field(
        "outage", 'If the targets are infeasible: "outage" sends nothing, "relax" lowers them'
    )
    #: Only CHS reads it. If CHS stops before U rounds, "per_round" keeps the harvesters so far, as
    #: the paper's table does, and "all_slots" fills the other slots as DHS would.
    chs_harvesters: Literal["per_round", "all_slots"] = _declare_field(
        "per_round", 'Harvesters that CHS selects: M / U "per_round", or enough for "all_slots"'
    )
    harvest_efficiency: _PerUser[_Fraction] = _declare_field(
        1.0, "Fraction of the harvester's output that is stored", unit=""
    )
    #: The logistic output for the input q is q_max (1 - exp(-a q)) / (1 + exp(-a (q - b))). A curve
    #: whose output exceeds its input anywhere is rejected.
    harvester: Literal["linear", "logistic", "table"] = _declare_field(
        "linear", 'Energy harvesting model: "linear", "logistic" or "table"'
    )
    #: The points are joined by straight lines. The output is zero below the first point, and
    #: constant above the last.
    harvest_curve: _Curve | None = _declare_field(
        None, "Table model: pairs of input and output power, or a CSV file", unit="W"
    )
    #: This is q_max. If powers are multiples of the noise, divide a published q_max and b by the
    #: noise power in watts, and multiply a by it.
    harvest_saturation: _Positive | None = _declare_field(
        None, "Logistic model: maximum output power", unit="W"
    )
    #: This is a.
    harvest_steepness: _Positive | None = _declare_field(
        None, "Logistic model: steepness, per unit of power", unit="1/W"
    )
    #: This is b.
    harvest_midpoint: _NonNegative | None = _declare_field(
        None, "Logistic model: input power at the inflection point", unit="W"
    )

    #: Packets require a `bandwidth`. Periodic arrivals start at a random phase.
    traffic: Literal["full_buffer", "poisson", "periodic"] = _declare_field(
        "full_buffer", 'Traffic model: "full_buffer", or "poisson" or "periodic" packet arrivals'
    )
    packet_bits: _PerUser[_Positive] | None = _declare_field(
        None, "Packet size in bits", unit="bit"
    )
    packet_interval: _PerUser[_Positive] | None = _declare_field(
        None, "Mean inter-arrival time of packets, in seconds", unit="s"
    )
    #: It is rounded down to whole frames.
    deadline: _PerUser[_Positive] | None = _declare_field(
        None, "Maximum delay of a packet, in seconds", unit="s"
    )
    #: If one frame's arrivals could fill 100 packets, the default is the arrivals of 100 frames.
    buffer_bits: _PerUser[_Positive] | None = _declare_field(
        None, "Buffer size in bits; by default at least 100 packets", unit="bit"
    )
    solver_weights: Literal["proportional_fair", "queue", "equal"] = _declare_field(
        "proportional_fair", 'Rate weights of the precoder: "proportional_fair", "queue" or "equal"'
    )
    objective: Literal[tuple(OBJECTIVES)] = _declare_field(  # type: ignore[valid-type]
        "sum_rate", "Score of an episode: " + ", ".join(f'"{name}"' for name in OBJECTIVES)
    )

    channel: Literal["fading"] | ChannelModel = _declare_field(
        "fading", 'Channel model: "fading", or a trace as a table of load_trace\'s arguments'
    )
    #: Both ends are uniform linear arrays with half-wavelength spacing.
    rician_k: _PerUser[_NonNegative] = _declare_field(
        0.0, 'Rician K-factor, as a ratio or as in "3 dB"', unit=""
    )
    #: Random angles are uniform from -90 to 90, once per episode. It requires `rician_k` above 0,
    #: `distance_range` or `speed`.
    angles: _PerUser[Annotated[float, Field(ge=-90, le=90)]] | None = _declare_field(
        None,
        "Line-of-sight angles of departure, in degrees from broadside; by default random",
        unit="deg",
    )
    #: This is the Kronecker model: antennas m and n have the correlation r^abs(m - n).
    tx_correlation: _Fraction = _declare_field(0.0, "Correlation of adjacent transmit antennas")
    rx_correlation: _Fraction = _declare_field(0.0, "Correlation of adjacent receive antennas")
    #: This is Gauss-Markov fading, whose correlation over d frames is the d-th power.
    time_correlation: float = _declare_field(0.0, "Correlation of successive frames", ge=-1, le=1)
    doppler: _NonNegative | None = _declare_field(
        None, "Doppler frequency in Hz; the time correlation is J0(2 pi doppler T_f)", unit="Hz"
    )
    #: Clarke's model sums 32 sinusoids per entry, does not depend on `frame_duration`, and is
    #: constant without `doppler` or `speed`. If the two models differ by more than 0.1 at
    #: `csi_delay`, the scenario warns until this field is set.
    ageing: Literal["gauss-markov", "clarke"] = _declare_field(
        "gauss-markov", 'Correlation over d frames: "gauss-markov" is J0(x)^d, "clarke" is J0(dx)'
    )
    #: "relative" is d^-n. The other two require `carrier_frequency` and `noise_power`.
    path_loss: Literal["relative", "friis", "indoor-office"] = _declare_field(
        "relative", 'Path loss model: "relative", or in SI units "friis" or "indoor-office"'
    )
    #: It requires the `path_loss` "friis" or "indoor-office".
    carrier_frequency: _Positive | None = _declare_field(None, "Carrier frequency in Hz", unit="Hz")
    distance: _PerUser[_Distance] = _declare_field(
        1.0, "Distance in metres, or relative to the distance of unit gain", unit="m"
    )
    #: Positions are drawn at each reset, and give the directions of the lines of sight.
    distance_range: tuple[_Distance, _Distance] | None = _declare_field(
        None,
        "Radii of a half annulus in which users are uniformly distributed; replaces distance",
        unit="m",
    )
    #: A user walks in a straight line and reflects at the edges of `distance_range`, or follows the
    #: circle at its `distance`. Path loss, shadowing and the line of sight follow it. If any user
    #: walks, scattering has the correlation J0(2π v T_f / λ) per frame. In SI units, an explicit 0
    #: gives a constant channel. Without a speed, scattering is by default independent per frame.
    speed: _PerUser[_NonNegative] = _declare_field(0.0, "User speed in m/s", unit="m/s")
    far_distance: _Distance = _declare_field(
        1.0, "Multiplier of the distance of the last K // 2 users"
    )
    path_loss_exponent: float = _declare_field(
        2.0, "The power gain is proportional to distance ** -exponent", ge=0, le=10
    )
    #: The estimate is the MMSE estimate only for i.i.d. Rayleigh fading. For a trace or a custom
    #: model, the error scales with each user's channel power in that frame.
    estimation_error: _FractionBelowOne = _declare_field(
        0.0, "CSI error variance, as a fraction of the channel's power", unit=""
    )
    #: The first frames of an episode use the CSI of frame 0.
    csi_delay: int = _declare_field(0, "Delay of the CSI, in frames", ge=0)

    precoder: Literal["optimal", "rzf", "mrt"] | Callable[..., Any] = _declare_field(
        "optimal", 'Precoder: "optimal" (Theorem 1), "rzf", "mrt", or in Python a function'
    )
    #: With `split_levels`, it is the default of the action, and must be one of them.
    power_split: _PerUser[_FractionBelowOne] = _declare_field(
        0.0, "Power-splitting ratio: the fraction that a data user harvests", unit=""
    )
    #: It requires a `power_split` or one of `split_levels` above 0.
    splitting: Literal["power", "time"] = _declare_field(
        "power", 'Receiver architecture: "power" splitting or "time" switching'
    )
    #: The default is `power_split` or, if that is not set, the lowest value.
    split_levels: _Levels[_FractionBelowOne] | None = _declare_field(
        None, "Power-splitting ratios from which the action selects each data user's", unit=""
    )
    #: The default is the highest value. The harvesters' targets do not scale with it.
    power_levels: _Levels[Annotated[float, Field(gt=0, le=1)]] | None = _declare_field(
        None, "Fractions of the radiated power budget from which the action selects one", unit=""
    )


def _is_per_user(annotation: Any) -> bool:
    return any(get_origin(option) is _PerUser for option in (annotation, *get_args(annotation)))


_FIELD_INFOS: dict[str, Any] = Fields.model_fields
DEFAULTS = vars(Fields())
PER_USER_FIELDS = tuple(
    name for name, info in _FIELD_INFOS.items() if _is_per_user(info.annotation)
)
# Each lists the discrete values of one action parameter.
LEVEL_FIELDS = tuple(name for name in DEFAULTS if name.endswith("_levels"))
FIELD_UNITS: dict[str, str] = {
    name: unit
    for name, info in _FIELD_INFOS.items()
    if (unit := info.json_schema_extra["unit"]) is not None
}
