"""`DiscreteRanking` and `ContinuousRanking`: flat, small spaces for standard RL algorithms."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from agents.neural.decoding import validate_batch_size
from agents.neural.features import compute_extra_features, get_extra_feature_names
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.tables import FEATURE_BOUND, squash_feature
from agents.ranking import kernels
from agents.ranking.kernels import DATA, HARVEST, LEVEL, POWER, SPLIT
from agents.ranking.shaping import RewardShaper
from swipt_env import Observation, SwiptError
from swipt_env.envs.env import RESET_NEEDED_MESSAGE, Info, Obs
from swipt_env.scenarios.schema import get_scenario
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.limits import check_count
from swipt_env.utils.types import Float32Array
from swipt_env.wrappers.base import StepResult, SubActionWrapper

# Each rule's weights on the criteria of kernels.py. Users' saved models depend on them.
_RULES = (1, 1, 0.25, 0), (1, 0.4, 0.1, 0), (1, 2.5, 0.25, 0), (1, 0, 0.25, 0), (1, 1, 1, 0)
_GROUP_PRIORITY_WEIGHT = 0.1  # in the rules that propose groups
_MAX_GROUP_SIZE = 4  # so that the proposals cost little in a large array
_MAX_EXTRA_COLUMNS = 256  # the observation's size is quadratic in them


class _RankingWrapper(WritableArraysMixin, SubActionWrapper, RecordConstructorArgs):
    """The observation and the reward, which both forms share."""

    reward_scale = 0.1
    _step_index: int | None = None  # of the next sub-action, or None if a reset is needed

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        scenario = get_scenario(env)
        validate_batch_size(scenario, 1, "n_users, n_rx and n_tx")
        self._constants = ScaledConstants(scenario)
        spec = self._constants.action_spec
        if env.action_space != spec.make_space():
            raise SwiptError(
                f"{self.class_name()} needs the action of SwiptGrouping-v0, got {env.action_space}."
            )
        if scenario.precoder in ("rzf", "mrt"):  # these ignore the targets, and steer no power
            self._constants.record["parameter_values"][0, LEVEL] = 0

        self._extra_names = get_extra_feature_names(env)
        self._extra_moments = np.zeros((3, len(self._extra_names)))
        self._user_columns = []
        for column, name in enumerate(self._extra_names):
            space = env.observation_space[name.rpartition("/")[0]]
            box: Any = spaces.flatten_space(space)
            bound = float(np.abs([box.low, box.high]).max())
            self._extra_moments[2, column] = bound**2 if bound < 1e30 else 1
            if space.shape[:1] == (scenario.n_users,):
                self._user_columns.append(column)
        extra_count = len(self._user_columns)
        check_count(extra_count, "added numbers per user", _MAX_EXTRA_COLUMNS, "observation_space")
        rules = [[*rule, *np.zeros(extra_count)] for rule in _RULES]
        rules += [[*_RULES[0], *sign * row] for row in np.eye(extra_count) for sign in (1, -1)]

        value_counts = [len(parameter.values) for parameter in spec.parameters.values()] + [2, 2]
        data_slots = range(spec.data_slot_count)
        order = [(DATA, slot) for slot in data_slots] + [(POWER, 0)]
        order += [(SPLIT, slot) for slot in data_slots]
        order += [
            (kind, slot) for slot in range(spec.harvest_slot_count) for kind in (HARVEST, LEVEL)
        ]
        size = kernels.FRAME_FEATURE_COUNT + np.size(rules) + len(self._extra_names)
        self._ranking = kernels.Ranking(
            np.array(
                [(kind, slot, value_counts[kind]) for kind, slot in order if value_counts[kind] > 1]
            ),
            np.array([parameter.defaults for parameter in spec.parameters.values()]),
            np.array(rules),
            np.empty((max(scenario.n_users, *value_counts) + 1, len(rules[0]))),
            np.empty((extra_count, scenario.n_users)),
            np.full(len(rules) + 1, -1),
            np.empty(len(rules) + 1),
            np.empty(size, np.float32),
        )
        self.observation_space = spaces.Box(-FEATURE_BOUND, FEATURE_BOUND, (size,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Float32Array, Info]:
        self._step_index = None
        obs, info = self._reset_env(seed, options)
        state = Observation.decode(obs, self._constants.scenario)
        self._frame = ScaledFrame(self._constants, state)
        self._shaper = RewardShaper(self._frame)
        return self._begin_frame(obs), info

    def _begin_frame(self, obs: Obs) -> Float32Array:
        """Rank the first sub-action of the loaded frame, and return its observation."""
        ranking = self._ranking
        if self._extra_names:
            values = compute_extra_features(
                self._frame, obs, self._extra_names, self._extra_moments, False
            )[:, 0]
            means = values.mean(1, keepdims=True)
            ranking.observation[-len(means) :] = squash_feature(2 * means[:, 0])
            deviations = (values - means)[self._user_columns]
            norms = np.sqrt(np.square(deviations).mean(1, keepdims=True))
            ranking.extras[:] = deviations / (2 * norms + 1e-12)
        self._propose_candidates()
        self._step_index = 0
        return ranking.observation.copy()

    def _propose_candidates(self) -> None:
        """Write the observation of the loaded frame's first step."""
        kernels.propose_rows(self._frame.workspace, self._ranking, 0, 0)

    def _pop_step_index(self) -> int:
        """Return `_step_index` and clear it, so that a step which raises cannot be continued."""
        step_index = self._step_index
        if step_index is None:
            raise gym.error.ResetNeeded(RESET_NEEDED_MESSAGE)
        self._step_index = None
        return step_index

    def _complete_frame(self) -> StepResult:
        """Step the wrapped environment with the decoded action, and begin the next frame."""
        action = self._frame.workspace.action[0].copy()
        obs, reward, terminated, truncated, info = self._step_frame(action)
        self._frame.load(Observation.decode(obs, self._constants.scenario))
        is_last = terminated or truncated
        reward = self._shaper.complete_frame(float(reward), info["sum_rate"], is_last)
        observation = self._begin_frame(obs)
        if is_last:
            self._step_index = None
        return observation, self.reward_scale * reward, terminated, truncated, info


class DiscreteRanking(_RankingWrapper):
    """One sub-action per step, in `Discrete(6)`: the candidate of one of five rules, or none.

    This is the wrapper of "SwiptGroupingDiscrete-v0", for PPO, A2C and DQN. Every frame takes one
    step for each entry of the original action: the data slots, the transmit power, the
    power-splitting ratios, and then each harvesting slot with its level. The last step simulates
    the frame and returns its info. The others return an empty info or, with `numeric_info`, that
    of an idle frame.

    A rule ranks the free users, or a parameter's values, by rate + price × energy + weight ×
    priority. Rate and energy are zero-forcing estimates of the frame's objective and of the change
    in stored energy, at the group's final size. At a price of 1, the batteries are spent evenly.
    Priority is the logarithm of a data user's precoder weight plus the urgency of its packets, the
    scarcity of a harvester's energy, or a parameter's value.

    ======  =====  ======  ==============================================================
    Action  Price  Weight  Selects
    ======  =====  ======  ==============================================================
    0       1      0.25    The best candidate
    1       0.4    0.1     The best candidate that action 0 does not select
    2       2.5    0.25    The best that no earlier action selects, and so on
    3       0      0.25
    4       1      1
    last                   An empty slot, or the parameter's default value
    ======  =====  ======  ==============================================================

    No rule proposes a harvester or a level that would probably cause an outage. A rule without a
    candidate acts as the last action, so every action is valid. Each per-user number that a wrapper
    added to the observation inserts two actions before the last: rule 0, plus and minus that number
    in standard deviations over the users, halved.

    The observation is a `Box(-8, 8)` of 33 numbers, for any number of users or antennas:

    ========  ===========================================================================
    0 to 4    The sub-action's kind, one-hot: level, split, power, data, harvest
    5 to 7    Its slot, the data users so far, and the harvesters so far, as fractions
    8, 9      The episode's progress, and a soft indicator of its last frames
    10        The logarithm of the price that would keep the batteries on their schedule
    11, 12    The mean stored energy, and the mean precoder weight, both logarithmic
    13 on     For each action after 0, its difference from action 0 in: rate; estimated
              reward; priority; being empty; and each added per-user number
    last      The mean over the users of each added number
    ========  ===========================================================================

    An episode's rewards sum to `reward_scale` times the wrapped environment's return. They are
    shaped by the estimates and by the value of stored energy, so that a short horizon suffices.

    Args:
        env: One environment with the original action. Apply a `TimeLimit` before this wrapper.
            Unlike the id, the wrapper passes seeds on unchanged, so avoid those of benchmarks.

    Attributes:
        reward_scale: 0.1.
    """

    _utility = 0.0  # of the latest selection

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = spaces.Discrete(len(self._ranking.proposals))

    def step(self, action: Any) -> StepResult:
        action = self._validate_sub_action(action)
        next_index = self._pop_step_index() + 1
        ranking = self._ranking
        # An empty data slot changes the estimate, because it reduces the group's final size.
        extends_group = 1 < next_index <= self._constants.action_spec.data_slot_count
        previous_utility = self._utility if extends_group else ranking.utilities.item(-1)
        self._utility = ranking.utilities.item(action)
        kernels.propose_rows.call_unchecked(  # type: ignore[attr-defined]
            self._frame.workspace, ranking, next_index, ranking.proposals.item(action)
        )
        if next_index == len(ranking.sub_actions):
            return self._complete_frame()
        self._step_index = next_index
        reward = self.reward_scale * self._shaper.prepay(self._utility - previous_utility)
        return ranking.observation.copy(), reward, *self._make_noop_step({})[2:]


class ContinuousRanking(_RankingWrapper):
    """One frame per step, in `Box(-1, 1, (10,))`: a score for each of five groups, and a rule.

    This is the wrapper of "SwiptGroupingContinuous-v0", for SAC, TD3 and PPO. `DiscreteRanking`
    describes the criteria, the argument and the reward.

    Each frame proposes five groups of up to four data users. Each group is built greedily, from a
    first user who is in no earlier group, with a weight of 0.1 on priority and at the price that
    keeps the batteries on their schedule. The group with the highest score gets the first data
    slots, if that score is positive. Every remaining sub-action then gets the best candidate under
    the action's rule, or none. So without a positive score, the rule selects every slot.

    ======  ==============================================================================
    Entry   Meaning of the value a. The rule's entries, from 5 on, are clipped to [-1, 1]
    ======  ==============================================================================
    0 to 4  A group's score
    5       The price of energy is exp(2 a)
    6       The weight on a data user's priority is exp(2 a) / 4
    7, 8    A data user, or a harvester, must add a / 2 typical user rates to get a slot
    9 on    The weight on priority for each further kind of sub-action that the scenario
            has, in the order power, split, harvest, level
    last    The weight on each per-user number that a wrapper added to the observation
    ======  ==============================================================================

    Each added per-user number also inserts two groups and their scores, before the rule's entries.
    They are built with plus and minus that number as a further criterion.

    The observation has the layout of `DiscreteRanking`'s. From entry 13 on, it has each group's
    differences from the group with the highest estimated reward.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        rules = self._ranking.rules
        rules[:, kernels.PRIORITY] = _GROUP_PRIORITY_WEIGHT
        self._ranking.proposals[1:] = range(len(rules))
        group_size = min(self._constants.action_spec.data_slot_count, _MAX_GROUP_SIZE)
        self._groups = np.empty((len(rules), group_size), int)
        self._group_table = np.empty_like(rules)
        self._kinds = [*dict.fromkeys(self._ranking.sub_actions[:, 0])][1:]  # all but DATA
        # One score for each rule, and as many weights as there are criteria and further kinds.
        self.action_space = spaces.Box(-1, 1, (sum(rules.shape) + len(self._kinds),))

    def _propose_candidates(self) -> None:
        kernels.propose_groups(
            self._frame.workspace, self._ranking, self._groups.ravel(), self._group_table
        )

    def step(self, action: Any) -> StepResult:
        values = convert_to_array("action", action)
        shape = self.action_space.shape
        if values.dtype.kind not in "iuf" or values.shape != shape or np.isnan(values).any():
            raise SwiptError(f"action must be real numbers of shape {shape}, got {action!r}.")
        scores = values[: len(self._groups)]
        group = self._groups[scores.argmax(), : None if scores.max() > 0 else 0]
        values = values[len(scores) :].clip(-1, 1)
        first_extra = 4 + len(self._kinds)
        price, priority = np.exp(2 * values[:2])
        weights = np.array([[1, price, priority / 4, 0, *values[first_extra:]]] * 5)
        weights[DATA:, kernels.EMPTY] = values[2:4]
        weights[self._kinds, kernels.PRIORITY] = values[4:first_extra]
        self._pop_step_index()
        kernels.select_rows(self._frame.workspace, self._ranking, group, weights)
        return self._complete_frame()
