"""Training, storing and scoring with a custom network and custom PPO options."""

import importlib
import json
import multiprocessing
import os
import shutil
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import REPO_ROOT, collect_steps, make_env
from stable_baselines3 import PPO
from torch import nn

import agents
from agents.neural import features
from agents.neural.ppo import PpoConfig
from agents.seeds import VALIDATION_SEEDS
from agents.storage import find_policy, read_checkpoint
from swipt_bench import benchmark, suite
from swipt_env import SwiptError, load_scenario
from swipt_env.wrappers import AgeOfInformation

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

SHORT_SCENARIO = load_scenario("small", n_frames=10, target_levels=(0, 1))
FAST_OPTIONS = {"n_envs": 4, "n_steps": 8, "batch_size": 32}
NETWORK_SOURCE = """
import agents, torch

class CustomNet(agents.Network):
    def __init__(self, sizes, width=8, use_tanh=True):
        super().__init__(sizes, width)
        self.extra = torch.nn.Linear(width, width)
        self.use_tanh = use_tanh

    def encode(self, users):
        codes = self.extra(super().encode(users))
        return codes.tanh() if self.use_tanh else codes
"""


def define_network(source=NETWORK_SOURCE):
    namespace = {"__name__": "net"}
    exec(source, namespace)
    return namespace["CustomNet"]


@pytest.fixture(scope="module")
def run_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("run")
    options = FAST_OPTIONS | {"width": 6}
    agents.train(
        directory, SHORT_SCENARIO, network=define_network(), options=options, steps=96, imitate=32
    )
    return directory


def compute_mean_rate(policy, scenario=SHORT_SCENARIO):
    env = make_env(scenario)
    return np.mean(
        [step[1] for seed in VALIDATION_SEEDS for step in collect_steps(env, 10, seed, policy)]
    )


def test_killed_run_resumes_and_scores_as_in_its_best_validation(run_swipt):
    Path("killed_net.py").write_text(NETWORK_SOURCE)
    network_flag = "--network=killed_net.py:CustomNet"
    scenario_flags = "--scenario=small", "--set=n_frames=10"
    options = FAST_OPTIONS | {"gamma": 0.5, "use_tanh": "false"}
    option_flags = [f"--option={name}={value}" for name, value in options.items()]

    def train_until_killed():
        original_train = PPO.train

        def train_or_kill(model):
            assert model.gamma == 0.5
            if model.num_timesteps >= 400:
                os.kill(os.getpid(), signal.SIGKILL)
            original_train(model)

        PPO.train = train_or_kill
        run_swipt("train", *scenario_flags, network_flag, *option_flags, "--steps=900")

    process = multiprocessing.get_context("fork").Process(target=train_until_killed)
    process.start()  # a fork repeats no import
    process.join()
    assert process.exitcode == -signal.SIGKILL
    directory = Path("runs/small-CustomNet-0")
    resume = ("train", "--out", directory, "--resume")
    assert read_checkpoint(directory)["progress"]["steps"] == 320
    assert "--network FILE.py:CustomNet" in run_swipt(*resume)[2]
    assert "started with gamma=0.5" in run_swipt(*resume, network_flag, "--option=gamma=0.9")[2]
    exit_code, _, stderr = run_swipt(*resume, network_flag)
    assert exit_code == 0, stderr

    scores = [score for _, score in read_checkpoint(directory)["progress"]["history"]]
    scenario = SHORT_SCENARIO.replace(target_levels=None)
    policy = agents.load(
        directory, scenario, network=importlib.import_module("killed_net").CustomNet
    )
    assert compute_mean_rate(policy, scenario) == pytest.approx(max(scores))
    assert max(scores) > scores[0]
    recorded = json.loads((directory / "policy.json").read_text())["options"]
    assert recorded == PpoConfig(**FAST_OPTIONS, gamma=0.5).model_dump() | {
        "width": 8,
        "use_tanh": False,
    }
    for command in ("benchmark --seeds 1 --workers 1", "watch --frames 1"):
        arguments = [*command.split(), *scenario_flags, f"--policy={directory}"]
        assert "never imports code" in run_swipt(*arguments)[2]
        assert run_swipt(*arguments, network_flag)[0] == 0


def test_custom_network_scores_on_a_worker_as_in_this_process(run_directory):
    networks = [agents.Network, define_network()]
    # One episode starts only one worker, which spends seconds on importing torch.
    results = benchmark(SHORT_SCENARIO, {"custom": run_directory}, 1, network=networks, workers=2)
    policy = agents.load(run_directory, SHORT_SCENARIO, network=networks)
    steps = collect_steps(make_env(SHORT_SCENARIO), 10, 0, policy)
    assert results.rows[0]["sum_rate"] == pytest.approx(np.mean([step[1] for step in steps]))
    assert "not by the workers" not in str(results.settings["notes"])


def test_suite_accepts_a_custom_network(run_directory, tiny_suite):
    assert not suite(
        {"custom": run_directory}, quick=True, workers=1, network=define_network()
    ).results.failures


def test_custom_network_keeps_its_features_when_a_new_one_is_added(
    run_directory, tmp_path, monkeypatch
):
    network = define_network()
    expected = compute_mean_rate(agents.load(run_directory, SHORT_SCENARIO, network=network))
    names = features.list_table_features()
    names = names | {"data": ("battery", *names["data"])}  # until now, a feature of the users only
    monkeypatch.setattr("agents.neural.decoding.list_table_features", lambda: names)
    assert (
        compute_mean_rate(agents.load(run_directory, SHORT_SCENARIO, network=network)) == expected
    )
    tuned = agents.train(
        tmp_path / "tuned",
        SHORT_SCENARIO,
        start=run_directory,
        network=network,
        steps=1,
        options=FAST_OPTIONS,
    )
    assert tuned.history[0][1] == pytest.approx(expected)
    copy = shutil.copytree(run_directory, tmp_path / "resumed")
    assert agents.train(copy, resume=True, network=network, steps=128).steps == 128


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (None, "network CustomNet, and loading never imports code"),
        (agents.Network, "network=CustomNet"),
        (define_network(NETWORK_SOURCE.replace("tanh()", "relu()")), "different source code"),
    ],
)
def test_loading_requires_the_class_that_was_trained(run_directory, network, message):
    with pytest.raises(SwiptError, match=message):
        agents.load(run_directory, SHORT_SCENARIO, network=network)


RENAMED_LAYER = define_network(NETWORK_SOURCE.replace("extra", "other"))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        ([define_network(), RENAMED_LAYER], "several classes are named CustomNet"),
        (RENAMED_LAYER, "do not fit CustomNet: Missing .*other.weight"),
        (define_network(NETWORK_SOURCE.replace("torch.nn.Linear", "max")), "Unexpected .*extra"),
        (
            define_network(NETWORK_SOURCE.replace("width, width", "width, 3")),
            "size mismatch for extra.weight",
        ),
    ],
)
def test_loading_without_a_digest_validates_the_tensors(run_directory, tmp_path, network, message):
    path = shutil.copytree(run_directory, tmp_path / "run") / "policy.json"
    description = json.loads(path.read_text())
    del description["network"]["digest"]
    path.write_text(json.dumps(description))
    with pytest.raises(SwiptError, match=message):
        agents.load(path.parent, SHORT_SCENARIO, network=network)


def encode_with_attention_over_frames(self, users):
    attended = nn.functional.scaled_dot_product_attention(*[users.transpose(0, 1)] * 3)
    return self.users(attended.transpose(0, 1))


def score_with_cumulative_sum(self, kind, codes, tables):
    return self.scorers[kind](codes, tables).cumsum(1).flip(1)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"__init__": lambda self: None}, r"Broken\(sizes.* raised TypeError"),
        ({"__init__": lambda self, sizes, gamma=0.5: None}, "Rename .* 'gamma'"),
        ({"value": lambda self, users: self.share.bias}, r"shape \(2, 1\), got \(1,\)"),
        ({"value": lambda self, users: self.share(users)}, "Broken.value fails on .*Runtime"),
        ({"encode": lambda self, users: self.users(users).exp().mul_(2)}, "fails .* inplace"),
        ({"encode": lambda self, users: self.users(users)[:, 1:]}, r"shape \(2, 9, width\)"),
        ({"encode": lambda self, users: self.users(users).log()}, "encode must return finite"),
        ({"encode": encode_with_attention_over_frames}, "encode must .* independently"),
        ({"score": score_with_cumulative_sum}, "score must .* independently"),
    ],
)
def test_network_that_breaks_the_contract_is_rejected_before_training(tmp_path, methods, message):
    with pytest.raises(SwiptError, match=message):
        agents.train(
            tmp_path / "run", SHORT_SCENARIO, network=type("Broken", (agents.Network,), methods)
        )
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"network": "net.py:CustomNet"}, "must be a subclass of agents.Network"),
        ({"network": Path}, "must be a subclass of agents.Network"),
        ({"options": {"gama": 1}}, "Unknown option 'gama'.*gamma"),
        ({"options": {"gamma": 2}}, "gamma=2: Input should be less than or equal to 1"),
        ({"options": {"gamma": "0.9"}}, "gamma='0.9': Input should be a valid number"),
        ({"options": {"n_steps": 1.5}}, "n_steps=1.5"),
        ({"options": {"ent_coef": np.nan}}, "ent_coef must be a finite number"),
        ({"options": {"learning_rate": abs}}, "learning_rate must be a finite number"),
        ({"options": {"n_envs": 2, "n_steps": 4, "batch_size": 9}}, "batch_size.*8.*9"),
        ({"options": {"width": -1}}, "Network.*'width': -1.* raised"),
        ({"options": ["gamma"]}, "must be a dictionary"),
        ({"options": {"width": 8}, "start": "neural"}, "started with width=48"),
        ({"options": {"gamma": 0.9}, "algorithm": "candidates"}, "Only 'neural' takes"),
        ({"network": define_network(), "start": "neural"}, "cannot start from neural"),
    ],
)
def test_invalid_network_or_option_is_rejected_before_training(tmp_path, arguments, message):
    with pytest.raises(SwiptError, match=message):
        agents.train(tmp_path / "run", SHORT_SCENARIO, **arguments)
    assert not (tmp_path / "run").exists()


def test_train_and_make_ppo_have_the_same_defaults_and_options_override_them(tmp_path, monkeypatch):
    models = []
    monkeypatch.setattr(PPO, "train", lambda model: models.append(model))
    options = FAST_OPTIONS | {
        "n_epochs": np.int64(3),
        "target_kl": 0.1,
        "learning_rate": 1,
        "width": 5,
    }
    agents.train(tmp_path / "default", SHORT_SCENARIO, steps=1)
    agents.train(tmp_path / "custom", SHORT_SCENARIO, steps=1, options=options)
    default_model, custom_model = models
    reference = agents.make_ppo(SHORT_SCENARIO)
    for name in PpoConfig.model_fields.keys() - {"learning_rate", "clip_range"}:
        assert getattr(default_model, name) == getattr(reference, name)
        assert getattr(custom_model, name) == options.get(name, getattr(reference, name))
    assert custom_model.policy.network.share.in_features == 5


def test_make_ppo_starts_from_shipped_or_trained_weights(run_directory, tmp_path):
    for start, network in ("neural", None), (run_directory, define_network()):
        model = agents.make_ppo(SHORT_SCENARIO, start=start, network=network, **FAST_OPTIONS)
        sum_rate = benchmark(SHORT_SCENARIO, model, VALIDATION_SEEDS, workers=1).summary()[0][
            "sum_rate"
        ]
        assert sum_rate == pytest.approx(
            compute_mean_rate(agents.load(start, SHORT_SCENARIO, network=network))
        )
        model.learn(32).save(tmp_path / "model")
        loaded = PPO.load(tmp_path / "model").policy.network.share.weight
        assert not loaded.equal(
            torch.tensor(find_policy(start, network).weights["network.share.weight"])
        )
    with pytest.raises(SwiptError, match="a 'candidates' policy"):
        agents.make_ppo(SHORT_SCENARIO, start="learned")


def test_example_trains_both_networks_and_plots_their_curves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["own_network.py", "1", "2"])
    monkeypatch.setattr("swipt_bench.benchmark", partial(benchmark, workers=1))
    monkeypatch.setattr("agents.train", partial(agents.train, options=FAST_OPTIONS), raising=False)
    Path("short.toml").write_text('format_version = 1\nextends = "small"\nn_frames = 5')
    source = (REPO_ROOT / "examples/own_network.py").read_text()
    exec(source.replace('"small"', '"short.toml"'), {"__name__": "__main__"})
    assert "attention: Sum rate" in capsys.readouterr().out
    assert Path("runs/learning-curves.png").exists()


def create_network_class(initialize, transform):
    """Return a network class whose embeddings pass through `transform(network, codes)`."""

    class Custom(agents.Network):
        def __init__(self, sizes):
            super().__init__(sizes, 4)
            initialize(self)

        def encode(self, users):
            return transform(self, super().encode(users))

    return Custom


def make_attribute_setter(**factories):
    return lambda network: [setattr(network, name, create()) for name, create in factories.items()]


def make_buffer_setter(create_tensor, persistent=True):
    return lambda network: network.register_buffer("extra", create_tensor(), persistent)


def multiply_by_extra(network, codes):
    return codes * network.extra


@pytest.mark.parametrize(
    ("initialize", "transform", "message"),
    [
        (
            make_attribute_setter(extra=lambda: [nn.Linear(4, 4)]),
            lambda net, codes: net.extra[0](codes),
            "missing",
        ),
        (make_attribute_setter(extra=lambda: torch.randn(4)), multiply_by_extra, "missing"),
        (
            make_attribute_setter(extra=np.random.default_rng(0).random),
            multiply_by_extra,
            "missing",
        ),
        (
            make_attribute_setter(extra=lambda: torch.ones(4).requires_grad_()),
            multiply_by_extra,
            "miss",
        ),
        (
            make_buffer_setter(lambda: torch.randn(4), persistent=False),
            multiply_by_extra,
            "missing",
        ),
        (
            make_attribute_setter(
                extra=lambda: torch.randn(4), gate=lambda: nn.Parameter(torch.zeros(1))
            ),
            lambda network, codes: codes + network.gate * network.extra,
            "missing",
        ),
        (
            make_buffer_setter(lambda: torch.ones(4).bfloat16()),
            multiply_by_extra,
            "cannot be stored",
        ),
        (
            make_buffer_setter(lambda: torch.full((4,), -np.inf)),
            lambda _, codes: codes,
            "persistent=False",
        ),
    ],
)
def test_network_with_incomplete_state_is_rejected(tmp_path, initialize, transform, message):
    network = create_network_class(initialize, transform)
    with pytest.raises(SwiptError, match=f"Custom.*{message}"):
        agents.make_ppo(SHORT_SCENARIO, network=network)
    with pytest.raises(SwiptError, match=f"Custom.*{message}"):
        agents.train(tmp_path / "run", SHORT_SCENARIO, network=network)
    assert not (tmp_path / "run").exists()


def test_complex_double_and_shared_layers_train_resume_and_load(tmp_path):
    def initialize(network):
        network.complex_layer = nn.Linear(4, 4, dtype=torch.complex64)
        network.double_layer = nn.Linear(4, 4, dtype=torch.float64)
        network.shared_layer = network.nobody
        network.register_buffer("extra", torch.randn(4, 4).T)
        network.register_buffer("constant", torch.arange(4.0), persistent=False)

    def transform(network, codes):
        codes = network.complex_layer(codes.to(torch.complex64)).abs()
        codes = network.double_layer(codes.double()).float()
        return network.shared_layer(codes @ network.extra) + network.constant

    network = create_network_class(initialize, transform)
    agents.train(tmp_path, SHORT_SCENARIO, network=network, options=FAST_OPTIONS, steps=32)
    run = agents.train(tmp_path, network=network, steps=64, resume=True)
    best_score = max(score for _, score in run.history)
    assert compute_mean_rate(
        agents.load(tmp_path, SHORT_SCENARIO, network=network)
    ) == pytest.approx(best_score)


def test_fine_tuning_gives_a_custom_network_new_keys_and_kinds(tmp_path):
    class SkipNetwork(agents.Network):
        def __init__(self, sizes):
            super().__init__(sizes, 4)
            self.skip = nn.Linear(sizes["users"], 4)

        def encode(self, users):
            return super().encode(users) + self.skip(users)

    agents.train(tmp_path, SHORT_SCENARIO, network=SkipNetwork, options=FAST_OPTIONS, steps=32)
    stored = find_policy(tmp_path, SkipNetwork).weights["network.skip.weight"]
    env = AgeOfInformation(make_env(SHORT_SCENARIO, split_levels=(0, 0.5)))
    model = agents.make_ppo(env, start=tmp_path, network=SkipNetwork, **FAST_OPTIONS)
    weight = model.policy.network.skip.weight
    np.testing.assert_array_equal(weight.detach(), np.pad(stored, ((0, 0), (0, 1))))
    assert model.learn(32).policy.names["users"][-1] == "age/0"
    assert weight[:, -1].any()
    assert "split" in model.policy.names
