"""The rollouts that the workers of scripts/train_neural.py collect.

In each frame the network samples several actions, and the simulator computes each one's outcome
from the same state. An outcome's utility is the one that `energy-aware` maximises, but with the
network's energy price, which depends only on the observation. A sample's advantage is its utility
minus the mean of the samples. That needs no critic, and has far less variance than a return.
"""

import copy
import math
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from neural_scenarios import sample_scenario, tighten_scenario
from torch import Tensor
from torch.utils.data import IterableDataset

from agents.neural.decoding import (
    MASKED_LOGIT,
    FeatureNames,
    SubAction,
    decode_actions,
    make_user_table,
)
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.inference import CompiledNetwork, attach_feature_names
from agents.neural.lookahead import encode_outcomes
from agents.neural.network import Network
from agents.neural.shortlist import sample_shortlist
from agents.neural.tables import DEVIATION_GAIN
from agents.seeds import get_first_training_seed
from agents.storage import Weights
from baselines.frame import SearchFrame, make_search_frame
from baselines.utility_search.pricing import PRICING_STATE, set_energy_aware_terms
from baselines.utility_search.utility import evaluate_delivery
from swipt_env import Observation, Planner, Scenario
from swipt_env.jit.decorators import jit_entry_point
from swipt_env.objectives import get_objective_reward
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.simulation.simulator import Simulator
from swipt_env.utils.types import Float64Array

SAMPLE_COUNT = 8  # actions in each state
FULL_SAMPLE = 6
FEASIBLE_SAMPLE = 7
MAX_OUTAGE_FEATURE = 2.6  # where the bound on the required power is 90% of the budget
STEP_COUNT = 4  # frames in a rollout
FRAME_COUNT_RANGE = 20, 120  # after which a scenario is replaced
ACTIVE_SCENARIO_COUNT = 96  # that the workers alternate between
TIGHT_SCENARIO_FRACTION = 0.3
ENERGY_PRICE_FRACTION = 0.8  # at 1, a linear decoder's utility would be zero
MIN_UTILITY_SCALE = 0.02  # in units of a slot's rate
OUTAGE_PENALTY = 0.1  # in the same unit
SCALE_SMOOTHING = 0.1  # the weight of a new rollout in the variance of the advantages
# These get zero weights. The first two are constant in training. The others restart where a
# scenario is only a part of an episode.
IGNORED_FEATURES = ("antennas", "relax", "progress", "starting")

Rollout = dict[str, Any]
NO_MOMENTS = np.zeros((3, 0))  # of features from wrappers' keys


def get_ignored_columns(names: FeatureNames) -> list[int]:
    """Return the indexes of `IGNORED_FEATURES` in the user table."""
    return [names["users"].index(name) for name in IGNORED_FEATURES]


@jit_entry_point
def sum_utilities(frame: SearchFrame, rates: Float64Array, batteries: Float64Array) -> Float64Array:
    """Return (G,) the utilities of G outcomes, from their `rates` and `batteries` (G, K)."""
    utilities = np.zeros(len(rates))
    for sample in range(len(rates)):
        for k, terms in enumerate(frame.terms):
            user = frame.users[k]
            utilities[sample] += terms.price * (batteries[sample, k] - user.battery)
            if rates[sample, k] > 0:
                rate, log_increase = evaluate_delivery(frame.constants[0], user, rates[sample, k])
                utilities[sample] += terms.rate_value * rate + terms.bonus * log_increase
    return utilities


class EpisodeGroup:
    """n episodes of one scenario, with G = `SAMPLE_COUNT` actions in each state.

    Row g n + i of a batch is sample g of episode i, and the episodes continue with sample 0. Two
    samples are forced out of local optima that the policy would not leave. `FULL_SAMPLE` fills
    every data slot, since a full group can have low, efficient rates. `FEASIBLE_SAMPLE` selects no
    target that probably causes an outage, since outages all have the same utility.

    Attributes:
        remaining_frames: Until the episodes end or are abandoned.
    """

    def __init__(self, scenario: Scenario, names: FeatureNames, rng: np.random.Generator) -> None:
        self.remaining_frames = min(scenario.n_frames or math.inf, rng.integers(*FRAME_COUNT_RANGE))
        self._scenario = scenario
        self._names = names
        self._rng = rng
        self._env_count = int(np.clip(900 // (scenario.max_info_users * scenario.n_users), 1, 4))
        self._compiled = compile_scenario(scenario)
        self._constants = ScaledConstants(scenario)
        self._constants.frame["omits_invalid_rows"] = True
        self._planner = Planner(scenario)
        self._variance = 0.0
        self._simulator = Simulator(self._compiled, get_objective_reward, self._env_count)
        for index, users in enumerate(self._simulator.state.users):
            seed = get_first_training_seed(int(rng.integers(2**20))) + int(rng.integers(2**30))
            self._simulator.reset(index, np.random.default_rng(seed))
            # Move the batteries off their schedule, as a long episode would.
            log_factors = rng.normal(rng.normal(0, 0.15), rng.uniform(0, 0.6), len(users))
            users["charge"] = np.minimum(users["charge"] * np.exp(log_factors), 1)
            users["battery"] = users["charge"] * users["capacity"]
        self._simulator.observe()

    def collect_rollout(self, network: CompiledNetwork) -> Rollout:
        """Advance by T = `STEP_COUNT` frames.

        Returns:
            "users" (T n, K + 1, features); "advantages" (T, G, n) over their standard deviation,
            which is "scale" (1,) in slots' rates; "is_forced" (T, G, n), true where the sample
            differs from the policy's; the look-ahead function's inputs "slot_users" and
            "outcomes", (T G n, ...); and for each kind of sub-action, those of `_make_shortlists`.
        """
        self.remaining_frames -= STEP_COUNT
        self._selections: dict[str, list[Any]] = defaultdict(list)
        steps = [self._sample_frame(network, step) for step in range(STEP_COUNT)]
        rollout = {key: np.concatenate([step[key] for step in steps]) for key in steps[0]}
        advantages = rollout["advantages"]
        variance = np.square(advantages[:, :FULL_SAMPLE]).mean()
        self._variance += (SCALE_SMOOTHING if self._variance else 1) * (variance - self._variance)
        rollout["scale"] = np.array([self._variance**0.5 + MIN_UTILITY_SCALE], np.float32)
        advantages /= rollout["scale"]
        for kind in list(self._selections):
            rollout |= self._make_shortlists(kind)
        return rollout

    def _sample_frame(self, network: CompiledNetwork, step: int) -> Rollout:
        simulator = self._simulator
        obs = simulator.get_observation(None)
        batch = {key: np.concatenate([value] * SAMPLE_COUNT) for key, value in obs.items()}
        states = Observation.decode(batch, self._scenario)
        frame = ScaledFrame(self._constants, states)
        frame.observation_count = self._env_count
        user_table = make_user_table(frame, obs, self._names, NO_MOMENTS)
        user_table[:, :, get_ignored_columns(self._names)] = 0
        is_forced = np.zeros((SAMPLE_COUNT, self._env_count), bool)
        select_rows = partial(self._select_rows, network.make_scorer(user_table), is_forced, step)
        actions = decode_actions(frame, self._names, select_rows)
        search_frames = [self._make_search_frame(frame, index) for index in range(self._env_count)]
        infos: list[dict[str, Any]] = []
        for sample_actions in reversed(np.split(actions, SAMPLE_COUNT)):
            simulator.compute_step(sample_actions)
            infos.insert(0, simulator.get_info(None))
        simulator.commit()
        info = {key: np.concatenate([item[key] for item in infos]) for key in infos[0]}
        utilities = np.empty(is_forced.shape)
        for index, search_frame in enumerate(search_frames):
            results = (info[key][index :: self._env_count].copy() for key in ("rates", "battery"))
            utilities[:, index] = sum_utilities(search_frame, *results) / frame.rate_unit.mean()
        # An outage spends no energy. If that made it the best sample, the policy would stay in
        # outage, and never learn which targets are feasible.
        is_feasible = info["feasible"].reshape(utilities.shape)
        outage_utility = np.minimum(utilities.min(0), 0) - OUTAGE_PENALTY
        utilities = np.where(is_feasible, utilities, outage_utility)
        if self._scenario.estimation_error:  # look-ahead knows only the planner's outcomes
            info = self._planner.evaluate(states, actions).info()
        slot_users, outcomes = encode_outcomes(frame, user_table, actions, info)
        return {
            "users": user_table,
            "advantages": np.array([utilities - utilities[:FULL_SAMPLE].mean(0)], np.float32),
            "is_forced": is_forced[None],
            "slot_users": slot_users,
            "outcomes": outcomes,
        }

    def _make_search_frame(self, frame: ScaledFrame, index: int) -> SearchFrame:
        """Return the utility's coefficients in episode `index`, at the network's energy price."""
        state = Observation.decode(self._simulator.get_observation(index), self._scenario)
        search_frame = make_search_frame(self._compiled, state)
        search_frame.users[:] = self._simulator.state.users[index]
        pricing_state = np.zeros(1, PRICING_STATE)
        set_energy_aware_terms(search_frame, float(state.progress), pricing_state)
        price = frame.price * frame.price_factor * frame.rate_unit / frame.slot_budget_energy
        search_frame.terms["price"] *= ENERGY_PRICE_FRACTION * price[index] / pricing_state["price"]
        return search_frame

    def _select_rows(
        self, compute_logits: Any, is_forced: np.ndarray, step: int, sub_action: SubAction
    ) -> np.ndarray:
        """Sample (G n,) rows, update `is_forced` (G, n), and record the selections."""
        logits = compute_logits(sub_action)
        scores = logits + self._rng.gumbel(size=logits.shape)
        sampled_rows = scores.argmax(1)
        penalties = np.zeros((*is_forced.shape, logits.shape[1]))
        if sub_action.kind == "data":
            penalties[FULL_SAMPLE, :, -1] = 1
        else:
            column = sub_action.table[..., self._names[sub_action.kind].index("outage")]
            column = column.reshape(penalties.shape)[FEASIBLE_SAMPLE]
            outage = column[:, :-1] / DEVIATION_GAIN + column[:, -1:]
            penalties[FEASIBLE_SAMPLE, :, :-1] = outage > MAX_OUTAGE_FEATURE
        # A penalised row is still above every invalid one.
        rows = (scores + MASKED_LOGIT / 2 * penalties.reshape(scores.shape)).argmax(1)
        is_forced |= (rows != sampled_rows).reshape(is_forced.shape)
        samples = np.arange(step * len(rows), (step + 1) * len(rows))
        users = rows if sub_action.user is None else sub_action.user.copy()
        self._selections[sub_action.kind].append((sub_action.table, logits, rows, samples, users))
        return rows

    def _make_shortlists(self, kind: str) -> Rollout:
        """Return the S selections of `kind` that had a choice, each reduced to R rows.

        Returns:
            "KIND/table" (S, R, features), with the selected row first; "KIND/offsets" (S, R) for
            its logits; "KIND/users" (S, R or 1), indexes into the T n (K + 1) embeddings; and (S,)
            "KIND/log_prob" of the selected row, and "KIND/sample", an index below T G n.
        """
        columns = zip(*self._selections.pop(kind), strict=True)
        tables, logits, selected, samples, users = map(np.concatenate, columns)
        indexes = np.flatnonzero((logits > MASKED_LOGIT).sum(1) > 1)
        log_probs = torch.from_numpy(logits[indexes]).log_softmax(1)
        rows, offsets = sample_shortlist(log_probs, torch.from_numpy(selected[indexes, None]))
        row_users = rows.numpy()
        if kind == "level":
            row_users = users[indexes, None]
            offsets[:, -1] = MASKED_LOGIT  # the last row is only the mean of the levels
        steps = samples[indexes] // (SAMPLE_COUNT * self._env_count)
        states = steps * self._env_count + samples[indexes] % self._env_count
        return {
            f"{kind}/table": tables[indexes[:, None], rows.numpy()],
            f"{kind}/offsets": offsets.numpy(),
            f"{kind}/users": states[:, None] * (self._scenario.n_users + 1) + row_users,
            f"{kind}/log_prob": log_probs.gather(1, rows[:, :1])[:, 0].numpy(),
            f"{kind}/sample": samples[indexes],
        }


class RolloutDataset(IterableDataset):
    """An endless stream of packed rollouts.

    Attributes:
        network: The latest weights, which the workers read from shared memory.
    """

    def __init__(self, network: Network, names: FeatureNames, seed: int) -> None:
        self.network = copy.deepcopy(network).share_memory()
        self._names = names
        self._seed = seed

    def __iter__(self) -> Iterator[tuple[Tensor, dict[str, Any]]]:
        worker: Any = torch.utils.data.get_worker_info()
        rng = np.random.default_rng([get_first_training_seed(self._seed), worker.id])
        state = self.network.state_dict(prefix="network.")
        weights: Weights = {key: tensor.numpy() for key, tensor in state.items()}
        weights = attach_feature_names(weights, self._names)
        groups = deque[EpisodeGroup]()
        while True:
            if len(groups) < ACTIVE_SCENARIO_COUNT / worker.num_workers:
                scenario = sample_scenario(rng)
                if rng.random() < TIGHT_SCENARIO_FRACTION:
                    scenario = tighten_scenario(scenario, rng)
                groups.appendleft(EpisodeGroup(scenario, self._names, rng))
            group = groups.popleft()
            yield pack_arrays(group.collect_rollout(CompiledNetwork(weights)))
            if group.remaining_frames >= STEP_COUNT:
                groups.append(group)


def pack_arrays(arrays: Rollout) -> tuple[Tensor, dict[str, Any]]:
    """Return one buffer and its layout, since each tensor costs a transfer between processes."""
    layout = {}
    parts = []
    offset = 0
    for key, array in arrays.items():
        layout[key] = offset, array.nbytes, array.dtype.name, array.shape
        parts += [array.ravel().view(np.uint8), np.zeros(-array.nbytes % 16, np.uint8)]
        offset += array.nbytes + len(parts[-1])
    return torch.from_numpy(np.concatenate(parts)), layout


def unpack_arrays(buffer: Tensor, layout: dict[str, Any]) -> Rollout:
    """Invert `pack_arrays`, with tensors."""
    tensors = {}
    for key, (offset, size, dtype, shape) in layout.items():
        tensors[key] = buffer[offset : offset + size].view(getattr(torch, dtype)).view(shape)
    return tensors
