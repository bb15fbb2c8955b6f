"""Under any wrapper, a score is that of the frames that the simulator ran."""

import functools
import os
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from helpers import make_env
from matplotlib.figure import Figure

import baselines
from swipt_bench import benchmark, ceiling, merge, plot
from swipt_bench.reporting.tables import make_scenario_table, make_summary_tables
from swipt_bench.results.storage import write_csv
from swipt_env import SwiptError
from swipt_env.experiment import rollout
from swipt_env.jit.threads import count_usable_cores
from swipt_env.utils.errors import format_exception

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

FIELDS = {"n_frames": 24, "capacity_range": (100, 300), "harvest_target": 30}
run_benchmark = functools.partial(benchmark, seeds=1, workers=1)


@pytest.fixture(autouse=True)
def skip_upper_bounds(monkeypatch):
    monkeypatch.setattr("swipt_bench.evaluation.runner.ceiling", lambda _: None)


class FrameRecorder(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.frames = []

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        self.frames.append({key: np.copy(value) for key, value in (info | obs).items()})
        return obs, reward, terminated, truncated, info


def round_charge(obs):
    return obs | {"charge": np.round(obs["charge"])}


# Constructor arguments, if a wrapper needs any. Those in `SUPPORTED_WRAPPERS` must give scores.
SUPPORTED_WRAPPERS = {
    "Autoreset": (),
    "ClipReward": (0.0, 3.0),
    "DelayObservation": (2,),
    "NormalizeReward": (),
    "OrderEnforcing": (),
    "PassiveEnvChecker": (),
    "RecordEpisodeStatistics": (),
    "RepeatAction": (5,),
    "StickyAction": (0.5,),
    "TimeAwareObservation": {"flatten": False},
    "TimeLimit": (7,),
    "TransformAction": (lambda action: np.roll(action, 1), None),
    "TransformObservation": (round_charge, None),
    "TransformReward": (lambda reward: -2 * reward,),
}
WRAPPER_ARGUMENTS = SUPPORTED_WRAPPERS | {
    "AddWhiteNoise": (0.1,),
    "ArrayConversion": (np, np),
    "DiscretizeAction": (3,),
    "DiscretizeObservation": (3,),
    "DtypeObservation": (np.float64,),
    "FilterObservation": (["charge"],),
    "FrameStackObservation": (2,),
    "ObstructView": (0.1, 2),
    "RecordVideo": ("videos",),
    "RescaleAction": (0, 1),
    "RescaleObservation": (0, 1),
    "ReshapeObservation": ((2, 2),),
    "ResizeObservation": ((2, 2),),
}
BYPASSED_WRAPPERS = ("NormalizeReward", "ClipReward")
GYMNASIUM_WRAPPERS = [name for name in wrappers.__all__ if name[0].isupper()]


@pytest.mark.parametrize("name", GYMNASIUM_WRAPPERS)
def test_gymnasium_wrapper_gives_correct_scores_or_an_attributed_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        wrapper = getattr(wrappers, name)
    except ImportError, gym.error.DependencyNotInstalled:
        pytest.skip("it needs another library")
    arguments = WRAPPER_ARGUMENTS.get(name, ())

    def make_wrapped_env():
        env = FrameRecorder(make_env("small", max_episode_steps=99, **FIELDS))
        return (
            wrapper(env, **arguments) if isinstance(arguments, dict) else wrapper(env, *arguments)
        )

    try:
        with warnings.catch_warnings(action="ignore"):
            results = run_benchmark({"s": make_wrapped_env}, "max-rate")
    except Exception as error:
        results = None
        message = format_exception(error)
    if results is None:
        assert name not in SUPPORTED_WRAPPERS, message
        assert name in message or "Raised by the scenario" in message
        return
    env = make_wrapped_env()
    reward = 0.0
    done = False
    policy = baselines.make("max-rate", env)
    obs, _ = env.reset(seed=0)
    while not done:
        obs, step_reward, *ended, _ = env.step(policy(obs))
        reward += step_reward
        done = any(ended)
    frames = env.get_wrapper_attr("frames")
    mean = {
        key: np.mean([frame[key] for frame in frames], axis=0) for key in ("rates", "harvested")
    }
    expected = {
        "sum_rate": mean["rates"].sum(),
        "harvested": mean["harvested"].sum(),
        "infeasible": np.mean([not frame["feasible"] for frame in frames]),
        "reward": mean["rates"].sum() if name in BYPASSED_WRAPPERS else reward / len(frames),
    }
    (episode,) = results.episodes
    assert {key: episode.row[key] for key in expected} == pytest.approx(expected)
    assert episode.series["charge"] == pytest.approx(np.array([f["charge"] for f in frames]))
    assert episode.series["changes_reward"] == (name == "TransformReward")


class ConstantPenalty(gym.Wrapper):
    def step(self, action):
        obs, reward, *rest = self.env.step(action)
        return obs, reward - 5, *rest


@pytest.mark.parametrize(
    "clip",
    [
        lambda env: wrappers.ClipReward(env, -10, 10),
        lambda env: wrappers.TransformReward(env, lambda reward: np.clip(reward, -10, 10)),
    ],
)
def test_benchmark_and_validation_use_the_reward_beneath_normalization_and_clipping(clip):
    def make_custom_env():
        env = wrappers.TransformReward(make_env("small", **FIELDS), lambda rate: 1e3 * rate)
        env = wrappers.NormalizeReward(env)
        env.return_rms.var = np.array(9.0)
        return ConstantPenalty(clip(env))

    (row,) = run_benchmark(make_custom_env, "round-robin").rows
    assert row["reward"] == pytest.approx(1e3 * row["sum_rate"] - 5)
    env = make_custom_env()
    totals = rollout.run_episode(env, baselines.make("round-robin", env), 0)
    assert totals.get_mean("reward") == pytest.approx(row["reward"])


class RepeatAndOverwrite(gym.Wrapper):
    """Steps during `reset`, repeats each action twice, and overwrites the arrays in `info`."""

    def reset(self, *, seed=None, options=None):
        for _ in range(2):
            self.env.reset(seed=seed)
            obs, *_, info = self.env.step(self.env.unwrapped.action_space.nvec - 1)
        return obs, info

    def step(self, action):
        for _ in range(2):
            obs, reward, terminated, truncated, info = self.env.step(action)
            for key in ("rates", "queue", "delivered", "on_time", "roles"):
                info[key][:] = 0
            if terminated:
                break
        return obs, reward, terminated, truncated, info


def test_scores_are_recorded_beneath_a_wrapper_that_repeats_and_overwrites():
    def make_repeating_policy(env):
        policy = baselines.make("earliest-deadline", env)
        actions = [env.action_space.nvec - 1]

        def select_action(obs):
            if len(actions) % 2 == 0 and select_action.started:
                actions.append(actions[-1])
            elif select_action.started:
                actions.append(policy(obs))
            select_action.started = True
            return actions[-1]

        select_action.started = False
        return select_action

    def make_wrapped_env():
        return RepeatAndOverwrite(make_env("sensors", n_frames=60, numeric_info=True))

    (expected,) = run_benchmark("sensors", make_repeating_policy, overrides={"n_frames": 60}).rows
    (actual,) = run_benchmark(make_wrapped_env, "earliest-deadline").rows
    keys = [key for key in expected if key not in ("scenario", "policy") and "_ms" not in key]
    assert expected["on_time"] > 0.1
    assert [actual[key] for key in keys] == [expected[key] for key in keys]


def test_numeric_info_hides_no_outage():
    functions = {
        str(n): functools.partial(make_env, "small", numeric_info=n) for n in (False, True)
    }
    default, numeric = run_benchmark(functions, "round-robin", overrides=FIELDS).rows
    assert default["infeasible"] == numeric["infeasible"] > 0


class MapSeed(gym.Wrapper):
    def __init__(self, env, mapping):
        super().__init__(env)
        self.mapping = mapping

    def reset(self, *, seed=None, options=None):
        np.random.RandomState(seed)  # which takes only 32 bits
        return self.env.reset(seed=self.mapping(seed))


def make_seed_mapping_scenarios(mapping):
    return {"s": lambda: MapSeed(make_env("small", **FIELDS), mapping)}


@pytest.mark.parametrize("mapping", [lambda seed: None, lambda seed: 7], ids=["drops", "fixes"])
def test_wrapper_that_ignores_the_seed_is_rejected(mapping):
    with pytest.raises(SwiptError, match=r"must pass the seed on.*MapSeed"):
        run_benchmark(make_seed_mapping_scenarios(mapping), "random")


def test_wrapper_may_map_seeds_but_not_drop_one():
    mapped = run_benchmark(
        make_seed_mapping_scenarios(lambda seed: seed + 5), {"a": "sus", "b": "sus"}, seeds=2
    )
    assert mapped.difference("s", "a", "b") == (0, 0)
    (failure,) = run_benchmark(
        make_seed_mapping_scenarios(lambda seed: seed or None), "sus", seeds=2
    ).failures
    assert "reset(seed=0) does not decide" in failure["error"]


class HiddenReset(gym.Wrapper):
    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        return self.env.reset()[0] if truncated else obs, reward, terminated, False, info


def test_hidden_reset_fails_the_episode():
    results = run_benchmark(
        lambda: HiddenReset(make_env("small", max_episode_steps=5, **FIELDS)), "random"
    )
    assert "started the episode again after 5 frames" in results.failures[0]["error"]


def test_added_energy_costs_no_upper_bound(monkeypatch):
    monkeypatch.setattr("swipt_bench.evaluation.runner.ceiling", None)  # so a call would raise
    results = run_benchmark("suite-2/daylight", "random", overrides={"n_frames": 4})
    assert "There is no upper bound, since a wrapper adds" in str(results)


@pytest.mark.usefixtures("skip_scenario_charts")
def test_truncated_episode_has_no_upper_bound(monkeypatch, tmp_path):
    monkeypatch.setattr("swipt_bench.evaluation.runner.ceiling", ceiling)

    class EarlyTruncation(gym.Wrapper):
        def step(self, action):
            obs, reward, terminated, _, info = self.env.step(action)
            return obs, reward, terminated, self.np_random_seed == 1, info

    jobs = [tmp_path / "complete", tmp_path / "early"]
    complete, early = (
        run_benchmark(
            {"s": lambda: EarlyTruncation(make_env("small", **FIELDS))},
            "sus",
            seeds=[seed],
            out=job,
        )
        for seed, job in enumerate(jobs)
    )
    assert 0 < complete.summary()[0]["ceiling_share"] < 1
    for results in (early, merge(jobs)):
        assert np.isnan(results.summary()[0]["ceiling_share"])
        assert sum("no upper bound" in note for note in results.settings["notes"]["s"]) == 1


class PenaltyWithMetrics(gym.Wrapper):
    def __init__(self, env, penalty):
        super().__init__(env)
        self.penalty = penalty

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        info["metrics"] = dict.fromkeys(["delay", "overflow", "throughput", "=1+1"], 0.25)
        return obs, reward - self.penalty, terminated, truncated, info


def test_sweep_from_zero_penalty_plots_the_reward_and_metrics_have_no_unit(tmp_path):
    results = run_benchmark(
        {"s": lambda penalty: PenaltyWithMetrics(make_env("small", **FIELDS), penalty)},
        "sus",
        vary={"penalty": [0, 1]},
    )
    first, second = plot(results, "penalty", ax=Figure().subplots()).lines[0].get_ydata()
    assert first - second == pytest.approx(1)
    assert make_summary_tables(results)[0].header[2] == "Reward (per frame)"
    for name in ("delay", "overflow", "throughput"):
        axes = plot(results, "penalty", name, ax=Figure().subplots())
        assert (axes.get_ylabel(), axes.lines[0].get_ydata()[0]) == (name, 0.25)
    assert "Buffer overflow" not in make_scenario_table(results, "s, penalty=0").header
    write_csv(tmp_path / "rows.csv", results.rows)
    assert (tmp_path / "rows.csv").read_text().splitlines()[0].endswith(",'=1+1")


@pytest.mark.parametrize(
    ("values", "n_frames", "limit"), [(400, 5, "100,000 episodes"), (300, 10**6, "000 frames")]
)
def test_oversized_sweep_is_rejected_before_its_scenarios_are_built(values, n_frames, limit):
    calls = []

    def make_wrapped_env(**fields):
        calls.append(fields)
        return make_env("small", n_frames=n_frames, **fields)

    with pytest.raises(SwiptError, match=limit):
        run_benchmark(
            make_wrapped_env,
            ["sus", "random", "lb-chs"],
            seeds=100,
            vary={"max_power": range(2, values)},
        )
    assert len(calls) < 10


def test_default_worker_count_follows_slurm(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)  # which reads the affinity and the cgroup
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "16")
    for granted, expected in (("3", 3), ("128", 64), ("", 16), ("many", 64)):
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
        assert count_usable_cores() == expected


def test_command_ignores_mplbackend(run_swipt, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "module://that_a_notebook_has")
    assert run_swipt("scenarios")[0] == 0
    assert "MPLBACKEND" not in os.environ
