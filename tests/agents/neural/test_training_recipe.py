"""scripts/train_neural.py, which trained the shipped network."""

import importlib
from collections import ChainMap
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import REPO_ROOT, decode_observation, make_env

from agents.neural.inference import CompiledNetwork, read_feature_names
from agents.storage import find_policy
from agents.training.scenario_sampler import load_suite_scenarios
from baselines.frame import make_search_frame
from swipt_env import load_scenario
from swipt_env.scenarios.fields import DEFAULTS
from swipt_env.simulation.compiled_scenario import compile_scenario


@pytest.fixture
def recipe(monkeypatch):
    """The names of the program's modules, which import each other as top-level modules."""
    monkeypatch.syspath_prepend(REPO_ROOT / "scripts")
    modules = map(importlib.import_module, ("neural_rollouts", "train_neural"))
    return SimpleNamespace(ChainMap(*map(vars, modules)))


def test_scenarios_set_no_field_that_only_held_out_tasks_set(recipe):
    def list_changed_fields(scenarios):
        return {name for item in scenarios for name, value in item if value != DEFAULTS[name]}

    held_out_fields = list_changed_fields(load_suite_scenarios("held-out"))
    held_out_fields -= list_changed_fields(load_suite_scenarios()) | {"harvest_efficiency"}
    assert {"csi_delay", "battery_limit", "on_infeasible"} <= held_out_fields
    rng = np.random.default_rng(0)
    scenarios = [recipe.sample_scenario(rng) for _ in range(40)]
    assert not list_changed_fields(scenarios) & held_out_fields


def collect_rollout(recipe, scenario, is_trained=True):
    """Return a learner with the shipped or random weights, and its first rollout on `scenario`."""
    weights = find_policy("neural").weights
    names = read_feature_names(weights)
    torch.manual_seed(0)
    learner = recipe.Learner(names)
    if is_trained:
        learner.load_network(weights)
    group = recipe.EpisodeGroup(scenario, names, np.random.default_rng(0))
    arrays = group.collect_rollout(CompiledNetwork(learner.get_weights()))
    return learner, recipe.unpack_arrays(*recipe.pack_arrays(arrays))


def test_utility_is_the_value_of_rate_plus_the_bonus_plus_the_priced_energy(recipe):
    env = make_env("small", n_users=2, max_harvesters=1, pf_window=5)
    state = decode_observation(env, env.reset(seed=0)[0])
    frame = make_search_frame(compile_scenario(env), state)
    frame.terms[["rate_value", "price", "bonus"]] = [(2, 0.5, 3), (1, 0.25, 3)]
    batteries = state.battery + np.array([[-4, 8], [0, 0]])
    utilities = recipe.sum_utilities(frame, np.array([[6.0, 0], [0, 0]]), batteries)
    # The average rate of 1 becomes 0.8 + 6 / 5 instead of 0.8.
    assert utilities == pytest.approx([2 * 6 + 3 * np.log(2 / 0.8) - 0.5 * 4 + 0.25 * 8, 0])


def test_update_reproduces_the_rollouts_probabilities_and_keeps_ignored_weights_zero(recipe):
    scenario = load_scenario("room", n_users=5, n_tx=4, max_harvesters=2)
    learner, rollout = collect_rollout(recipe, scenario)
    count = sum(len(rollout[f"{kind}/log_prob"]) for kind in ("data", "harvest", "level"))
    # With advantages of 1, PPO's loss sums the probability ratios, which must all be 1.
    ones = torch.ones_like(rollout["advantages"])
    loss, _ = learner.compute_policy_loss(rollout | {"advantages": ones})
    assert loss.item() == pytest.approx(-count / (1000 * (count + 1)) ** 0.5, rel=1e-4)

    before = learner.get_weights()
    (learner.compute_policy_loss(rollout)[0] + learner.compute_lookahead_loss(rollout)).backward()
    for optimizer in recipe.make_optimizers(learner):
        optimizer.step()
    trained = learner.get_weights()
    ignored = recipe.get_ignored_columns(read_feature_names(trained))
    for key in ("network.users.mean.weight", "worth.mean"):
        assert (trained[key] != before[key]).any()
    assert not trained["network.users.mean.weight"][:, ignored].any()
    assert not trained["worth.mean"][ignored].any()


def test_forced_samples_fill_the_slots_or_avoid_outages_and_are_never_discouraged(recipe):
    scenario = load_scenario("paper", n_users=10)
    learner, rollout = collect_rollout(recipe, scenario, is_trained=False)
    is_forced = rollout["is_forced"]
    assert is_forced.any(2).any(0).tolist() == [False] * 6 + [True] * 2
    outcomes = rollout["outcomes"].view(*is_forced.shape, *rollout["outcomes"].shape[1:])
    assert (outcomes[:, recipe.FULL_SAMPLE, :, :4, 0] > 0).all()
    outage_fractions = (outcomes[..., -1, -1] > 0).float().mean((0, 2))
    assert outage_fractions[recipe.FEASIBLE_SAMPLE] < 0.2 < outage_fractions[:6].mean()
    assert rollout["advantages"][:, :6].mean(1).abs().max() < 1e-4
    assert learner.compute_policy_loss(rollout | {"advantages": -1.0 * is_forced})[0] == 0
    assert learner.compute_policy_loss(rollout | {"advantages": 1.0 * is_forced})[0] < 0
