"""The random scenarios on which scripts/train_neural.py trains and validates.

They vary the training tasks of `suite-1` much more widely than `swipt train` does. No scenario uses
a field that only a held-out task sets, such as `csi_delay`, `battery_limit` or `on_infeasible`.
"""

import contextlib
import warnings
from typing import Any

import numpy as np

from agents.seeds import VALIDATION_SEEDS
from agents.training.scenario_sampler import resize_user_fields, sample_randomized_scenario
from swipt_env import Scenario, SwiptError, load_scenario

# The relative frequency of each task. Costly decoding and target levels are the hardest to learn.
TASK_WEIGHTS = {
    "paper": 4,
    "ample": 1,
    "wireless-powered": 3,
    "small": 1,
    "few-users": 1,
    "near-far": 3,
    "correlated": 1,
    "estimated": 1,
    "low-snr": 1,
    "high-snr": 1.5,
    "room": 8,
    "sensors": 2.5,
    "streams": 1.5,
}
_MAX_SLOTS = 32
_MAX_USERS = 128
_MIN_FRAMES = 64


class _Generator(np.random.Generator):
    def draw_event(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def draw_log_uniform(self, minimum: float, maximum: float) -> float:
        return float(minimum * (maximum / minimum) ** self.random())

    def draw_factor(self, maximum: float) -> float:
        return self.draw_log_uniform(1 / maximum, maximum)


def sample_scenario(generator: np.random.Generator) -> Scenario:
    """Return a random scenario. A combination of fields that `Scenario` rejects is drawn again."""
    rng = _Generator(generator.bit_generator)
    weights = np.array(list(TASK_WEIGHTS.values()))
    task = rng.choice(list(TASK_WEIGHTS), p=weights / weights.sum())
    base = load_scenario(f"suite-1/{task}")
    while True:
        with warnings.catch_warnings(action="ignore"):
            try:
                scenario = base if rng.draw_event(0.25) else sample_randomized_scenario(base, rng)
                for draw_fields in (_draw_sizes, _draw_links, _draw_targets, _draw_energy):
                    scenario = scenario.replace(**draw_fields(scenario, rng))
                return scenario
            except SwiptError:
                continue


def _draw_sizes(scenario: Scenario, rng: _Generator) -> dict[str, Any]:
    """Draw a large array, or unrelated numbers of antennas and users, or keep the sizes."""
    n_rx = scenario.max_rx
    if rng.draw_event(0.13):
        n_tx = round(rng.draw_log_uniform(16, 80))
        user_count = round(n_tx / n_rx * rng.draw_log_uniform(1.2, 5))
    elif rng.draw_event(0.35):
        n_tx = round(rng.draw_log_uniform(2, 24))
        user_count = round(rng.draw_log_uniform(4, 64))
    else:
        return {}
    n_tx = min(n_tx, _MAX_SLOTS * n_rx)
    user_count = min(user_count, _MAX_USERS)
    fields = resize_user_fields(scenario, user_count) | {"n_tx": n_tx}
    harvester_count = round(rng.draw_log_uniform(1, 10 if n_tx < 24 else 16))
    fields["max_harvesters"] = min(harvester_count, user_count - 1)
    if scenario.traffic != "full_buffer":  # so that the load stays within reach
        load_factor = user_count / scenario.n_users * (scenario.n_tx / n_tx) ** rng.random()
        intervals: Any = fields.get("packet_interval", scenario.packet_interval)
        fields["packet_interval"] = np.multiply(intervals, load_factor)
    return fields


def _draw_links(scenario: Scenario, rng: _Generator) -> dict[str, Any]:
    """Draw the SNR, the users' distances, the CSI error, the weights and the objective."""
    fields: dict[str, Any] = {}
    if rng.draw_event(0.2):
        fields["noise_power"] = scenario.noise_power * rng.draw_factor(20)
    if scenario.is_si and scenario.distance_range and rng.draw_event(0.5):
        minimum, maximum = scenario.distance_range
        fields["distance_range"] = minimum * rng.uniform(0.7, 1.2), maximum * rng.draw_factor(1.4)
        fields["max_power"] = scenario.max_power * rng.draw_factor(2.5)
        fields["rician_k"] = rng.uniform(0, 5)
    elif not scenario.is_si and scenario.target_levels and rng.draw_event(0.4):
        ratio = rng.uniform(1.2, 5)
        fields["distance_range"] = ratio**-0.7, ratio**0.3
        fields["path_loss_exponent"] = rng.uniform(2, 3.5)
    if rng.draw_event(0.1):
        fields["estimation_error"] = rng.draw_log_uniform(0.003, 0.3)
    if rng.draw_event(0.1):
        fields["solver_weights"] = "equal"
    if rng.draw_event(0.05):
        fields["rate_limit"] = rng.uniform(2, 8)
    if scenario.objective == "fair" and rng.draw_event(0.3):
        fields["objective"] = "sum_rate"
    elif scenario.objective == "sum_rate" and rng.draw_event(0.1):
        fields["objective"] = "fair"
    if scenario.deadline and rng.draw_event(0.4):
        fields["deadline"] = np.multiply(scenario.deadline, rng.draw_factor(2))
        fields["packet_bits"] = scenario.per_user("packet_bits") * rng.draw_factor(2)
    return fields


def _draw_targets(scenario: Scenario, rng: _Generator) -> dict[str, Any]:
    """Draw tight or loose targets, other levels, another harvester, or a split."""
    fields: dict[str, Any] = {}
    if rng.draw_event(0.45 if scenario.target_levels else 0.06):
        max_level = max(scenario.n_tx * rng.uniform(0.2, 1), 2)
        spacing = np.linspace(0, 1, rng.integers(3, 9)) ** rng.uniform(1, 2)
        fields["target_levels"] = max_level * spacing[int(rng.draw_event(0.1)) :]
    elif not scenario.target_levels and rng.draw_event(0.35):
        factor = rng.draw_log_uniform(0.4, 1 + scenario.n_tx**0.5)
        spread = np.exp(0.3 * rng.draw_event(0.2) * rng.normal(size=scenario.n_users))
        fields["harvest_target"] = factor * spread * scenario.harvest_target
    if scenario.harvester == "table" and rng.draw_event(0.2):
        fields |= {"harvester": "linear", "harvest_efficiency": rng.uniform(0.2, 0.8)}
    elif rng.draw_event(0.15):
        fields["harvest_efficiency"] = rng.uniform(0.3, 1, scenario.n_users)
    has_split = rng.draw_event(0.15)
    if has_split:
        count = scenario.n_users if rng.draw_event(0.2) else None
        fields["power_split"] = rng.uniform(0.05, 0.95, count)
        fields["splitting"] = "time" if rng.draw_event(0.25) else "power"
    if rng.draw_event(0.4 if has_split else 0.03):
        fields["max_harvesters"] = 0
    return fields


def _draw_energy(scenario: Scenario, rng: _Generator) -> dict[str, Any]:
    """Draw the decoder, the batteries, and a long episode, of which often only the end remains."""
    fields: dict[str, Any] = {}
    if scenario.decoder == "exponential" and rng.draw_event(0.2):
        fields["decode_c2"] = scenario.decode_c2 * rng.draw_factor(2)
    if rng.draw_event(0.2):
        fields["decode_c1"] = scenario.decode_c1 * rng.draw_factor(6)
    if rng.draw_event(0.15):
        fields["rx_circuit_power"] = scenario.rx_circuit_power * rng.draw_factor(4)
    frame_count = rng.draw_log_uniform(200, 4000)
    capacity_factor = (frame_count / 600) ** rng.random()
    fields["capacity_range"] = np.multiply(scenario.capacity_range, capacity_factor)
    charge = scenario.initial_charge
    if rng.draw_event(0.25):
        charge = rng.draw_log_uniform(0.01, 1)
    # The final part of an episode is a shorter episode, whose batteries start on their schedule.
    remaining_fraction = 1 if rng.draw_event(0.5) else rng.uniform(0.02, 1)
    fields["initial_charge"] = charge * remaining_fraction
    fields["n_frames"] = max(round(frame_count * remaining_fraction), _MIN_FRAMES)
    if rng.draw_event(0.05):
        fields["n_frames"] = None
    return fields


def tighten_scenario(scenario: Scenario, generator: np.random.Generator) -> Scenario:
    """Lower the batteries and raise the targets, so that energy is valuable but hard to harvest."""
    rng = _Generator(generator.bit_generator)
    charge = scenario.initial_charge * rng.draw_log_uniform(0.02, 0.5)
    fields: dict[str, Any] = {"initial_charge": charge}
    factor = rng.draw_log_uniform(1.2, 3)
    if scenario.target_levels:
        fields["target_levels"] = factor * np.array(scenario.target_levels[rng.integers(2) :])
    else:
        fields["harvest_target"] = np.multiply(scenario.harvest_target, factor)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(SwiptError):
        return scenario.replace(**fields)
    return scenario


def make_validation_scenarios(sample_count: int) -> dict[str, Scenario]:
    """Return the training tasks, three presets, and `sample_count` random scenarios, by name."""
    scenarios = {task: load_scenario("suite-1/" + task) for task in TASK_WEIGHTS}
    scenarios["preset paper"] = load_scenario("paper")
    scenarios["preset room"] = load_scenario("room")
    large_array = load_scenario("wireless-powered", n_tx=64, n_users=128)
    scenarios["64 antennas"] = _keep_final_frames(large_array, 150)
    rng = np.random.default_rng(VALIDATION_SEEDS[0])
    for index in range(sample_count):
        scenario = sample_scenario(rng)
        frame_count = 500 if scenario.max_info_users <= 8 else 120
        scenarios[f"sample {index}"] = _keep_final_frames(scenario, frame_count)
    return scenarios


def _keep_final_frames(scenario: Scenario, frame_count: int) -> Scenario:
    fraction = min(frame_count / (scenario.n_frames or frame_count), 1)
    with warnings.catch_warnings(action="ignore"):
        return scenario.replace(
            n_frames=round(fraction * (scenario.n_frames or frame_count)),
            initial_charge=fraction * scenario.initial_charge,
        )
