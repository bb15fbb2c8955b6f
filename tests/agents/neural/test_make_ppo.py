"""`make_ppo` with Stable-Baselines3's tools: each works, or raises an error with the cause."""

import base64
import csv
import json
import threading
import zipfile
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, TransformObservation, TransformReward
from gymnasium.wrappers.vector import DictInfoToList
from helpers import ENV_ID, REPO_ROOT, collect_steps, make_env
from stable_baselines3 import PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import agents
from agents.neural.inference import NeuralScheduler, read_feature_names
from agents.neural.ppo import LEARNING_RATE, validate_rollout_size
from agents.neural.reward_shaping import VecShapedReward
from agents.storage import find_policy
from swipt_env import SwiptError, load_scenario, make_task
from swipt_env.physics.precoders import PRECODERS

FRAME_COUNT = 8
RELEASE_0_3_0 = REPO_ROOT / "tests/stored/release-0.3.0"


def make_short_env(**fields):
    return make_env("small", **{"n_frames": FRAME_COUNT} | fields)


def make_model(env, **options):
    """Return a model whose rollout has 64 steps."""
    if not isinstance(env, vec_env.VecEnv | gym.vector.VectorEnv):
        options["n_envs"] = 4
    return agents.make_ppo(env, **{"seed": 0, "batch_size": 32} | options)


def make_dummy_venv(factory=make_short_env):
    return vec_env.DummyVecEnv([factory] * 4)


def get_parameter_vector(model):
    return model.policy.parameters_to_vector()


def assert_same_actions(model, weights, env):
    reference = NeuralScheduler(env, weights)
    for obs, *_ in collect_steps(env, 4):
        assert model.predict(obs, deterministic=True)[0].tolist() == reference(obs).tolist()


def test_subprocess_workers_train_as_one_process_does():
    workers = vec_env.SubprocVecEnv([make_short_env] * 4, start_method="fork")  # repeats no import
    subprocess_model = make_model(workers).learn(64)
    local_model = make_model(make_dummy_venv()).learn(64)
    workers.close()
    # A `DummyVecEnv` rounds its rewards to single precision.
    np.testing.assert_allclose(
        get_parameter_vector(subprocess_model), get_parameter_vector(local_model), atol=1e-6
    )


@pytest.mark.parametrize(
    ("create_venv", "episode_count"),
    [
        (lambda: vec_env.VecMonitor(make_dummy_venv()), 5),  # three first episodes are truncated
        (lambda: vec_env.VecNormalize(vec_env.VecMonitor(make_dummy_venv()), norm_obs=False), 8),
        (
            lambda: vec_env.VecMonitor(
                vec_env.VecCheckNan(make_dummy_venv(), raise_exception=True)
            ),
            8,
        ),
    ],
)
def test_vec_monitor_records_complete_episodes_with_the_unshaped_reward(create_venv, episode_count):
    returns = np.zeros(4)
    expected_returns = []

    def accumulate_returns(variables, _):
        for index, info in enumerate(variables["infos"]):
            returns[index] += info["sum_rate"]
            if variables["dones"][index]:
                if not info["TimeLimit.truncated"]:
                    expected_returns.append(returns[index])
                returns[index] = 0
        return True

    episodes = make_model(create_venv()).learn(64, accumulate_returns).ep_info_buffer
    assert [episode["l"] for episode in episodes] == [FRAME_COUNT] * episode_count
    assert [episode["r"] for episode in episodes] == pytest.approx(expected_returns, rel=1e-5)


def test_all_copies_of_a_monitor_write_to_its_file(tmp_path):
    model = make_model(
        Monitor(make_short_env(), str(tmp_path / "log"), info_keywords=("status",))
    ).learn(64)
    model.env.close()
    rows = list(csv.DictReader((tmp_path / "log.monitor.csv").read_text().splitlines()[1:]))
    assert [float(row["r"]) for row in rows] == [episode["r"] for episode in model.ep_info_buffer]
    assert len(rows) == 5
    assert all(row["status"] for row in rows)


@pytest.mark.parametrize("keys", [None, ["channel"]])
def test_normalized_observation_is_rejected(keys):
    with pytest.raises(SwiptError, match="norm_obs=False"):
        make_model(vec_env.VecNormalize(make_dummy_venv(), norm_obs_keys=keys))


class FixedSeedWrapper(gym.Wrapper):
    def reset(self, **_):
        return self.env.reset(seed=3)


class EmptyInfoWrapper(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}


@pytest.mark.parametrize(
    ("create_venv", "message"),
    [
        (lambda: vec_env.VecFrameStack(make_dummy_venv(), 2), "The observation .*dictionary"),
        (lambda: make_dummy_venv(lambda: FlattenObservation(make_short_env())), "must be a Dict"),
        (
            lambda: make_dummy_venv(lambda: FixedSeedWrapper(make_short_env())),
            "replaced the training seed with 3",
        ),
        (lambda: make_dummy_venv(lambda: EmptyInfoWrapper(make_short_env())), "dropped info"),
        (lambda: DictInfoToList(gym.make_vec(ENV_ID, 4, scenario="small")), "DictInfoToList"),
    ],
)
def test_incompatible_vector_is_rejected(create_venv, message):
    with pytest.raises(SwiptError, match=message):
        make_model(create_venv()).learn(64)


@pytest.mark.filterwarnings("ignore:Training and eval env are not of the same type")
@pytest.mark.parametrize("is_normalized", [False, True])
def test_eval_callback_reports_the_unshaped_return_of_the_saved_model(tmp_path, is_normalized):
    def create_venv():
        monitored = make_vec_env(make_short_env, 1, seed=10**6)
        return vec_env.VecNormalize(monitored, norm_obs=False) if is_normalized else monitored

    callback = EvalCallback(
        create_venv(), eval_freq=32, n_eval_episodes=1, best_model_save_path=tmp_path, verbose=0
    )
    make_model(create_venv(), batch_size=16).learn(32, callback)
    weights = PPO.load(tmp_path / "best_model").policy.get_weights()
    env = make_short_env()
    steps = collect_steps(env, FRAME_COUNT, 10**6, NeuralScheduler(env, weights))
    assert callback.best_mean_reward == pytest.approx(sum(step[1] for step in steps))


@pytest.mark.parametrize(
    "optimizer_class", [torch.optim.RMSprop, torch.optim.SGD, torch.optim.AdamW]
)
def test_another_optimizer_trains_and_is_saved(tmp_path, optimizer_class):
    model = make_model("small", policy_kwargs={"optimizer_class": optimizer_class})
    initial_parameters = get_parameter_vector(model)
    model.learn(64).save(tmp_path / "model")
    assert (get_parameter_vector(model) != initial_parameters).any()
    assert type(PPO.load(tmp_path / "model").policy.optimizer) is optimizer_class


@pytest.mark.parametrize("reset_num_timesteps", [False, True])
def test_learning_rate_decays_in_one_call_and_has_a_lower_bound_in_a_loop(reset_num_timesteps):
    def collect_rates(*step_counts):
        model = make_model(make_short_env(), n_steps=1, batch_size=4, n_epochs=1)
        rates = []
        model.policy.optimizer.register_step_pre_hook(
            lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"] / LEARNING_RATE)
        )
        for steps in step_counts:
            model.learn(steps, reset_num_timesteps=reset_num_timesteps)
        return rates

    assert collect_rates(16) == pytest.approx([0.77, 0.52, 0.27, 0.02])
    assert collect_rates(4, 4, 4, 4) == pytest.approx([0.02, 0.02, 0.32, 0.32])
    assert min(collect_rates(4, 4, 40)[2:]) == pytest.approx(0.32)


@pytest.fixture(scope="module")
def model_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.zip"
    make_model(make_short_env()).learn(64).save(path)
    return path


@pytest.mark.parametrize(
    "change",
    [{"decode_c1": 10}, {"n_frames": 99}, {"power_split": 0.3}, {"harvest_efficiency": 0.1}],
)
def test_model_rejects_a_scenario_with_other_constants(model_path, change):
    env = make_short_env(**change)
    new_model = make_model(env)
    loaded = PPO.load(model_path, new_model.get_env())
    reassigned = PPO.load(model_path)
    reassigned.set_env(new_model.get_env())
    initial_parameters = get_parameter_vector(loaded)
    for use_model in (
        lambda: loaded.learn(64),
        lambda: reassigned.learn(64),
        lambda: evaluate_policy(loaded, loaded.get_env(), 1),
    ):
        with pytest.raises(SwiptError, match=f"other values of {next(iter(change))},.*set_param"):
            use_model()
    np.testing.assert_array_equal(get_parameter_vector(loaded), initial_parameters)

    new_model.set_parameters(model_path)  # as the error suggests
    assert_same_actions(new_model, loaded.policy.get_weights(), env)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("change", [{}, {"precoder": "rzf"}, {"initial_charge": 0.5}])
def test_model_continues_training_where_its_constants_are_unchanged(model_path, change):
    model = PPO.load(model_path, make_model(make_short_env(**change)).get_env())
    assert (get_parameter_vector(model) != get_parameter_vector(model.learn(64))).any()


def test_model_from_0_3_0_rejects_a_scenario_with_other_constants():
    path = RELEASE_0_3_0 / "ppo-model.zip"
    scenario = PPO.load(path).policy.scenario
    with pytest.raises(SwiptError, match="other values of decode_c1,"):
        PPO.load(path, make_model(scenario.replace(decode_c1=9)).get_env()).learn(1)


def test_set_parameters_adopts_the_features_of_a_model_from_0_3_0(tmp_path):
    old_policy = PPO.load(RELEASE_0_3_0 / "ppo-model.zip").policy
    assert old_policy.names == read_feature_names(find_policy(RELEASE_0_3_0 / "neural").weights)
    env = make_env("small", n_users=10)
    model = make_model(env, policy_kwargs={"network_kwargs": {"width": 8}})
    model.set_parameters(RELEASE_0_3_0 / "ppo-model.zip")
    assert_same_actions(model, old_policy.get_weights(), env)
    model.learn(64).save(tmp_path / "model")
    assert PPO.load(tmp_path / "model").policy.names == old_policy.names


def test_set_parameters_accepts_a_model_from_0_4_0():
    path = RELEASE_0_3_0.with_name("release-0.4.0") / "ppo-model.zip"
    env = make_env("small", n_users=10)
    model = make_model(env, policy_kwargs={"network_kwargs": {"width": 8}})
    model.set_parameters(path)
    assert_same_actions(model, PPO.load(path).policy.get_weights(), env)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_get_distribution_and_tracing_are_rejected(model_path, tmp_path):
    policy = PPO.load(model_path).policy
    obs = policy.obs_to_tensor(make_short_env().reset(seed=0)[0])[0]
    with pytest.raises(SwiptError, match="evaluate_actions"):
        policy.get_distribution(obs)
    with pytest.raises(SwiptError, match="cannot be traced"):
        torch.onnx.export(policy, (obs, {}), tmp_path / "policy.onnx", dynamo=False)


@pytest.mark.parametrize("reward", [np.nan, np.inf])
def test_nonfinite_reward_is_rejected_before_any_update(reward):
    model = make_model(make_dummy_venv(lambda: TransformReward(make_short_env(), lambda _: reward)))
    with pytest.raises(SwiptError, match=f"reward must be finite.*gave {reward}"):
        model.learn(64)
    assert all(
        np.isfinite(array).all()
        for array in (get_parameter_vector(model), *model.env.statistics.values())
    )


def test_extra_key_of_any_name_and_space_becomes_a_feature():
    names = ("type", "values", "a.b", "a/b", "users", "queue")
    spaces = dict.fromkeys(names, gym.spaces.Box(0, 1, (8,))) | {"day": gym.spaces.Discrete(7)}

    def create_env():
        env = make_short_env()
        extra_space = gym.spaces.Dict(spaces, seed=0)
        space = gym.spaces.Dict({**env.observation_space, **extra_space})
        return TransformObservation(env, lambda obs: obs | extra_space.sample(), space)

    policy = make_model(create_env).learn(64).policy
    assert policy.names["users"][-len(spaces) :] == [f"{name}/0" for name in sorted(spaces)]
    assert (policy.moments[2] > 0).all()


class FrameCountReward:
    """A reward that equals the number of its calls."""

    call_count = 0

    def __call__(self, _):
        self.call_count += 1
        return self.call_count


@pytest.mark.parametrize("wrapper", [lambda env: env, gym.Wrapper])
def test_copies_share_no_state(wrapper):
    venv = make_model(wrapper(make_short_env(reward=FrameCountReward()))).env.unwrapped
    venv.reset()
    idle_actions = np.full((4, 4), 8)
    assert [venv.step(idle_actions)[1].tolist() for _ in range(2)] == [[1] * 4, [2] * 4]


def test_env_that_cannot_be_copied_is_rejected():
    base_env = make_short_env()
    locked = gym.Wrapper(make_short_env())
    locked.lock = threading.Lock()
    for env in (
        locked,
        TransformReward(base_env, lambda _: base_env.unwrapped.allocation.rates.sum()),
    ):
        with pytest.raises(SwiptError, match="a function that makes the environment"):
            make_model(env)


def quantize_charge(env):
    def round_to_two_bits(obs):
        return obs | {"charge": np.minimum(np.floor(4 * obs["charge"]), 3) / 4}

    return TransformObservation(env, round_to_two_bits, env.observation_space)


def test_shaped_reward_uses_true_batteries_under_quantized_reports():
    def collect_rewards(factory):
        venv = VecShapedReward(make_dummy_venv(factory))
        venv.seed(0)
        venv.reset()
        venv.action_space.seed(0)
        return [venv.step([venv.action_space.sample() for _ in range(4)])[1] for _ in range(20)]

    np.testing.assert_array_equal(
        collect_rewards(lambda: quantize_charge(make_short_env())), collect_rewards(make_short_env)
    )


def test_priced_reward_uses_true_batteries_under_quantized_reports():
    expected = collect_steps(agents.PricedReward(make_short_env()), FRAME_COUNT)
    actual = collect_steps(agents.PricedReward(quantize_charge(make_short_env())), FRAME_COUNT)
    assert [step[1] for step in actual] == [step[1] for step in expected]
    assert any(step[1] for step in expected)


GLOBAL_ENVS = {}


def read_global_env(_):
    return sum(GLOBAL_ENVS["base"].allocation.rates[user] for user in range(2))


class GlobalEnvReward:
    def __call__(self, reward):
        return read_global_env(reward)


class GlobalEnvWrapper(gym.RewardWrapper):
    def reward(self, reward):
        return read_global_env(reward)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: TransformReward(env, read_global_env),
        lambda env: TransformReward(env, lambda reward: read_global_env(reward)),
        lambda env: TransformReward(env, partial(read_global_env)),
        lambda env: TransformReward(env, GlobalEnvReward()),
        lambda env: TransformReward(env, lambda _, step=env.step: step),
        lambda env: make_short_env(reward=read_global_env),
        GlobalEnvWrapper,
    ],
)
def test_make_ppo_rejects_code_that_reads_the_original_env(wrap, monkeypatch):
    monkeypatch.setitem(GLOBAL_ENVS, "base", make_short_env())
    with pytest.raises(SwiptError, match=r"variable '(GLOBAL_ENVS|step)', which all copies"):
        make_model(wrap(GLOBAL_ENVS["base"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"use_sde": True}, "use_sde"),
        ({"sde_sample_freq": 4}, "sde_sample_freq"),
        ({"network": agents.Network, "policy_kwargs": {"network": dict}}, "Pass only one"),
        ({"n_envs": 64, "n_steps": 2**16}, "n_envs=64 times n_steps=65536: .* rollout buffer"),
        ({"n_steps": 4, "batch_size": 33}, r"batch_size.*n_envs \* n_steps.*32.*33"),
        ({"n_envs": 2**16}, "n_envs=65536: .* decisions"),
        ({"policy_kwargs": {"network_kwargs": {"width": 10**6}}}, "width"),
    ],
)
def test_make_ppo_rejects_settings_that_cannot_take_effect(options, message):
    with pytest.raises(SwiptError, match=message):
        agents.make_ppo("paper", **{"n_envs": 8} | options)


@pytest.mark.filterwarnings("ignore:You have specified a mini-batch size")
def test_default_batch_size_may_exceed_the_rollout(tmp_path):
    options = {"n_envs": 2, "n_steps": 4}
    assert agents.make_ppo(make_short_env(), **options).learn(8).num_timesteps == 8
    assert agents.train(tmp_path, make_short_env, steps=8, options=options).steps == 8


def test_make_ppo_rejects_n_envs_that_differs_from_the_vector():
    with pytest.raises(SwiptError, match="n_envs is 64, but the vector has 4"):
        make_model(make_dummy_venv(), n_envs=64)


def test_rollout_limit_counts_the_bytes_of_the_buffer():
    scenario = load_scenario("room", n_frames=4, split_levels=(0, 0.5), power_levels=(0.5, 1))
    network = type("Custom", (agents.Network,), {})  # which stores full tables, not shortlists
    model = make_model(scenario, n_steps=8, network=network).learn(32)
    frame_bytes = sum(table.nbytes for table in model.rollout_buffer.observations.values()) // 32
    with pytest.raises(SwiptError, match=f": {frame_bytes:,} MiB for the rollout buffer"):
        validate_rollout_size(scenario, model.policy.names, 16, 2**16, batch_size=1)


def collect_shaped_rewards(venv):
    model = make_model(venv)
    model.env.reset()
    model.action_space.seed(0)
    actions = [[model.action_space.sample() for _ in range(4)] for _ in range(6)]
    return [
        model.env.step(np.array(action))[1] for action in actions
    ], model.env.unshaped_reward_sum


def test_shaped_reward_ignores_vec_normalize_and_is_shaped_once():
    def create_venv():  # under this wrapper, as under VecNormalize, no episode is truncated
        return vec_env.VecCheckNan(make_dummy_venv())

    expected = collect_shaped_rewards(create_venv())
    clipped = vec_env.VecNormalize(create_venv(), norm_obs=False, clip_reward=0.01)
    np.testing.assert_equal(collect_shaped_rewards(vec_env.VecMonitor(clipped)), expected)
    np.testing.assert_equal(collect_shaped_rewards(make_model(create_venv()).get_env()), expected)


def test_shaped_reward_uses_the_reward_beneath_normalization_and_clipping():
    def create_clipped_env():
        return gym.wrappers.ClipReward(gym.wrappers.NormalizeReward(make_short_env()), -0.01, 0.01)

    expected = collect_shaped_rewards(make_dummy_venv())
    for env in (create_clipped_env, create_clipped_env()):
        np.testing.assert_equal(collect_shaped_rewards(env), expected)


def test_priced_reward_rejects_a_reward_wrapper_beneath_it():
    with pytest.raises(SwiptError, match="TransformReward would have no effect"):
        agents.PricedReward(TransformReward(make_short_env(), abs))


class ScaledChannel:
    def sample(self, rng, shape):
        return 3 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


def apply_custom_precoder(*args):
    return PRECODERS["rzf"](*args)


@pytest.mark.parametrize(
    "channel", [ScaledChannel(), ScaledChannel().sample(np.random.default_rng(0), (900, 8, 2, 4))]
)
def test_saved_model_holds_no_channel_or_precoder_and_decides_as_before(tmp_path, channel):
    env = make_short_env(channel=channel, precoder=apply_custom_precoder, csi_delay=1)
    model = make_model(env, n_steps=8).learn(32)
    model.save(tmp_path / "model.zip")
    with zipfile.ZipFile(tmp_path / "model.zip") as archive:
        attributes = json.loads(archive.read("data"))
    entries = [value for value in attributes.values() if isinstance(value, dict)]
    pickles = b"".join(base64.b64decode(entry.get(":serialized:", "")) for entry in entries)
    assert b"ChannelStatistics" in pickles
    assert not any(name in pickles for name in (b"Replay", b"ScaledChannel", b"custom_precoder"))

    loaded = PPO.load(tmp_path / "model.zip", make_model(env).get_env())
    assert_same_actions(loaded, model.policy.get_weights(), env)
    assert loaded.learn(32).num_timesteps == 32


@pytest.mark.filterwarnings("ignore:for .*meta parameter")
def test_old_weights_keep_the_device_and_the_optimizer_options():
    env = make_short_env()
    old_policy = agents.GroupingPolicy(env.observation_space, env.action_space, float, env.scenario)
    options = {"optimizer_kwargs": {"weight_decay": 0.5}}
    policy = make_model(env, policy_kwargs=options).policy.to("meta")
    policy.load_state_dict(old_policy.state_dict())
    (group,) = policy.optimizer.param_groups
    assert {tensor.device.type for tensor in (*policy.parameters(), *group["params"])} == {"meta"}
    assert group["weight_decay"] == 0.5


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_stored_model_keeps_its_epochs_and_learning_rate(release):
    model = PPO.load(REPO_ROOT / f"tests/stored/release-{release}/ppo-model.zip")
    assert model.lr_schedule(0.98) == pytest.approx(3e-3)
    assert model.n_epochs == 2


@pytest.mark.parametrize(("task", "is_native"), [("interference", True), ("thrift", False)])
def test_task_gives_the_rewards_of_its_single_environments(task, is_native):
    name = f"suite-2/{task}"
    assert isinstance(make_model(name).env.unwrapped, agents.SwiptVecEnv) == is_native
    actual, _ = collect_shaped_rewards(name)
    expected, _ = collect_shaped_rewards(make_dummy_venv(partial(make_task, name)))
    np.testing.assert_allclose(actual, expected, atol=1e-5)
