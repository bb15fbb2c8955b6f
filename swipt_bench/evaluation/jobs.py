"""Running episodes on a Dask cluster, on local workers, or in the calling process.

Both kinds of worker are threads behind a `concurrent.futures.Executor`. Each thread runs its
episode in a subprocess that lasts for one benchmark, so a crash cannot end a Dask worker, and no
module stays imported from an earlier benchmark.
"""

import contextlib
import pickle
import queue
import sys
import uuid
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import cloudpickle

from swipt_bench.evaluation.episode import EpisodeSpec, evaluate_episode, get_episode_length
from swipt_bench.evaluation.planning import get_installation_digest
from swipt_bench.evaluation.policy_specs import NamedFactory
from swipt_bench.evaluation.subprocesses import ProcessGroup, WorkerCrashed
from swipt_bench.results.metrics import Episode
from swipt_env.experiment.executor import serialize_by_value
from swipt_env.utils.errors import SwiptError, format_exception, make_missing_extra_error

_CLUSTER_TIMEOUT_SECONDS = 60.0
_LONG_RUN_SECONDS = 120.0
_TRIAL_FRAMES = 3
_MIN_FRAMES_FOR_TRIAL = 1000  # for the user's code, which may be slow to construct

JobResult = tuple[EpisodeSpec, Episode | str]  # a string is the error of a failed episode
_process_groups: dict[str, ProcessGroup] = {}  # of the executor's threads, by group id


class JobRunner(contextlib.ExitStack):
    """Runs `specs` on the cluster, else on local workers, else in the calling process.

    Args:
        worker_count: Local processes. With 1 and no cluster, only a `NamedFactory` uses one.
        scheduler: The address of a Dask scheduler, or None.

    Attributes:
        notes: Why the workers rejected an episode, by scenario name and policy name.
    """

    def __init__(self, specs: list[EpisodeSpec], worker_count: int, scheduler: str | None) -> None:
        super().__init__()
        self.notes: dict[tuple[str, str], str] = {}
        self._specs = specs
        self._specs_by_pair = {spec.name_pair: spec for spec in specs}
        self._scheduler = scheduler
        self._worker_count = 1 if scheduler else worker_count
        self._client: Any = None
        self._had_workers = False
        self._group_id = uuid.uuid4().hex
        _process_groups[self._group_id] = ProcessGroup(terminal=self._worker_count == 1)
        self.callback(_close_process_group, self._group_id)
        self._local_executor = ThreadPoolExecutor(self._worker_count)
        self.callback(self._local_executor.shutdown, wait=False, cancel_futures=True)
        # Serialize now, because an episode in this process may modify the user's objects.
        self._payloads: dict[tuple[str, str], bytes] = {}
        for pair, spec in self._specs_by_pair.items():
            if scheduler or worker_count > 1 or isinstance(spec.policy.factory, NamedFactory):
                serialize = serialize_by_value if spec.has_user_code else cloudpickle.dumps
                if payload := serialize((spec, get_installation_digest(spec.env_source))):
                    self._payloads[pair] = payload
                else:
                    self._add_note(spec, "it cannot be pickled")

    def run(self) -> Iterator[JobResult]:
        """Yield each spec with its result, in order of completion."""
        specs = self._specs
        if self._scheduler and specs:
            specs = yield from self._run_on_executor(self._connect(self._scheduler), specs, None)
        yield from self._run_locally(specs, None)

    def estimate_duration(self) -> str | None:
        """Run a few frames, which compiles the kernels. Returns a message if the run is long."""
        frame_counts = Counter[tuple[str, str]]()
        for spec in self._specs:
            frame_counts[spec.name_pair] += get_episode_length(spec.env_source)
        trials = [
            spec
            for pair, spec in self._specs_by_pair.items()
            if frame_counts[pair] >= _MIN_FRAMES_FOR_TRIAL or not spec.has_user_code
        ]
        # A trained policy takes the longest to compile, so the first scenario starts with those.
        trials.sort(
            key=lambda spec: (
                spec.scenario_name != self._specs[0].scenario_name,
                spec.policy.stored is None,
            )
        )
        frame_ms = {
            spec.name_pair: result.row["decision_ms"] + result.row["step_ms"]
            for spec, result in self._run_locally(trials, _TRIAL_FRAMES)
            if isinstance(result, Episode)
        }
        seconds = {pair: frame_counts[pair] * frame_ms[pair] / 1e3 for pair in frame_ms}
        total = sum(seconds.values()) / min(self._worker_count, len(self._specs) or 1)
        if total < _LONG_RUN_SECONDS:
            return None
        slowest = max(seconds, key=seconds.__getitem__)
        duration = f"{total / 60:.0f} minutes" if total < 7200 else f"{total / 3600:,.0f} hours"
        return (
            f"This will take about {duration}{' of one core' if self._scheduler else ''}. "
            f"The longest part is {slowest[1]} on {slowest[0]}: {frame_counts[slowest]:,} frames "
            f"of {frame_ms[slowest]:,.1f} ms."
        )

    def _run_locally(
        self, specs: list[EpisodeSpec], frame_limit: int | None
    ) -> Iterator[JobResult]:
        rejected = yield from self._run_on_executor(self._local_executor, specs, frame_limit)
        for spec in rejected:
            yield spec, _try_episode(spec, frame_limit)

    def _run_on_executor(
        self, executor: Executor, specs: list[EpisodeSpec], frame_limit: int | None
    ) -> Generator[JobResult, None, list[EpisodeSpec]]:
        """Yield the results, and return the specs that the workers could not accept."""
        rejected = []
        pending = {}
        completed: queue.SimpleQueue = queue.SimpleQueue()
        for spec in specs:
            if payload := self._payloads.get(spec.name_pair):
                future = executor.submit(_run_job, self._group_id, payload, spec.seed, frame_limit)
                future.add_done_callback(completed.put)
                pending[future] = spec
            else:
                rejected.append(spec)
        while pending:
            try:
                future = completed.get(timeout=_CLUSTER_TIMEOUT_SECONDS)
            except queue.Empty:
                if executor is self._local_executor or not self._has_lost_workers():
                    continue
                for spec in pending.values():
                    self._add_note(spec, "the cluster lost all its workers")
                return [*rejected, *pending.values()]
            spec = pending.pop(future)
            try:
                result = future.result()
            except Exception as error:
                self._add_note(spec, format_exception(error).rstrip("."))
                rejected.append(spec)
            else:
                self._had_workers = True
                yield spec, result
        return rejected

    def _connect(self, address: str) -> Executor:
        """Connect to the Dask scheduler at `address`, and return the cluster's executor."""
        try:
            import distributed
        except ImportError as error:
            raise make_missing_extra_error("--scheduler", "cluster", error) from None
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SwiptError(f"scheduler: cannot reach Dask at {address!r} ({error}).") from None
        self._client = self.enter_context(client)
        self._had_workers = bool(client.nthreads())
        if not self._had_workers:
            print(f"Waiting for workers to join {address}.", file=sys.stderr)
        # If the caller is a Dask task, release its thread, which the jobs may need.
        with contextlib.suppress(AttributeError, KeyError, ValueError):
            distributed.secede()
            self.callback(distributed.rejoin)

        @self.callback
        def close_remote_processes() -> None:
            with contextlib.suppress(Exception):  # the scheduler may be unreachable by now
                client.run(_close_process_group, self._group_id)

        return client.get_executor(pure=False)

    def _has_lost_workers(self) -> bool:
        is_connected = self._client.status == "running"
        return self._had_workers and not (is_connected and self._client.nthreads())

    def _add_note(self, spec: EpisodeSpec, reason: str) -> None:
        self.notes[spec.name_pair] = f"run locally and not by the workers ({reason})."


def _run_job(group_id: str, payload: bytes, seed: int, frame_limit: int | None) -> Episode | str:
    """Run in an executor's thread. Retries one crash, which may be an out-of-memory kill."""
    group = _process_groups.setdefault(group_id, ProcessGroup())
    if payload not in group.crashed_inputs:
        for _ in range(2):
            with contextlib.suppress(WorkerCrashed):
                return group.call(_run_payload, payload, seed, frame_limit)
        group.crashed_inputs.add(payload)
    return "Its worker process crashed."


def _close_process_group(group_id: str) -> None:
    """Close the group but keep it registered, so that a late job starts no process."""
    _process_groups.setdefault(group_id, ProcessGroup()).close()


def _run_payload(payload: bytes, seed: int, frame_limit: int | None) -> Episode | str:
    """Run in a worker process. Raises if its code or data differ from the caller's."""
    spec, expected_digest = pickle.loads(payload)
    if get_installation_digest(spec.env_source) != expected_digest:
        raise SwiptError("a worker has another version of swipt-env, or of the channel file")
    if isinstance(spec.policy.factory, NamedFactory):
        spec.policy.factory.validate_modules()
    try:
        return _try_episode(replace(spec, seed=seed), frame_limit)
    except KeyboardInterrupt as error:  # raised by the policy, since workers ignore Ctrl-C
        return format_exception(error)


def _try_episode(spec: EpisodeSpec, frame_limit: int | None) -> Episode | str:
    """Return the episode, or the message of any exception other than `KeyboardInterrupt`."""
    try:
        return evaluate_episode(spec, frame_limit)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return format_exception(error)
