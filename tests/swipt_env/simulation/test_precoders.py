"""The built-in linear precoders, and custom precoders."""

import copy
import functools
import json
import math
import os
import pickle
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    ENV_ID,
    REPO_ROOT,
    collect_steps,
    compute_rate,
    decode_observation,
    make_env,
    run_python,
    sample_complex_normal,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scenario_strategies import perfect_csi_fields

import swipt_env
from swipt_bench import benchmark
from swipt_bench.evaluation import upper_bound
from swipt_env import Grouping, Planner, SwiptError, allocate, load_scenario
from swipt_env.physics.precoders import PRECODERS
from swipt_env.scenarios.io import format_scenario_as_toml
from swipt_env.wrappers import SequentialPicks

# Users 0 and 1 receive from one transmit antenna each, user 2 from both, and user 3 from none.
CHANNEL = np.array([[[[1, 0]], [[0, 1]], [[1, 1]], [[0, 0]]]])


def make_fixed_channel_env(precoder, **fields):
    constants = {"max_power": 7, "harvest_target": 1, "max_harvesters": 1, "channel": CHANNEL}
    env = make_env("paper", precoder=precoder, **(constants | fields))
    env.reset(seed=0)
    return env


def solve_theorem_1(*problem):
    result = allocate(*problem)
    return result.precoders if result.feasible else None


def compute_reference_covariances(name, channels, power):
    """RZF uses the equivalent form (H^H H + α I)^-1 H^H, without padded antennas."""
    stacked = np.vstack(channels)
    regularized_gram = stacked.conj().T @ stacked + len(stacked) / power * np.eye(stacked.shape[1])
    beams = [
        (np.linalg.inv(regularized_gram) @ h.conj().T if name == "rzf" else h.conj().T)
        for h in channels
    ]
    return [power / len(beams) * beam @ beam.conj().T / np.linalg.norm(beam) ** 2 for beam in beams]


@settings(max_examples=25)
@given(st.integers(0, 2**32), perfect_csi_fields, st.sampled_from([0, 0.2]))
def test_custom_precoder_calling_allocate_matches_default(seed, fields, error):
    fields |= {"on_infeasible": "outage", "battery_limit": "duty_cycle", "rate_limit": None}
    fields |= {"traffic": "full_buffer", "solver_weights": "proportional_fair"}
    fields |= {"power_split": seed % 2 * 0.4}
    fields |= dict.fromkeys(("packet_bits", "packet_interval", "deadline", "buffer_bits"))
    envs = [
        make_env(**fields, estimation_error=error, precoder=precoder)
        for precoder in ("optimal", solve_theorem_1)
    ]
    for env in envs:
        env.reset(seed=seed)
    envs[0].action_space.seed(seed)
    for frame in range(10):
        action = envs[0].action_space.sample()
        action[0] = frame % fields["n_users"]
        default_info, custom_info = (env.step(action)[-1] for env in envs)
        assert custom_info.pop("status") == default_info.pop("status")
        for key, value in default_info.items():
            np.testing.assert_allclose(
                custom_info[key], value, 1e-5, 1e-5 * np.max(value) + 1e-9, key
            )


@pytest.mark.parametrize("name", PRECODERS)
@pytest.mark.parametrize("error", [0, 0.2])
@pytest.mark.parametrize("info", [[4], [5, 0, 1], [0, 1, 2, 3]])
def test_rates_and_powers_match_formulas(name, error, info):
    antennas = (1, 2, 3) * 3
    noise = 0.25
    fields = {"n_users": 9, "n_rx": antennas, "noise_power": noise, "harvest_target": 0}
    fields |= {"decode_c1": 0}
    env = make_env(**fields, precoder=name, estimation_error=error)
    reference_env = make_env(**fields)
    estimated_channel, true_channel = (
        decode_observation(source, source.reset(seed=3)[0]).channel
        for source in (env, reference_env)
    )
    result = env.step(Grouping(info, [7, 8]).to_action(env.unwrapped.scenario))[-1]

    covariances = compute_reference_covariances(
        name, [estimated_channel[k, : antennas[k]] for k in info], 10 / noise
    )
    total_covariance = sum(covariances)
    for channels, rates in (
        (true_channel, result["rates"][info]),
        (estimated_channel, env.unwrapped.allocation.rates),
    ):
        pairs = zip(channels[info], covariances, strict=True)
        assert rates == pytest.approx(
            [
                compute_rate(h, total_covariance) - compute_rate(h, total_covariance - covariance)
                for h, covariance in pairs
            ]
        )
    powers = [
        noise * np.trace(channel @ total_covariance @ channel.conj().T).real
        for channel in true_channel[7:]
    ]
    assert result["received_power"][7:] == pytest.approx(powers)
    np.testing.assert_allclose(
        env.unwrapped.allocation.covariances, noise * np.array(covariances), 0, 1e-9
    )


@pytest.mark.parametrize("name", PRECODERS)
def test_zero_channel_and_empty_group_get_no_power(name):
    env = make_fixed_channel_env(name)
    assert env.step([3, 0, 2])[-1]["rates"] == pytest.approx([math.log2(7), 0, 0, 0])
    for action in ([3, 4, 2], [4, 4, 2]):
        info = env.step(action)[-1]
        assert (info["status"], info["target_scale"]) == ("relaxed", 0)
        assert not env.unwrapped.allocation.transmit_covariance.any()
    assert env.step([4, 4, 4])[-1]["feasible"]
    assert PRECODERS[name](np.zeros((0, 2, 4)), None, 1.0, None, None).shape == (0, 4, 2)


@pytest.mark.parametrize("power", [1e-30, 1e30])
def test_rzf_uses_full_budget_on_identical_channels(power):
    identical_channels = np.repeat(
        sample_complex_normal(np.random.default_rng(0), 1, 2, 4), 2, axis=0
    )
    beams = PRECODERS["rzf"](identical_channels, None, power, None, None)
    assert np.sum(abs(beams) ** 2, axis=(1, 2)) / power == pytest.approx([0.5, 0.5])
    with pytest.raises(SwiptError, match="600 dB"):
        load_scenario(precoder="rzf", max_power=power, tx_circuit_power=0, noise_power=1e-300)


def test_energy_beam_interferes_and_missed_target_is_relaxed():
    calls = []

    def custom_precoder(*problem):
        calls.append(problem)
        return [[[3], [0]], np.array([[1, 0, 0], [0, 1, 1j]])]

    env = make_fixed_channel_env(
        custom_precoder, noise_power=0.5, harvest_target=8, initial_charge=0.5
    )
    info = env.step([0, 4, 2])[-1]
    ((data_channels, harvester_channels, *numbers),) = calls
    assert (data_channels.tolist(), harvester_channels.tolist(), numbers) == (
        [[[1, 0]]],
        [[[1, 1]]],
        [12, 16, 1],
    )
    assert info["rates"] == pytest.approx([math.log2(1 + 9 / 2), 0, 0, 0])
    assert info["harvested"] == pytest.approx([0, 0, 6, 0])
    assert (info["feasible"], info["status"], info["target_scale"]) == (False, "relaxed", 0.75)
    allocation = env.unwrapped.allocation
    assert len(calls) == len(allocation.precoders) == 1
    np.testing.assert_allclose(allocation.transmit_covariance, np.diag([5, 1]))


def test_none_result_is_outage():
    env = make_fixed_channel_env(lambda *problem: None)
    reset_info = env.reset(seed=0)[1]
    info = env.step([0, 1, 2])[-1]
    assert info["status"] == env.unwrapped.allocation.status == "infeasible"
    assert info["battery"].tolist() == reset_info["battery"].tolist()


BEAM = np.array([[1.0], [0.0]])


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (ZeroDivisionError("oops"), "for 2 data users and 1 harvesters: ZeroDivisionError: oops"),
        (3, "got int"),
        ("beams", "got str"),
        (np.eye(2), r"got ndarray \[float64 \(2,\), float64 \(2,\)\]"),
        ([BEAM], r"for each data user, got list \[float64 \(2, 1\)\]"),
        ([BEAM, BEAM.T], r"\(2, streams\) .* float64 \(1, 2\)\]"),
        ([BEAM, BEAM[:, 0]], r"float64 \(2,\)\]"),
        ([BEAM, None], r"object \(\)\]"),
        ([[[1], []], BEAM], r"got list \[object"),
        ([BEAM, BEAM * np.nan], "got nan times"),
        ([BEAM, BEAM, BEAM * 1e200], "got inf times"),
        ([BEAM, BEAM, BEAM * 2.003], "1.002002 times the power budget"),
    ],
)
def test_invalid_precoder_result_raises_and_keeps_state(result, message):
    injected_results = []

    def custom_precoder(info, *rest):
        if not injected_results:
            return PRECODERS["mrt"](info, *rest)
        info[:] = 0
        if isinstance(injected_results[0], Exception):
            raise injected_results[0]
        return injected_results[0]

    env = make_fixed_channel_env(custom_precoder)
    reference_env = make_fixed_channel_env("mrt")
    env.step([2, 0, 1])
    reference_env.step([2, 0, 1])
    injected_results.append(result)
    with pytest.raises(SwiptError, match=f"The precoder .*custom_precoder .*{message}"):
        env.step([0, 1, 2])
    injected_results.clear()
    np.testing.assert_equal(
        env.unwrapped.allocation.rates, reference_env.unwrapped.allocation.rates
    )
    np.testing.assert_equal(env.step([0, 1, 2]), reference_env.step([0, 1, 2]))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("precoder", ["rzf", "mrt", solve_theorem_1])
def test_vector_env_matches_single_envs(mode, precoder):
    fields = {"scenario": "room", "n_frames": 3, "csi_delay": 1, "precoder": precoder}
    vector_env = gym.make_vec(ENV_ID, 4, autoreset_mode=mode, num_threads=2, **fields)
    sync_env = gym.make_vec(ENV_ID, 4, "sync", {"autoreset_mode": mode}, **fields)
    vector_env.reset(seed=0)
    sync_env.reset(seed=0)
    vector_env.action_space.seed(0)
    assert vector_env.get_attr("precoder") == (precoder,) * 4
    for _ in range(8):
        actions = vector_env.action_space.sample()
        actual_step = vector_env.step(actions)
        expected_step = sync_env.step(actions)
        np.testing.assert_allclose(actual_step[1], expected_step[1], 1e-12)
        np.testing.assert_allclose(actual_step[-1]["battery"], expected_step[-1]["battery"], 1e-12)
        for actual, expected in zip(
            *(envs.get_attr("allocation") for envs in (vector_env, sync_env)), strict=True
        ):
            assert actual is expected is None or actual.received_power == pytest.approx(
                expected.received_power
            )
        if mode == "Disabled" and actual_step[2].any():
            for envs in (vector_env, sync_env):
                envs.reset(options={"reset_mask": actual_step[2]})
    vector_env.close()


def test_single_precision_excess_is_scaled_away():
    def make_rounded_beams(*problem):
        return (PRECODERS["mrt"](*problem) * 1.00005).astype(np.complex64)

    env = make_fixed_channel_env(make_rounded_beams)
    reference_env = make_fixed_channel_env("mrt")
    assert env.step([0, 1, 2])[1] == pytest.approx(reference_env.step([0, 1, 2])[1], rel=1e-6)
    radiated_power = np.trace(env.unwrapped.allocation.transmit_covariance).real
    assert radiated_power == pytest.approx(env.unwrapped.scenario.power, rel=1e-12)


def test_precoder_is_called_only_for_stepped_envs():
    calls = []
    vector = gym.make_vec(ENV_ID, 2, scenario="small", precoder=lambda h, *_: calls.append(len(h)))
    sequential_env = SequentialPicks(vector)
    sequential_env.reset(seed=0)
    sequential_env.step(np.array([0, 0]))
    sequential_env.reset(options={"reset_mask": np.array([False, True])})
    for users in ([1, 1], [2, 8], [3, 2]):
        sequential_env.step(np.array(users))
    assert calls == [2]
    sequential_env.step(np.array([0, 3]))
    assert calls == [2, 1]


def test_error_in_one_env_keeps_all_states():
    def truncate_two_user_beams(info, *rest):
        return PRECODERS["mrt"](info, *rest)[: 1 if len(info) == 2 else None]

    envs, reference_env = (
        gym.make_vec(ENV_ID, 2, scenario="small", precoder=precoder)
        for precoder in (truncate_two_user_beams, "mrt")
    )
    envs.reset(seed=0)
    reference_env.reset(seed=0)
    with pytest.raises(SwiptError, match=r"for 2 data users .* a list with"):
        envs.step([[0, 8, 2, 3], [0, 1, 2, 3]])
    np.testing.assert_equal(envs.step([[0, 8, 2, 3]] * 2), reference_env.step([[0, 8, 2, 3]] * 2))


def test_parallel_env_uses_precoder():
    fields = {"max_power": 7, "max_harvesters": 1, "channel": CHANNEL, "shared_reward": False}
    env = swipt_env.parallel_env(precoder="mrt", **fields)
    env.reset(seed=0)
    rewards = env.step(dict(zip(env.agents, [1, 0, 1, 0], strict=True)))[1]
    assert list(rewards.values()) == pytest.approx(np.log2([1 + 3 / 2.5, 1, 1 + 6 / 4, 1]))


def test_env_copies_keep_last_allocation():
    env = make_env("small", precoder=solve_theorem_1, harvest_target=1)
    collect_steps(env, 3)
    for reference_env in (copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_equal(
            reference_env.unwrapped.allocation.rates, env.unwrapped.allocation.rates
        )


def test_planner_accepts_empty_groupings():
    for precoder in ("rzf", solve_theorem_1):
        env = make_env("small", precoder=precoder)
        assert Planner(env).evaluate(
            decode_observation(env, env.reset(seed=0)[0]), []
        ).rates.shape == (0, 8)


def test_external_precoder_has_no_upper_bound():
    scenario = load_scenario("small", precoder="rzf")
    assert (
        upper_bound.ceiling(scenario) is upper_bound.estimate_max_feasible_target(scenario) is None
    )


def test_scenario_file_stores_name_and_imports_no_code(tmp_path):
    file = tmp_path / "a.toml"
    file.write_text(format_scenario_as_toml(load_scenario(precoder="rzf")))
    assert load_scenario(file).precoder == "rzf"
    file.write_text(format_scenario_as_toml(load_scenario(precoder=solve_theorem_1)))
    with pytest.raises(SwiptError, match=r"precoder was .*solve_theorem_1.* Pass it again"):
        load_scenario(file)
    assert load_scenario(file, precoder=solve_theorem_1).precoder is solve_theorem_1
    for value, message in (("os:getcwd", "imports no code"), ("RZF", "'rzf'"), ("none", "'none'")):
        file.write_text(f'precoder = "{value}"')
        with pytest.raises(SwiptError, match=message):
            load_scenario(file)


def test_command_line_imports_precoder(run_swipt, monkeypatch):
    monkeypatch.delitem(sys.modules, "my_beams", raising=False)
    Path("my_beams.py").write_text("size = 3\ndef return_none(*problem): ...")
    Path("broken_beams.py").write_text("1 / 0")
    status, output, _ = run_swipt("scenarios", "small", "--set", "precoder=my_beams:return_none")
    assert (status, 'precoder = { object = "my_beams.return_none"' in output) == (0, True)
    for name, message in {
        "my_beams:size": "not a function",
        "my_beams:missing": "Unknown precoder in my_beams: 'missing'",
        "no_beams:return_none": "No module named 'no_beams'",
        "broken_beams.py:return_none": "ZeroDivisionError",
    }.items():
        status, _, errors = run_swipt("scenarios", "small", "--set", f"precoder={name}")
        assert (status, message in " ".join(errors.split())) == (2, True), errors


def test_example_runs_and_nulls_interference(monkeypatch, capsys):
    run_short_benchmark = functools.partial(benchmark, overrides={"n_frames": 10, "n_users": 10})
    monkeypatch.setattr("swipt_bench.benchmark", run_short_benchmark)
    example = runpy.run_path(str(REPO_ROOT / "examples/own_precoder.py"))
    scores = dict(line.split()[:2] for line in capsys.readouterr().out.splitlines())
    assert min(float(scores[name]) for name in ("optimal:", "rzf:", "mine:")) > 5
    info, harvest = sample_complex_normal(np.random.default_rng(0), 2, 3, 1, 8)
    beams = np.hstack(example["zero_forcing"](info, harvest, 10, np.ones(3), np.ones(3)))
    assert (abs(info[:, 0] @ beams) > 1e-9).tolist() == np.eye(3, 4, dtype=bool).tolist()
    assert np.sum(abs(beams) ** 2) == pytest.approx(10)


PRECODER_SOURCE = """
import functools, threading
import numpy as np
def make_closure(value):
    lock = threading.Lock()
    calls = []
    def call_closure(*problem):
        calls.append(lock)
        return value, call_closure, problem in {"a", "b", "c", "d"}
    return call_closure
class CustomPrecoder:
    def __call__(self, *problem): ...
    def compute_beams(self, *problem): return 1
functions = [lambda *a: 1, lambda *a: 2, make_closure(1), make_closure(2)]
functions += [make_closure(np.ones(2)), np.add, max]
functions += [functools.partial(make_closure, value=v) for v in (1, 2)]
functions += [CustomPrecoder(), CustomPrecoder().compute_beams]
"""


def test_precoder_digests_are_distinct_and_process_independent():
    namespace = {"__name__": "__main__"}
    exec(PRECODER_SOURCE, namespace)
    namespace["functions"][2]()
    parent_descriptions = [
        load_scenario(precoder=function).to_dict()["precoder"]
        for function in namespace["functions"]
    ]
    assert len({stored["digest"] for stored in parent_descriptions}) == len(parent_descriptions)
    code = "import json, swipt_env as s\n"
    code += "print(json.dumps([s.Scenario(precoder=f).to_dict()['precoder'] for f in functions]))"
    child_process = run_python(PRECODER_SOURCE + code, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert json.loads(child_process.stdout) == parent_descriptions
    partial = load_scenario(precoder=functools.partial(solve_theorem_1))
    assert partial.to_dict()["precoder"]["object"] == "test_precoders.solve_theorem_1"
