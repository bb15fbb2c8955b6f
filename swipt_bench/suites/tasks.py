"""The tasks and seeds of each suite."""

import hashlib
import json
from typing import Any, NamedTuple

from swipt_env import make_task
from swipt_env.experiment.env_factory import EnvSource, load_env_source
from swipt_env.scenarios.schema import get_scenario
from swipt_env.suites.suite_1 import SUITE
from swipt_env.suites.suite_2 import TASKS
from swipt_env.utils.errors import validate_name

_SUITE_NAMES = ("suite-1", "suite-2")
_SEEDS = (200, 201, 202, 203, 204)


class SuiteConfig(NamedTuple):
    """A suite in its full or its quick form. Each form has separate reference scores."""

    suite: str
    quick: bool

    @property
    def name(self) -> str:
        """The name in reports and of the reference file, such as "suite-1-quick"."""
        return f"{self.suite}-quick" if self.quick else self.suite

    @property
    def seeds(self) -> tuple[int, ...]:
        """The evaluation seeds."""
        return _SEEDS[:2] if self.quick else _SEEDS

    @property
    def length_divisor(self) -> int:
        """The divisor of each task's `n_frames`."""
        return 5 if self.quick else 1

    def load_tasks(self, split: str | None = None) -> dict[str, EnvSource]:
        """Load the tasks of `split`, or all tasks, by full name.

        Raises:
            SwiptError: If the suite or the split is unknown.
        """
        validate_name("suite", self.suite, _SUITE_NAMES)
        splits = {task: get_split(task) for task in (*SUITE, *TASKS) if task.startswith(self.suite)}
        if split is not None:
            validate_name(f"split of {self.suite}:", split, dict.fromkeys(splits.values()))
        return {task: self._load_task(task) for task in splits if split in (None, splits[task])}

    def compute_digest(self, task: str) -> str:
        """Hash the definition of `task`, the seeds and the episode length."""
        if task in SUITE:
            definition: Any = SUITE[task].fields
        else:
            spec: Any = make_task(task).spec
            wrappers = [(wrapper.name, wrapper.kwargs) for wrapper in spec.additional_wrappers]
            definition = spec.kwargs, wrappers
        text = json.dumps([definition, self.seeds, self.length_divisor], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def _load_task(self, task: str) -> EnvSource:
        frame_count = get_scenario(load_env_source(task)).n_frames or 0
        return load_env_source(task, n_frames=frame_count // self.length_divisor)


def get_short_name(task: str) -> str:
    """Return the name of `task` without the suite's prefix."""
    return task.partition("/")[2]


def get_split(task: str) -> str:
    """Return the split of `task`. Every task of suite-2 is a training task."""
    return SUITE[task].split if task in SUITE else "train"
