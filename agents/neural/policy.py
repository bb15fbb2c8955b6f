"""`GroupingPolicy`: the network as a Stable-Baselines3 policy for the base action space."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from agents.neural.decoding import (
    MASKED_LOGIT,
    FeatureNames,
    SubAction,
    decode_actions,
    filter_extra_names,
    get_action_entries,
    get_parameter_users,
    get_table_shapes,
    make_user_table,
    select_greedy,
)
from agents.neural.features import DEFAULT_FEATURE_NAMES, list_extra_features
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.inference import CompiledNetwork, adapt_weights, attach_feature_names
from agents.neural.matching import ScenarioBatch, Tables, validate_scenario
from agents.neural.matching import TableBuffer as TableBuffer  # models of 0.3.0 pickle this path
from agents.neural.network import (
    USER_KINDS,
    Network,
    export_weights,
    gather_embeddings,
    load_module_weights,
    make_torch_scorer,
)
from agents.neural.shortlist import sample_shortlist
from agents.storage import Weights
from swipt_env import Observation, Scenario, SwiptError
from swipt_env.utils.errors import warn_ignored_arguments


class Decision(NamedTuple):
    """A batch of actions, the distributions of their sub-actions, and the network's inputs."""

    actions: Tensor
    logits: dict[str, np.ndarray]  # (n, sub-actions, rows) by kind; `MASKED_LOGIT` if invalid
    tables: Tables  # "users"; and for each kind, "KIND" and "KIND_offsets", which mask its logits


class GroupingPolicy(ActorCriticPolicy):
    """Decodes the sub-actions of a frame autoregressively, in one step. `make_ppo` configures it.

    These `policy_kwargs` are in addition to Stable-Baselines3's.

    Args:
        scenario: The environment's `Scenario`. It is required.
        network: A class like `agents.Network`.
        network_kwargs: Its keywords, such as `{"width": 64}`.
        shares_with: A policy for another scenario, whose weights and optimiser this one uses too.
        names: The features of each table. The default is those of release 0.3.0.
    """

    moments: Tensor  # (3, extra features) their running count, mean and variance

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        lr_schedule: Schedule,
        scenario: Scenario | None = None,
        network: Callable[..., Any] = Network,
        network_kwargs: dict[str, Any] | None = None,
        use_sde: bool = False,
        optimizer_class: Any = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        shares_with: GroupingPolicy | None = None,
        names: FeatureNames | None = None,
    ) -> None:
        if scenario is None:
            raise SwiptError("GroupingPolicy needs policy_kwargs={'scenario': ...}. Use make_ppo.")
        if use_sde:  # a stored model may have it, so only make_ppo can reject it
            warn_ignored_arguments("GroupingPolicy", ["use_sde"], "Its actions are discrete.")
        self.scenario = scenario
        self.constants = ScaledConstants(scenario)
        base_space = self.constants.action_spec.make_space()
        if action_space != base_space or not isinstance(observation_space, spaces.Dict):
            raise SwiptError(
                f"GroupingPolicy needs the action space {base_space} and a Dict observation space, "
                f"got {action_space} and {type(observation_space).__name__}."
            )
        if not names:
            names = {table: list(columns) for table, columns in DEFAULT_FEATURE_NAMES.items()}
            names["users"] += list_extra_features(observation_space, scenario)
        self.names = names
        self.entries = get_action_entries(self.constants.action_spec, names)
        self._network_arguments = {"network": network, "network_kwargs": network_kwargs}
        # ActorCriticPolicy's layers are not used, so only its base class is initialised.
        BasePolicy.__init__(
            self,
            observation_space,
            action_space,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        if shares_with is None:
            sizes = {table: len(columns) for table, columns in names.items()}
            self.network: Any = network(sizes, **network_kwargs or {})
            moments = torch.zeros(3, len(filter_extra_names(names)), dtype=torch.float64)
            self._create_optimizer(lr_schedule(1))
        else:
            self.network = shares_with.network
            self.optimizer = shares_with.optimizer
            moments = shares_with.moments
        self.register_buffer("moments", moments)

    def _create_optimizer(self, learning_rate: float) -> None:
        options: Any = self.optimizer_kwargs
        if not options and self.optimizer_class is torch.optim.Adam:
            # One fused step for all small layers is faster, but takes no complex parameters.
            options = {"eps": 1e-6, "fused": all(map(torch.is_floating_point, self.parameters()))}
        self.optimizer = self.optimizer_class(self.parameters(), lr=learning_rate, **options)  # type: ignore[call-arg]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        keys = "observation_space", "action_space", "optimizer_class", "optimizer_kwargs"
        arguments = {key: getattr(self, key) for key in (*keys, "scenario", "names")}
        return arguments | self._network_arguments | {"lr_schedule": self._dummy_schedule}

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return the actions, values and log-probabilities for one step of a rollout."""
        select_rows = _select_greedy_rows if deterministic else _sample_rows
        actions, logits, tables = self.decide(obs, select_rows, update_moments=True)
        log_prob: Any = torch.zeros(len(actions))
        for kind, entries in self.entries.items():
            log_probs = torch.from_numpy(logits[kind]).log_softmax(-1)
            selected = actions[:, entries, None]
            log_prob += log_probs.gather(-1, selected).sum((1, 2))
            # A custom network's logit may depend on the other rows, so it scores them all.
            if kind in USER_KINDS and type(self.network) is Network:
                rows, tables[kind + "_offsets"] = sample_shortlist(log_probs, selected)
                table = torch.from_numpy(tables[kind]).flatten(0, 1)
                tables[kind] = _gather_rows(table, rows.flatten(0, 1)).view(*rows.shape, -1)
                tables[kind + "_rows"] = rows
        log_prob.tables = ScenarioBatch(tables, self.scenario)  # for TableBuffer
        return actions, self.network.value(self._to_tensor(tables["users"])), log_prob

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the values (n, 1), log-probabilities (n,) and entropies (n,) of `actions`.

        Args:
            obs: A batch of n observations, or of a `TableBuffer`'s tables.
            actions: (n, entries).
        """
        actions = actions.long()
        if "channel" in obs:
            rows = actions.cpu().numpy()
            tables = self.decide(obs, lambda sub_action, _: rows[:, sub_action.entry]).tables
            obs = {name: self._to_tensor(table) for name, table in tables.items()}
        log_prob = entropy = torch.zeros(len(actions), device=self.device)
        for kind, log_probs in self.compute_log_probs(obs, actions).items():
            selected = actions[:, self.entries[kind], None]
            if kind + "_rows" in obs:
                selected = torch.zeros_like(selected)
            log_prob = log_prob + log_probs.gather(-1, selected).sum((1, 2))
            entropy = entropy - (log_probs.exp() * (log_probs - obs[kind + "_offsets"])).sum((1, 2))
        return self.network.value(obs["users"]), log_prob, entropy

    def compute_log_probs(self, tables: Tables, actions: Tensor) -> dict[str, Tensor]:
        """Return (n, sub-actions, rows) for each kind, from the `tables` that led to `actions`.

        In a shortlist, a row has the probability of all the rows that it stands for.
        """
        spec = self.constants.action_spec
        embeddings = self.network.encode(tables["users"])
        log_probs = {}
        for kind in self.entries:
            users = None
            if kind in spec.parameters:
                users = get_parameter_users(
                    spec.parameters[kind], actions.cpu().numpy(), spec.empty_slot
                )
            codes = gather_embeddings(embeddings, users)
            if kind + "_rows" in tables:
                codes = _gather_rows(embeddings, tables[kind + "_rows"].long())
            logits = self.network.score(kind, codes, tables[kind])
            log_probs[kind] = (logits + tables[kind + "_offsets"]).log_softmax(-1)
        return log_probs

    def get_weights(self) -> Weights:
        """Return a copy of the tensors and the feature names, as a policy directory stores them."""
        return attach_feature_names(export_weights(self), self.names)

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Load as torch does. For a model of release 0.3.0, first adopt that release's features."""
        if _get_shapes(state_dict) != _get_shapes(self.state_dict()):
            arguments: Any = self._get_constructor_parameters() | {"names": None}
            old_policy = type(self)(**arguments)
            if _get_shapes(state_dict) == _get_shapes(old_policy.state_dict()):
                self.names.clear()  # in place, since the model saves this same dictionary
                self.names.update(old_policy.names)
                self.entries = old_policy.entries
                self.network = old_policy.network.to(self.device)
                self._create_optimizer(self.optimizer.param_groups[0]["lr"])
        return super().load_state_dict(state_dict, *args, **kwargs)

    def load_weights(self, weights: Weights) -> None:
        """Start from a stored policy's `weights`. A layer that they lack keeps its initial values.

        Raises:
            SwiptError: If the network's options, code or extra features make a tensor not fit.
        """
        current = export_weights(self)
        name = f"{type(self.network).__name__}, with its options and the observation's extra keys"
        load_module_weights(self, current | adapt_weights(weights, self.names, current), name)

    def predict_values(self, obs: Any) -> Tensor:
        return self.network.value(self._to_tensor(self._preprocess_batch(obs)[1]))

    def obs_to_tensor(self, observation: Any) -> tuple[Any, bool]:
        if isinstance(observation, ScenarioBatch):
            validate_scenario(self.scenario, observation.scenario)
        return super().obs_to_tensor(observation)

    def get_distribution(self, obs: Any) -> NoReturn:
        raise SwiptError(
            "GroupingPolicy has no single distribution, since each sub-action's depends on the "
            "earlier ones. evaluate_actions gives an action's log-probability, and the entropy."
        )

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        select_rows = _select_greedy_rows if deterministic else _sample_rows
        return self.decide(observation, select_rows).actions

    def decide(
        self,
        obs: Any,
        select_rows: Callable[[SubAction, Tensor], np.ndarray],
        update_moments: bool = False,
    ) -> Decision:
        """Decode a batch of actions.

        Args:
            obs: n observations.
            select_rows: Returns (n,) row indexes for a sub-action and its masked logits.
            update_moments: Whether to add `obs` to the statistics of the extra features.
        """
        frame, user_table = self._preprocess_batch(obs, update_moments)
        if type(self.network) is Network and self.moments.is_cpu:
            frame.omits_invalid_rows[:] = True
            compute_logits = CompiledNetwork(self.get_weights()).make_scorer(user_table)
        else:
            compute_logits = make_torch_scorer(self.network, user_table, self.device)
        tables = {"users": user_table}
        logits = {}
        for kind, shape in get_table_shapes(frame.action_spec, self.names).items():
            tables[kind] = np.zeros((len(user_table), *shape), np.float32)
            logits[kind] = np.full(tables[kind].shape[:-1], MASKED_LOGIT, np.float32)
            # A sub-action that decoding skips has one valid row, and so a probability of 1.
            parameter = frame.action_spec.parameters.get(kind)
            logits[kind][:, :, parameter.defaults[-1] if parameter else -1] = 0

        def score_and_select(sub_action: SubAction) -> np.ndarray:
            kind = sub_action.kind
            index = sub_action.entry - self.entries[kind].start
            tables[kind][:, index] = sub_action.table
            logits[kind][:, index] = values = compute_logits(sub_action)
            return select_rows(sub_action, torch.from_numpy(values))

        actions = decode_actions(frame, self.names, score_and_select)
        for kind, values in logits.items():
            tables[kind + "_offsets"] = values * (values == MASKED_LOGIT)
        return Decision(torch.from_numpy(actions), logits, tables)

    def _preprocess_batch(
        self, obs: Any, update_moments: bool = False
    ) -> tuple[ScaledFrame, np.ndarray]:
        """Return the observations in normalised units, and their user table."""
        if torch.jit.is_tracing():
            raise SwiptError(
                "GroupingPolicy cannot be traced or exported: its features are computed by numba, "
                "so a trace would repeat one action. agents.load runs a trained directory without "
                "torch."
            )
        obs = {key: torch.as_tensor(value).cpu().numpy() for key, value in obs.items()}
        frame = ScaledFrame(self.constants, Observation.decode(obs, self.scenario))
        moments = self.moments.cpu()
        user_table = make_user_table(frame, obs, self.names, moments.numpy(), update_moments)
        self.moments.copy_(moments)  # has no effect on the CPU, where the two are one tensor
        return frame, user_table

    def _to_tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.moments.device)


def _gather_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Return (n, ..., columns) the `rows` (n, ...) of `table` (n, R, columns)."""
    batch_size, row_count, column_count = table.shape
    starts = row_count * torch.arange(batch_size, device=rows.device)
    indexes = (rows.flatten(1) + starts[:, None]).view(-1, 1).expand(-1, column_count)
    # Only on the first axis do `gather` and its backward pass copy whole rows at a time.
    return table.flatten(0, 1).gather(0, indexes).view(*rows.shape, -1)


def _get_shapes(state_dict: Any) -> dict[str, Any]:
    return {key: tensor.shape for key, tensor in state_dict.items()}


def _select_greedy_rows(sub_action: SubAction, logits: Tensor) -> np.ndarray:
    return select_greedy(logits.numpy())


def _sample_rows(sub_action: SubAction, logits: Tensor) -> np.ndarray:
    """Sample by the Gumbel-max trick."""
    return (logits - torch.rand_like(logits).log_().neg_().log_()).numpy().argmax(1)
