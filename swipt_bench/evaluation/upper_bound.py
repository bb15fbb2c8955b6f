"""Upper bounds on what any policy can achieve in a scenario. docs/model.md derives them."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from swipt_env import Scenario, allocate, load_scenario
from swipt_env.channels.traces.trace import Replay
from swipt_env.jit.decorators import jit_entry_point
from swipt_env.physics.battery import compute_max_rate
from swipt_env.scenarios.presets import ScenarioSource
from swipt_env.simulation.channel_factory import ChannelSampler
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.solver.groups import make_empty_group, set_group_members, water_fill_with_candidate
from swipt_env.solver.solve import RELAX_FRACTION
from swipt_env.solver.water_filling import LN2, water_fill
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array, RecordArray

# These estimates are optional, so a time budget limits each one's sample count. Costs are rough
# microseconds computed from the sizes, never measured, so that every machine gives the same result.
_MIN_SAMPLE_COUNT = 24
_MAX_SAMPLE_COUNT = 120
_SAMPLING_BUDGET = 3e6
_SEARCH_BUDGET = 1e7
# Groups that can grow are evaluated from this fraction of the best rate, to tighten later bounds.
_SUBGROUP_THRESHOLD = 0.85


@dataclass(frozen=True)
class Ceiling:
    """Upper bounds on any policy's expected sum rate, in bit/s/Hz.

    Attributes:
        value: The minimum of the two bounds.
        grouping: The rate of the best unweighted group in each frame; None if there are too many
            groups to search.
        energy: The highest rate that the initial and the harvestable energy can decode; None if
            decoding costs no energy.
    """

    value: float
    grouping: float | None
    energy: float | None


def ceiling(scenario: ScenarioSource) -> Ceiling | None:
    """Compute upper bounds on the expected sum rate, within seconds at any size.

    Args:
        scenario: A `Scenario`, a preset's name or a scenario file.

    Returns:
        The bounds. None for a continuing task, imperfect or delayed CSI, mobile users, a custom
        channel model, a precoder other than "optimal", or a scenario that is too large.
    """
    scenario = load_scenario(scenario)
    frame_count = scenario.n_frames
    if not frame_count or not has_upper_bound(scenario):
        return None
    sample_count = _choose_frame_count(scenario)
    channels = np.array([_sample_channels(scenario, seed) for seed in range(sample_count)])
    slot_count = scenario.max_info_users
    power = _get_max_power(scenario)
    max_split = scenario.per_user("power_split")
    if scenario.split_levels:  # the lowest ratio maximises the rates, and the highest the harvest
        max_split = np.max(scenario.split_levels)
        scenario = scenario.replace(split_levels=min(scenario.split_levels))
    compiled = compile_scenario(scenario)
    decoder_channels = compiled.get_decoder_channels(channels)
    grouping_bound = _compute_grouping_bound(
        decoder_channels.tobytes(),
        decoder_channels.shape,
        slot_count,
        power / scenario.noise_power,
        tuple(compiled.decoder_time_fractions),
    )

    initial_energy = scenario.n_users * scenario.initial_charge * np.mean(scenario.capacity_range)
    gains = np.array([_bound_harvest_gain(frame, scenario.max_harvesters) for frame in channels])
    if np.any(max_split):  # a data user receives only the beams that are meant for it
        gains += np.max(max_split * np.linalg.norm(channels, 2, axis=(2, 3)) ** 2, axis=1)
    received_power = power * _bound_mean(gains)
    harvested_energy = (
        scenario.frame_duration * np.max(scenario.harvest_efficiency) * received_power
    )
    energy_per_frame = float(initial_energy / frame_count + harvested_energy)
    rate = _maximise_decodable_rate(compiled.constants, energy_per_frame, slot_count)
    energy_bound = rate if rate < math.inf else None
    bounds = [bound for bound in (grouping_bound, energy_bound) if bound is not None]
    return Ceiling(min(bounds), grouping_bound, energy_bound) if bounds else None


def has_upper_bound(scenario: Scenario) -> bool:
    """Return whether the bounds apply to `scenario`, without computing them."""
    return bool(
        isinstance(scenario.channel, str | Replay)
        and not (np.any(scenario.speed) or scenario.estimation_error or scenario.csi_delay)
        and scenario.n_frames
        and scenario.precoder == "optimal"
        and _choose_frame_count(scenario)
    )


def estimate_max_feasible_target(scenario: Scenario) -> float | None:
    """Estimate the largest feasible target, as the median over random groupings with no empty slot.

    Returns:
        A target multiplier if the scenario has `target_levels`, and otherwise a power. None if the
        solves would take too long, or for a precoder other than "optimal", which may reach less.
    """
    if scenario.precoder != "optimal":
        return None
    rng = np.random.default_rng(0)
    harvester_count = min(scenario.max_harvesters, max(scenario.n_users // 2, 1))
    data_user_count = min(scenario.max_info_users, scenario.n_users - harvester_count)
    n_tx = scenario.n_tx
    cost = (data_user_count + 16) * n_tx**3 / 500
    cost += harvester_count**2 * (scenario.max_rx * n_tx + harvester_count / 20) / 10
    targets = []
    for seed in range(
        _choose_sample_count(_estimate_sampling_cost(scenario) + cost, _SAMPLING_BUDGET)
    ):
        channels = rng.permutation(_sample_channels(scenario, seed))
        harvester_channels = channels[:harvester_count]
        # No beam delivers more than this, so twice as much is infeasible and gets relaxed.
        max_received = scenario.power * np.sum(np.abs(harvester_channels) ** 2, axis=(1, 2))
        infeasible_target = 2 * n_tx if scenario.target_levels else 2 * max_received.sum()
        target_unit = max_received / n_tx if scenario.target_levels else 1.0
        allocation = allocate(
            channels[harvester_count:][:data_user_count],
            harvester_channels,
            _get_max_power(scenario),
            infeasible_target * target_unit,
            on_infeasible="relax",
            noise_power=scenario.noise_power,
        )
        targets.append(infeasible_target * allocation.target_scale / RELAX_FRACTION)
    return float(np.median(targets)) if targets else None


def _get_max_power(scenario: Scenario) -> float:
    return scenario.power * max(scenario.power_levels or [1.0])


def _choose_sample_count(cost: float, budget: float) -> int:
    """Return how many samples of `cost` fit in `budget`; 0 if too few for a reliable estimate."""
    sample_count = min(int(budget // cost), _MAX_SAMPLE_COUNT)
    return sample_count if sample_count >= _MIN_SAMPLE_COUNT else 0


def _choose_frame_count(scenario: Scenario) -> int:
    gram_cost = (scenario.n_users * scenario.max_rx) ** 2 * (scenario.n_tx + 400) / 4500
    return _choose_sample_count(_estimate_sampling_cost(scenario) + gram_cost, _SAMPLING_BUDGET)


def _estimate_sampling_cost(scenario: Scenario) -> float:
    return math.prod(scenario.channel_shape) * (scenario.n_tx + 80) / 2000


def _estimate_search_cost(user_count: int, n_rx: int, n_tx: int, slot_count: int) -> float:
    """Estimate one frame's unpruned search: building each prefix, and evaluating each group."""
    cost = 0.0
    for size in range(slot_count):
        cost += math.comb(user_count - 1, size) * size * (size + 1) / 2 * n_rx * n_tx**2 / 120
        cost += math.comb(user_count, size + 1) * (size + 1) * (n_rx**2 * (n_tx + n_rx) + 16) / 120
        if cost > _SEARCH_BUDGET:  # stop before the count overflows a float
            break
    return cost


def _sample_channels(scenario: Scenario, seed: int) -> Complex128Array:
    """Return the (K, n_rx, n_tx) channels of the first frame for `seed`."""
    sampler = ChannelSampler(scenario, np.random.SeedSequence(seed))
    return sampler.draw(1)[1][0].astype(np.complex128)


def _bound_mean(samples: Float64Array) -> float:
    """Return the mean plus three standard errors, so that sampling noise cannot lower a bound."""
    return float(np.mean(samples) + 3 * np.std(samples, ddof=1) / math.sqrt(len(samples)))


def _bound_harvest_gain(channels: Complex128Array, harvester_count: int) -> float:
    """Return an upper bound on λmax(Σ_j H_j^H H_j) over all sets of `harvester_count` users."""
    if harvester_count == 0:
        return 0.0
    user_count, n_rx, n_tx = channels.shape
    rows = channels.reshape(-1, n_tx)
    gram_blocks = (rows @ rows.conj().T).reshape(user_count, n_rx, user_count, n_rx)
    block_norms = np.linalg.norm(gram_blocks, axis=(1, 3))
    np.fill_diagonal(block_norms, 0)
    gains = np.linalg.norm(channels, 2, axis=(1, 2)) ** 2
    gershgorin = gains + np.sort(block_norms)[:, ::-1][:, : harvester_count - 1].sum(axis=1)
    return float(min(gershgorin.max(), np.sort(gains)[-harvester_count:].sum()))


@functools.lru_cache(maxsize=4)  # the scenarios of a sweep often differ only in their batteries
def _compute_grouping_bound(
    channel_bytes: bytes,
    shape: tuple[int, ...],
    slot_count: int,
    snr: float,
    time_fractions: tuple[float, ...],
) -> float | None:
    """Bound the best group's mean rate. Each user decodes for its `time_fractions` of a frame."""
    _, user_count, n_rx, n_tx = shape
    cost = _estimate_search_cost(user_count, n_rx, n_tx, slot_count)
    sample_count = _choose_sample_count(cost, _SEARCH_BUDGET)
    if not sample_count:
        return None
    channels = np.frombuffer(channel_bytes, np.complex128).reshape(shape)[:sample_count]
    tables = []
    indexes: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, min(slot_count, user_count) + 1):
        groups = list(itertools.combinations(range(user_count), size))
        subgroups = [
            indexes[part] for group in groups for part in itertools.combinations(group, size - 1)
        ]
        threshold = _SUBGROUP_THRESHOLD if size < slot_count else 1.0
        tables.append((threshold, np.array(groups), np.reshape(subgroups, (-1, size))))
        indexes = dict(zip(groups, itertools.count()))
    best_rates = []
    water_level = snr
    for frame in channels:
        # With the strongest users first, good groups come early and prune more of the others.
        order = np.argsort(-np.linalg.norm(frame, axis=(1, 2)))
        frame = frame[order]
        weights = np.take(time_fractions, order)
        best = np.array([0.0, snr])
        surpluses = np.empty((1, 0))
        for table in tables:
            surpluses = _search_groups(frame, weights, snr, water_level, *table, surpluses, best)
        best_rates.append(best[0])
        water_level = best[1]
    return _bound_mean(np.array(best_rates))


@jit_entry_point
def _search_groups(
    channels: Complex128Array,
    weights: Float64Array,
    snr: float,
    water_level: float,
    threshold: float,
    groups: Int64Array,
    subgroups: Int64Array,
    subgroup_surpluses: Float64Array,
    best: Float64Array,
) -> Float64Array:
    """Find the best of the G groups of N users, by branch and bound.

    By weak duality, a group's weighted rate in nats is at most P / L plus its members' surpluses
    max_p Σ [w ln(1 + g p) - p / L], for any water level L. Another member only lowers the gains g,
    so a user's surplus in any subgroup bounds it.

    Args:
        channels: (K, n_rx, n_tx).
        weights: (K,) w.
        snr: P.
        water_level: L. The nearer it is to the best group's, the fewer groups are evaluated.
        threshold: A group is evaluated if its bound exceeds this fraction of the best rate.
        groups: (G, N) in lexicographic order.
        subgroups: (G, N) the rows of `subgroup_surpluses` for each group without its last member,
            without its last but one, and so on.
        subgroup_surpluses: The result for the groups of N - 1 users.
        best: (2,) the best weighted rate so far and its water level, which are updated.

    Returns:
        (G, N) upper bounds on the members' surpluses.
    """
    size = groups.shape[1]
    group = make_empty_group(size, channels)
    surpluses = np.empty(groups.shape)
    prefix = -1
    for row in range(len(groups)):
        bound = snr / water_level
        for i in range(size):
            surplus = math.inf
            for omitted in range(size):
                if omitted != i:
                    subgroup = subgroups[row, size - 1 - omitted]
                    surplus = min(surplus, subgroup_surpluses[subgroup, i - (omitted < i)])
            surpluses[row, i] = surplus
            bound += surplus
        if bound > threshold * best[0] * LN2:
            if prefix != subgroups[row, 0]:
                prefix = subgroups[row, 0]
                set_group_members(group, groups[row, :-1])
            rate = water_fill_with_candidate(group, weights, snr, groups[row, -1])
            if rate > best[0]:
                best[0] = rate
                best[1] = water_fill(group.gains, group.weights, snr, group.powers)
            for i in range(size):
                surpluses[row, i] = 0.0
                for gain in group.gains[i]:
                    ratio = max(group.weights[i] * gain * water_level, 1.0)
                    surpluses[row, i] += group.weights[i] * (math.log(ratio) - 1 + 1 / ratio)
    return surpluses


@jit_entry_point
def _maximise_decodable_rate(constants: RecordArray, energy: float, slot_count: int) -> float:
    """Maximise n R over n ≤ `slot_count` decoding users, where rate R costs each `energy` / n."""
    low = 0.0
    high = float(slot_count)
    for _ in range(200):  # ternary search: n R is concave where it is positive, and then zero
        left = (2.0 * low + high) / 3.0
        right = (low + 2.0 * high) / 3.0
        left_rate = left * compute_max_rate(constants[0], energy / left)
        if left_rate < right * compute_max_rate(constants[0], energy / right):
            low = left
        else:
            high = right
    return high * compute_max_rate(constants[0], energy / high)
