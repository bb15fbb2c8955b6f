"""PPO for the neural scheduler, on one scenario or on several in rotation."""

import itertools
from typing import Any

import numpy as np
from torch.utils.data import default_convert

from agents.loading import load
from agents.neural.imitation import ImitationTrainer
from agents.neural.lookahead_training import OutcomeValueTrainer
from agents.neural.ppo import DEFAULT_ENV_COUNT, PpoConfig, falling_rate, make_ppo
from agents.neural.reward_shaping import supports_scheduled_price
from agents.seeds import get_first_training_seed
from agents.storage import Weights
from agents.training.run import TrainingRun
from agents.training.scenario_sampler import enlarge_scenario, shorten_scenario
from swipt_env.scenarios.schema import get_scenario

_MIXED_LEARNING_RATE_FACTOR = 0.4  # on several scenarios, whose gradients conflict
_IMITATION_RATE_FACTOR = 0.5  # since imitation replays each frame several times
# With randomized scenarios:
_MEAN_ROLLOUTS_PER_SCENARIO = 30  # before it is replaced
_EXTRA_ROLLOUTS = 2  # in each round for a scenario with target_levels, which is harder to learn
_LARGE_ARRAY_PROBABILITY = 0.15  # low, since a large array takes several times as long


class PpoLearner:
    """One network, and for each active scenario a `PPO` that trains it one rollout at a time."""

    steps_per_validation_frame = 10
    num_timesteps = 0
    policy: Any = None  # the first model's, whose weights and optimiser all the others use

    def __init__(self, run: TrainingRun) -> None:
        self._run = run
        self._config = config = run.config
        self._sampler = run.sampler
        self._ppo_config = PpoConfig(**config.options)
        # A run of checkpoint version 3 resumes with no energy schedule and no look-ahead.
        self._has_energy_schedule = "pace" in run.feature_names["users"]
        first_seed = get_first_training_seed(config.seed)
        start_count = len(config.commands)  # so that a resumed run gets new episodes
        self._rng = np.random.default_rng([first_seed, start_count])
        seed_stride = max(self._ppo_config.n_envs, DEFAULT_ENV_COUNT)
        self._seeds = itertools.count(first_seed + 2**32 * start_count, seed_stride)
        self._rollout_order = self._draw_rollout_order()
        self._model_indexes = itertools.cycle(self._rollout_order)
        self._models = [self._make_model(index) for index in range(self._sampler.active_count)]
        self._imitation = ImitationTrainer(self._rng)
        self._rewards: list[float] = []  # each rollout's mean, since the curve's last point
        self._teachers: dict[int, Any] = {}  # by model index
        self._value_trainer = None
        if run.network is None and self._has_energy_schedule:
            self._value_trainer = OutcomeValueTrainer(
                len(run.feature_names["users"]), self._rng.spawn(1)[0]
            )
        if run.start_weights is not None:
            self._load_weights(run.start_weights)

    def get_weights(self) -> Weights:
        value_weights = self._value_trainer.get_weights() if self._value_trainer else {}
        return self.policy.get_weights() | value_weights

    def update(self) -> None:
        index = next(self._model_indexes)
        model = self._models[index]
        frame_count = model.n_envs * model.n_steps
        logger = self._run.logger
        if self.num_timesteps < self._config.imitate:
            if index not in self._teachers:
                self._teachers[index] = load("learned", get_scenario(model.env))
            self._imitation.collect_demonstrations(model, self._teachers[index])
            remaining = 1 - self.num_timesteps / self._config.imitate
            rate = falling_rate(remaining, _IMITATION_RATE_FACTOR * self._ppo_config.learning_rate)
            loss = self._imitation.update(self.policy.optimizer, rate, model.max_grad_norm)
            logger.record("imitation/loss", loss)
            logger.dump(self.num_timesteps)
        else:
            model.num_timesteps = self.num_timesteps
            model.set_logger(logger)
            model.env.unshaped_reward_sum = 0.0
            model.learn(1, self._value_trainer, reset_num_timesteps=False)
            if self._value_trainer:
                self._value_trainer.update(falling_rate(self._remaining_fraction))
            self._rewards.append(model.env.unshaped_reward_sum / frame_count)
            # The scenarios' rewards differ, so a point averages whole rounds.
            if len(self._rewards) % len(self._rollout_order) == 0:
                self._run.record_rewards(model.num_timesteps, self._rewards)
        self.num_timesteps += frame_count
        if self._sampler.randomize and self._rng.random() < 1 / _MEAN_ROLLOUTS_PER_SCENARIO:
            model.env.close()
            self._teachers.pop(index, None)
            self._models[index] = self._make_model(index)
            self._models[index].env.statistics["price"] = model.env.statistics["price"]

    def get_parameters(self) -> dict[str, Any]:
        # A resumed run draws new randomized scenarios, to which these statistics do not apply.
        models = [] if self._sampler.randomize else self._models
        parameters = {
            "weights": self.policy.get_weights(),
            "optimizer": self.policy.optimizer.state_dict(),
            "signals": {str(index): model.env.statistics for index, model in enumerate(models)},
        }
        if self._value_trainer:
            parameters["worth"] = self._value_trainer.get_weights()
            parameters["worth_optimizer"] = self._value_trainer.optimizer.state_dict()
        return parameters

    def set_parameters(self, parameters: Any, /) -> None:
        self._load_weights(parameters["weights"] | parameters.get("worth", {}))
        self.policy.optimizer.load_state_dict(default_convert(parameters["optimizer"]))
        if self._value_trainer:
            state = default_convert(parameters["worth_optimizer"])
            self._value_trainer.optimizer.load_state_dict(state)
        for model, statistics in zip(self._models, parameters["signals"].values(), strict=False):
            model.env.statistics = {key: array.copy() for key, array in statistics.items()}

    def close(self) -> None:
        """Close the environments."""
        for model in self._models:
            model.env.close()

    def _load_weights(self, weights: Weights) -> None:
        self.policy.load_weights(weights)
        if self._value_trainer:
            self._value_trainer.load_weights(weights)

    @property
    def _remaining_fraction(self) -> float:
        return 1 - self.num_timesteps / self._config.budget

    def _draw_rollout_order(self) -> list[int]:
        """Return the model index of each rollout in one round."""
        order = list(range(self._sampler.active_count))
        if self._sampler.randomize:
            bases = self._sampler.base_sources
            order += _EXTRA_ROLLOUTS * [
                index for index in order if get_scenario(bases[index % len(bases)]).target_levels
            ]
            self._rng.shuffle(order)
        return order

    def _make_model(self, index: int) -> Any:
        source = self._sampler.sample_low_cost(index, self._rng)
        if self._sampler.randomize:
            if self._rng.random() < _LARGE_ARRAY_PROBABILITY:
                source = enlarge_scenario(get_scenario(source), self._rng)
            source = shorten_scenario(get_scenario(source), self._rng)
        ppo_config = self._ppo_config
        initial_rate = ppo_config.learning_rate
        if self._sampler.is_mixed:
            initial_rate *= _MIXED_LEARNING_RATE_FACTOR
        model: Any = make_ppo(
            source,
            **ppo_config.model_dump(exclude={"learning_rate", "batch_size"}),
            batch_size=min(ppo_config.batch_size, ppo_config.n_envs * ppo_config.n_steps),
            learning_rate=lambda _: falling_rate(self._remaining_fraction, initial_rate),
            network=self._run.network,
            device=self._run.device,
            policy_kwargs={
                "names": self._run.feature_names,
                "shares_with": self.policy,
                "network_kwargs": self._config.network_options,
            },
            seed=int(self._rng.integers(2**31)),
        )
        model.env.uses_scheduled_price = self._has_energy_schedule and supports_scheduled_price(
            source
        )
        model.env.seed(next(self._seeds))
        self.policy = self.policy or model.policy
        return model
