"""The training scenarios: those given, or randomized ones drawn around them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from swipt_env import Scenario, SwiptError, load_scenario
from swipt_env.experiment.env_factory import EnvSource, load_env_source
from swipt_env.experiment.rollout import get_frame_limit
from swipt_env.scenarios.fields import PER_USER_FIELDS
from swipt_env.scenarios.schema import get_scenario
from swipt_env.suites.suite_1 import SUITE

_ACTIVE_SAMPLES_PER_BASE = 2
_MAX_SLOTS = 32
_MAX_USERS = 64
_MIN_EPISODE_FRACTION = 1 / 8
_MIN_FRAMES = 40


class ScenarioSampler(NamedTuple):
    """With `randomize`, each sample is a new scenario around one of `base_sources`."""

    base_sources: Sequence[EnvSource]
    randomize: bool

    def sample(self, index: int, rng: np.random.Generator) -> EnvSource:
        """Return base source `index`, modulo their number, or a randomized variant of it."""
        base = self.base_sources[index % len(self.base_sources)]
        return sample_randomized_scenario(get_scenario(base), rng) if self.randomize else base

    def sample_low_cost(self, index: int, rng: np.random.Generator) -> EnvSource:
        """Return the cheaper of two samples, which gives more updates per second."""
        return min(self.sample(index, rng), self.sample(index, rng), key=_estimate_episode_cost)

    @property
    def active_count(self) -> int:
        """The number of scenarios that the neural scheduler trains on in rotation."""
        return len(self.base_sources) * (_ACTIVE_SAMPLES_PER_BASE if self.randomize else 1)

    @property
    def is_mixed(self) -> bool:
        """Whether scores differ in kind, and so are expressed in % of `energy-aware`'s."""
        return self.randomize or len(self.base_sources) > 1


def make_sampler(sources: list[Any]) -> ScenarioSampler:
    """Load `sources`. The name "suite-1" stands for scenarios drawn around its training tasks."""
    if sources == ["suite-1"]:
        return ScenarioSampler(load_suite_scenarios(), randomize=True)
    if not sources:
        raise SwiptError("scenario must list at least one scenario.")
    if "suite-1" in sources or "suite-2" in sources:
        raise SwiptError("scenario: a suite defines its scenarios, so it cannot be one of several.")
    return ScenarioSampler([load_env_source(source) for source in sources], randomize=False)


def _estimate_episode_cost(source: EnvSource) -> int:
    scenario = get_scenario(source)
    solve_count = scenario.max_harvesters * len(scenario.target_levels or (1,))
    return (
        get_frame_limit(scenario) * scenario.n_tx * (scenario.max_info_users**2 + 2 * solve_count)
    )


def load_suite_scenarios(split: str | None = "train") -> list[Scenario]:
    """Load the tasks of `suite-1` in `split`, or all of them if it is None."""
    return [load_scenario(name) for name, task in SUITE.items() if split in (None, task.split)]


def resize_user_fields(base: Scenario, user_count: int) -> dict[str, Any]:
    """Return the fields that give `base` `user_count` users. Per-user lists repeat cyclically."""
    return {"n_users": user_count} | {
        name: tuple(np.resize(value, user_count).tolist())
        for name in PER_USER_FIELDS
        if isinstance(value := getattr(base, name), tuple)
    }


def sample_randomized_scenario(base: Scenario, rng: np.random.Generator) -> Scenario:
    """Return `base` with random sizes, noise and energy, and sometimes channel or objective."""

    def draw_factor(maximum: float) -> float:
        return float(maximum ** rng.uniform(-1, 1))

    def draw_event(probability: float) -> bool:
        return bool(rng.random() < probability)

    user_count = int(np.clip(round(base.n_users * draw_factor(1.8)), 4, 128))
    n_tx = int(np.clip(round(base.n_tx * draw_factor(1.5)), 4, 32))
    fields = resize_user_fields(base, user_count)
    if isinstance(base.n_rx, int) and draw_event(0.35):
        fields["n_rx"] = int(np.clip(rng.integers(1, 5), -(-n_tx // 8), n_tx // 2))
    n_rx = float(np.mean(np.array(fields.get("n_rx", base.n_rx))))
    frame_count = round(
        (base.n_frames or 600) * (0.35 if base.target_levels else 0.6) * draw_factor(1.5)
    )
    fields |= {
        "n_tx": n_tx,
        "n_frames": frame_count,
        "max_harvesters": int(
            np.clip(round(base.max_harvesters * draw_factor(1.6)), 1, user_count - 1)
        ),
        "noise_power": base.noise_power * draw_factor(3),
        "decode_c1": base.decode_c1 * draw_factor(2.5),
        "capacity_range": tuple(np.multiply(base.capacity_range, 0.8 * draw_factor(4))),
        "initial_charge": float(np.clip(base.initial_charge * draw_factor(2), 0, 1)),
        "pf_window": base.pf_window * (draw_factor(4) if draw_event(0.2) else 1),
    }
    fields["pf_window"] = max(fields["pf_window"], 2)
    if base.traffic != "full_buffer":  # about the same load on each slot
        load_factor = (user_count * n_rx / n_tx) / (base.n_users * base.max_rx / base.n_tx)
        interval = fields.get("packet_interval", base.packet_interval)
        fields["packet_interval"] = np.multiply(np.array(interval), load_factor * draw_factor(1.4))
    if draw_event(0.2):
        fields["tx_correlation"] = rng.uniform(0, 0.9)
    if draw_event(0.15):
        fields["rician_k"] = 2 * draw_factor(3)
    if not base.distance_range and base.far_distance == 1 and draw_event(0.2):
        distance_ratio = rng.uniform(1.1, 3)
        fields["distance_range"] = (1 / distance_ratio, distance_ratio**0.5)
        fields["objective"] = "fair" if draw_event(0.6) else base.objective
    if base.target_levels is None:
        fields["harvest_target"] = np.multiply(
            base.harvest_target, 0.85 * draw_factor(1.4) * n_rx / base.max_rx
        )
        if draw_event(0.5 if "distance_range" in fields else 0.1):
            fields["target_levels"] = (0, 1, 1.5, 2, 3)
            del fields["harvest_target"]  # which target_levels replaces
    if base.objective == "fair" and draw_event(0.3):
        fields["objective"] = "sum_rate"
    return base.replace(**fields)


def enlarge_scenario(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Return `scenario` with two to six times the antennas, and up to twice the users."""
    n_tx = min(round(scenario.n_tx * 2 * 3 ** rng.random()), _MAX_SLOTS * scenario.max_rx)
    user_count = min(round(scenario.n_users * 2 ** rng.random()), max(_MAX_USERS, scenario.n_users))
    return scenario.replace(n_tx=n_tx, **resize_user_fields(scenario, user_count))


def shorten_scenario(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Emulate a random final part of the episode, which a short-lived scenario never reaches."""
    fraction = _MIN_EPISODE_FRACTION ** rng.random()
    return scenario.replace(
        n_frames=max(round(fraction * get_frame_limit(scenario)), _MIN_FRAMES),
        capacity_range=tuple(np.multiply(scenario.capacity_range, fraction**0.5)),
        initial_charge=scenario.initial_charge * fraction**0.5,
    )
