"""The candidate search's Python interface, the scheduler built on it, and its stored weights."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from agents.candidates.feature_table import (
    CANDIDATE_COLUMNS,
    CONTEXT_FEATURES,
    CORRECTIONS,
    GROUP_SUM_FEATURES,
    STORED_NAMES,
    WEIGHTED_FEATURES,
)
from agents.candidates.state import HARVESTER_FORECAST, SCALARS, USER_STATS, SearchState
from agents.candidates.state_machine import NEW_FRAME, advance_search
from agents.storage import Weights, validate_tensor_shapes
from baselines import Policy
from baselines.frame import make_search_frame
from baselines.utility_search.pricing import PRICING_STATE
from baselines.utility_search.solution import NULL_INDEX, get_grouping, make_empty_solution
from swipt_env import Grouping, Observation, SwiptError
from swipt_env.simulation.compiled_scenario import compile_scenario
from swipt_env.utils.copying import WritableArraysMixin
from swipt_env.utils.types import Float32Array, RecordArray

_MAX_GROUP_COUNT = 5  # the first group and its restarts
_NO_WEIGHTS = np.empty((0, len(WEIGHTED_FEATURES)), np.float32)
_AXES: dict[str, Iterable[str]] = {
    "context_names": CONTEXT_FEATURES,
    "feature_names": WEIGHTED_FEATURES,
}


def validate_observation_space(wrapper_name: str, env: Any, space: gym.Space) -> None:
    """Raise `SwiptError` unless `space`, of one environment of `env`, has the unwrapped keys."""
    expected = list(compile_scenario(env).observation_spec.boxes)
    if not isinstance(space, gym.spaces.Dict) or set(space.keys()) != set(expected):
        raise SwiptError(
            f"{wrapper_name} needs an observation with the keys {expected}, which another wrapper "
            "has changed. Apply CandidateFeatures(PricedReward(env)) before any other wrapper."
        )


def _make_records(count: int, names: Iterable[str], dtype: type) -> RecordArray:
    return np.zeros(count, np.dtype([(name, dtype) for name in names], align=True))


class CandidateSearch(WritableArraysMixin):
    """Runs one environment's frames as sequences of selections, and keeps the episode's prices.

    Args:
        env: An environment or a `Scenario`.

    Attributes:
        row_count: The number of candidates, including the null candidate in the last row.
        state: The `SearchState`, which has no frame before the first `begin_frame`.
    """

    def __init__(self, env: Any) -> None:
        self.compiled = compile_scenario(env)
        spec = self.compiled.action_spec
        n_users = self.compiled.scenario.n_users
        self.row_count = max(n_users, len(spec.levels)) + 1
        group_count = min(_MAX_GROUP_COUNT, 1 + n_users // 4)
        self._previous = make_empty_solution(self.compiled)
        self._corrections = _make_records(1, CORRECTIONS, float)
        self.pricing_state = np.zeros(1, PRICING_STATE)
        self.state = SearchState(
            frame=None,  # type: ignore[arg-type]
            solution=make_empty_solution(self.compiled),
            scalars=np.zeros(1, SCALARS),
            user_stats=np.zeros(n_users, USER_STATS),
            forecasts=np.zeros(2 * spec.harvest_slot_count + 2, HARVESTER_FORECAST),
            groups=np.zeros((group_count, spec.data_slot_count), np.int64),
            group_sums=_make_records(2, GROUP_SUM_FEATURES, float),
            context=_make_records(1, CONTEXT_FEATURES, np.float32),
            rows=_make_records(self.row_count, CANDIDATE_COLUMNS, np.float32),
        )

    def reset(self) -> None:
        """Clear the prices and the running means."""
        self.pricing_state.fill(0)
        self.state.user_stats.fill(0)

    def begin_frame(
        self, observation: Observation, weight_matrix: Float32Array = _NO_WEIGHTS
    ) -> bool:
        """Begin a frame, and return whether its grouping is complete.

        A (context, features) `weight_matrix` makes all the selections.
        """
        self.state = self.state._replace(frame=make_search_frame(self.compiled, observation))
        is_complete = self._advance(NEW_FRAME, float(observation.progress), weight_matrix)
        if is_complete and weight_matrix is _NO_WEIGHTS:  # allow only the null candidate
            self.rows[:] = 0
            self.rows[-1, -1] = 1
        return is_complete

    def select_row(self, index: int) -> bool:
        """Select a row, or the last allowed one if it is masked; return whether the frame ends."""
        mask = self.rows[:, -1]
        if not mask[index]:
            index = int(np.flatnonzero(mask)[-1])
        return self._advance(NULL_INDEX if index == self.row_count - 1 else index, 0.0, _NO_WEIGHTS)

    def _advance(self, selection: int, progress: float, weight_matrix: Float32Array) -> bool:
        return advance_search.call_unchecked(  # type: ignore[attr-defined]
            self.state,
            self._previous,
            self.pricing_state,
            self._corrections,
            selection,
            progress,
            weight_matrix,
        )

    @property
    def rows(self) -> Float32Array:
        """A (row_count, features) view of the next selection's rows, with the mask last."""
        return np.ndarray((self.row_count, len(CANDIDATE_COLUMNS)), np.float32, self.state.rows)

    @property
    def context(self) -> Float32Array:
        """A (context,) view of the next selection's context features."""
        return np.frombuffer(self.state.context, np.float32)


class CandidateScheduler(WritableArraysMixin, Policy):
    """Always selects the candidate with the highest score. It suits any scenario, without torch.

    Args:
        env: An environment or a `Scenario`.
        weight_matrix: The (`CONTEXT_FEATURES`, `WEIGHTED_FEATURES`) weights.
    """

    def __init__(self, env: Any, weight_matrix: np.ndarray) -> None:
        super().__init__(env)
        self.search = CandidateSearch(env)
        self._weight_matrix = np.array(weight_matrix, np.float32, order="C")

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.search.reset()

    def decide(self, state: Observation) -> Grouping:
        self.search.begin_frame(state, self._weight_matrix)
        return get_grouping(self.compiled, self.search.state.solution)


def encode_weight_matrix(weight_matrix: np.ndarray) -> Weights:
    """Return the tensors that store a (`CONTEXT_FEATURES`, `WEIGHTED_FEATURES`) matrix.

    "gates" is the matrix. Each of the others has an axis's space-separated names as UTF-8 bytes.
    """
    return {"gates": np.ascontiguousarray(weight_matrix)} | {
        key: np.array(list(" ".join(_list_stored_names(key)[0]).encode()), np.uint8)
        for key in _AXES
    }


def decode_weight_matrix(weights: Weights) -> np.ndarray:
    """Invert `encode_weight_matrix`, keeping the dtype. A feature that is not stored gets 0.

    Raises:
        SwiptError: If a name is unknown or repeated, or "gates" does not match the names.
    """
    rows, columns = (_find_indexes(weights, key) for key in _AXES)
    validate_tensor_shapes(weights, {"gates": (len(rows), len(columns))})
    weight_matrix = np.zeros(
        (len(CONTEXT_FEATURES), len(WEIGHTED_FEATURES)), weights["gates"].dtype
    )
    weight_matrix[np.ix_(rows, columns)] = weights["gates"]
    return weight_matrix


def _list_stored_names(key: str) -> tuple[list[str], list[str]]:
    """Return the stored names of an axis's current features, and those of release 0.2.0."""
    stored_names = dict(pair.split("=") for pair in STORED_NAMES[key].split())
    return [stored_names.get(name, name) for name in _AXES[key]], list(stored_names.values())


def _find_indexes(weights: Weights, key: str) -> list[int]:
    """Return the index in the feature table of each name in the tensor `key`."""
    known_names, names = _list_stored_names(key)
    if key in weights:
        names = weights[key].tobytes().decode(errors="replace").split()
    for name in names:
        if name not in known_names or names.count(name) > 1:
            raise SwiptError(
                f"the weights' {key} include {name!r}, which is repeated or is not in this version "
                "of agents/candidates/feature_table.py. Load them with the code that trained them."
            )
    return [known_names.index(name) for name in names]
