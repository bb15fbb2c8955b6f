"""Records a release's behaviour as data: `python tests/release/record.py OUTPUT_DIRECTORY`.

This uses only public names, so that the same code runs on a release and on the current checkout.
It skips the episodes and scores that a sibling of OUTPUT_DIRECTORY already contains.
"""

import hashlib
import json
import re
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from sample_files import write_files

import agents
import baselines
import swipt_env

FRAME_COUNT = 40  # past the end of the first block of channels


class ShadowedChannel:
    gain = None

    def sample(self, rng, shape):
        if self.gain is None:
            self.gain = rng.uniform(0.5, 2, (shape[1], 1, 1))
        return self.gain * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


_TRACE = np.random.default_rng(0).normal(size=(9, 8, 2, 4, 2)) @ [0.7, 0.7j]
_LOGISTIC = {"harvest_saturation": 20, "harvest_steepness": 0.2, "harvest_midpoint": 15}
_PRESETS = [
    *("paper", "calibrated", "wireless-powered", "small", "massive", "near-far", "slow-fading"),
    *("reconstructed", "room", "room-mobile", "sensors"),
]
_TRAFFIC = {"traffic": "poisson", "bandwidth": 1e4, "packet_bits": 2000, "packet_interval": 0.3}
_OFFICE = {"path_loss": "indoor-office", "carrier_frequency": "2.4 GHz", "speed": 1}
_OPTIONS = {
    "unequal-antennas": {"n_rx": (1, 2, 3, 1) * 2},
    "no-harvesters": {"max_harvesters": 0},
    "continuing": {"n_frames": None},
    "short": {"n_frames": FRAME_COUNT, "frame_duration": 0.5, "pf_window": 20},
    "powers": {"max_power": 30, "tx_circuit_power": 4, "rx_circuit_power": 2},
    "linear-decoder": {"decoder": "linear", "decode_c1": 9},
    "duty-cycle": {"capacity_range": (5, 20), "decode_c2": 0.9},
    "rate-cap": {"capacity_range": (5, 20), "battery_limit": "rate_cap"},
    "relax": {"on_infeasible": "relax", "harvest_target": 60},
    "own-targets": {"harvest_target": tuple(range(0, 32, 4)), "harvest_efficiency": (0.5, 1) * 4},
    "logistic": {"harvester": "logistic", **_LOGISTIC},
    "rician": {"rician_k": 3},
    "angles": {"rician_k": (0, 5) * 4, "angles": tuple(range(-70, 90, 20))},
    "correlated": {"tx_correlation": 0.7, "rx_correlation": 0.4, "time_correlation": 0.8},
    "distances": {"distance": (0.5, 1.2) * 4, "far_distance": 2, "path_loss_exponent": 3},
    "estimated": {"estimation_error": 0.1, "doppler": 1},
    "trace": {"channel": _TRACE},
    "estimated-trace": {"channel": _TRACE, "estimation_error": 0.2, "far_distance": 2},
    "own-model": {"channel": ShadowedChannel()},
    "weighted-reward": {"reward": "weighted_sum_rate"},
    "fair-reward": {"reward": "proportional_fair"},
    "fair": {"objective": "fair"},
    "fair-continuing": {"objective": "fair", "n_frames": None},
    "levels": {"target_levels": (0, 1, 2), "sleep_power": 0.05, "solver_weights": "equal"},
    "queues": {**_TRAFFIC, "solver_weights": "queue", "buffer_bits": 6000},
    "deadlines": {**_TRAFFIC, "deadline": 0.5, "objective": "on_time", "n_frames": FRAME_COUNT},
    "late-knowledge": {"csi_delay": 2, "doppler": 0.5, "rate_limit": 4, "noise_power": 0.5},
    "office": {"scenario": "room", "n_users": 8, **_OFFICE},
    "rzf": {"precoder": "rzf"},
    "mrt": {"precoder": "mrt"},
    "split": {"power_split": 0.3},
    "rzf-unequal": {"precoder": "rzf", "n_rx": (1, 2, 3, 1) * 2, "estimation_error": 0.1},
    "mrt-split": {"precoder": "mrt", "power_split": (0, 0.6) * 4, "capacity_range": (5, 20)},
    "split-logistic": {"power_split": 0.5, "harvester": "logistic", **_LOGISTIC},
    "estimated-queues": {**_TRAFFIC, "estimation_error": 0.1, "n_frames": FRAME_COUNT},
    "chosen-split": {"split_levels": (0, 0.3, 0.6), "capacity_range": (5, 20)},
    "chosen-power": {"power_levels": (0.25, 0.5, 1), "target_levels": (0, 1, 2)},
}
_ACTION_WRAPPERS = ("RoleAction", "ScoreAction", "SequentialPicks")
_WRAPPERS = {name: getattr(swipt_env.wrappers, name) for name in _ACTION_WRAPPERS} | {
    "CandidateFeatures": agents.CandidateFeatures,
    "PricedReward": agents.PricedReward,
    "UserFeatures": agents.UserFeatures,
}
ENV_CONFIGS = (
    {name: {"scenario": name} for name in _PRESETS}
    | {name: {"scenario": "small", **fields} for name, fields in _OPTIONS.items()}
    | {name: {"scenario": "small"} for name in _WRAPPERS}
    | {f"{name}:levels": {"scenario": "small", **_OPTIONS["levels"]} for name in _WRAPPERS}
    | {
        "CandidateFeatures:sensors": {
            "scenario": "sensors",
            "n_frames": FRAME_COUNT,
            "csi_delay": 1,
        }
    }
)
_SCORED_CONFIGS = ("wireless-powered", "reconstructed", "room", "room-mobile", "sensors")
_SCORED_CONFIGS += ("rzf", "mrt", "split", "chosen-split", "chosen-power")
# For each of these, the first release whose recording is still valid.
CORRECTED_EPISODES = {"CandidateFeatures:sensors": "0.3.0"}  # 0.2.0 lost packets under delayed CSI
CHANGED_POLICIES = {"energy-aware": "0.2.0", "learned": "0.2.0"}


def make_recorded_env(name):
    env = gym.make("SwiptGrouping-v0", **ENV_CONFIGS[name])
    return _WRAPPERS.get(name.partition(":")[0], lambda base_env: base_env)(env)


def describe_spaces(env):
    boxes = env.observation_space.items()
    observation = {
        key: [box.shape[0], str(box.dtype), box.low.min().item(), box.high.max().item()]
        for key, box in boxes
    }
    return {"action": repr(env.action_space), "observation": observation}


def record_episode(env, actions):
    """Return all step results as arrays. The channels are too large to store, so hash them."""
    obs, info = env.reset(seed=7)
    steps = [(obs, 0.0, False, False, info), *(env.step(action) for action in actions)]
    results = {
        "actions": actions,
        "reward": [step[1] for step in steps],
        "end": [step[2:4] for step in steps],
    }
    results |= {f"obs.{key}": [step[0][key] for step in steps] for key in obs}
    infos = [step[4] for step in steps if "sum_rate" in step[4]]  # of the reset and each frame
    results |= {f"info.{key}": [frame_info[key] for frame_info in infos] for key in info}
    if "channel" in obs:
        results["obs.channel"] = hashlib.sha256(np.array(results["obs.channel"])).hexdigest()
    return {key: np.array(values) for key, values in results.items()}


def compute_mean_reward(policy_name, config_name, **options):
    """Return the mean reward over 90 frames."""
    env = make_recorded_env(config_name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        policy = (baselines.make if policy_name in baselines.NAMES else agents.load)(
            policy_name, env, **options
        )
    policy.reset(seed=7)
    obs = env.reset(seed=7)[0]
    total = 0.0
    for _ in range(90):
        obs, reward, *_ = env.step(policy(obs))
        total += reward
    return total / 90


def _sample_actions(env):
    """With action masks, sample three times as many, since a frame then takes several steps."""
    env.action_space.seed(0)
    if not isinstance(env, agents.CandidateFeatures):
        return [env.action_space.sample() for _ in range(FRAME_COUNT)]
    env.reset(seed=7)
    actions = []
    for _ in range(3 * FRAME_COUNT):
        actions.append(env.action_space.sample(env.action_masks().astype(np.int8)))
        env.step(actions[-1])
    return actions


def copy_code_blocks(output_directory):
    """Store the code blocks of the user docs, which `tests/test_docs.py` keeps running."""
    root = Path(__file__).parents[2]
    pattern = r"(?:<!-- needs: \w+ -->\n)?```(?:python|toml|sh)\n.*?```"
    output_directory.mkdir()
    for page in (root / "README.md", *root.glob("docs/*.md")):
        blocks = re.findall(pattern, page.read_text(), re.DOTALL)
        if blocks:
            (output_directory / page.name).write_text("\n\n".join(blocks) + "\n")


def main(output_directory):
    def load_earlier_recordings(kind):
        return [
            json.loads(file.read_text()) for file in output_directory.parent.glob(f"*/{kind}.json")
        ]

    def select_unrecorded(names, recordings, change_releases):
        changed_names = [
            name
            for name, release in change_releases.items()
            if output_directory.name.endswith(release)
        ]
        return [
            name
            for name in names
            if name in changed_names or not any(name in recording for recording in recordings)
        ]

    def compute_scores(config_name):
        names = [name for name in baselines.NAMES if name != "exhaustive"]
        names += ["learned", "learned-calibrated"]  # the shipped "neural" may be retrained
        recordings = [stored.get(config_name, {}) for stored in load_earlier_recordings("scores")]
        return {
            name: compute_mean_reward(name, config_name)
            for name in select_unrecorded(names, recordings, CHANGED_POLICIES)
        }

    output_directory.mkdir(parents=True)
    arrays = {}
    space_descriptions = {}
    for name in select_unrecorded(
        ENV_CONFIGS, load_earlier_recordings("spaces"), CORRECTED_EPISODES
    ):
        env = make_recorded_env(name)
        results = record_episode(env, _sample_actions(env))
        arrays |= {f"{name}/{key}": values for key, values in results.items()}
        space_descriptions[name] = describe_spaces(env)
    copy_code_blocks(output_directory / "docs")
    np.savez_compressed(output_directory / "episodes.npz", **arrays)

    documents = {
        "presets": {name: swipt_env.load_scenario(name).to_dict() for name in _PRESETS},
        "spaces": space_descriptions,
        "scores": {config_name: compute_scores(config_name) for config_name in _SCORED_CONFIGS},
        "written": write_files(output_directory),
    }
    for name, document in documents.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
        (output_directory / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
