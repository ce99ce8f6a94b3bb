"""Run jobs against a real store in a seeded order, with kills and requests that are sent twice."""

import inspect
import random
import threading
import traceback
from dataclasses import dataclass, field
from functools import cached_property

from mlflow.store.model_registry.sqlalchemy_store import SqlAlchemyStore as Registry
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore as Tracking

DECISIVE = ("create_model_version", "set_registered_model_alias")
WRITES = ("create_", "set_", "log_", "update_")
# Chances at a decisive write, and at any other call. Long turns let one job overtake the other.
SWITCH, KILL, REPEAT = (0.5, 0.02), (0.05, 0.001), (0.25, 0.05)


class Killed(BaseException):
    """It is raised at each later call too, so the job can tidy nothing up."""


def holds_a_lock():
    """Before Python 3.12, a cached property locks out all other threads while it is computed."""
    frames = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_code is cached_property.__get__.__code__ for frame, _ in frames)


@dataclass
class Job:
    work: object
    is_hasty: bool  # it never yields, so it can run whole between two of the other's calls
    outcome: object = None
    error: BaseException | None = None
    is_killed: bool = False
    is_over: bool = False
    is_in_call: bool = False
    holder_seen: str | None = None
    turn: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(0))


class Interleaving:
    """Only one job runs at a time, so a seed always gives the same order of calls."""

    def __init__(self, monkeypatch, alias):
        self.alias, self._local = alias, threading.local()
        for store in (Registry, Tracking):
            for name, method in inspect.getmembers(store, inspect.isfunction):
                if name.startswith(("get_", "search_", "delete_", *WRITES)):
                    monkeypatch.setattr(store, name, self._wrapped(method, store is Registry))

    def run(self, seed, *works):
        self._rng, self.calls = random.Random(seed), []
        self.has_overwritten = False  # a move of the alias that the job had not seen
        self.jobs = [Job(work, self._rng.random() < 0.3) for work in works]
        threads = [threading.Thread(target=self._work, args=[j], daemon=True) for j in self.jobs]
        for thread in threads:
            thread.start()
        self._pass_on(None)
        for thread in threads:
            thread.join()
        for job in self.jobs:
            if job.error is not None and not job.is_killed:
                raise AssertionError(f"Seed {seed} failed after {self.calls}") from job.error
        return self.jobs

    @property
    def is_beyond_repair(self):
        """Without compare-and-swap, only a job that lives on can undo an overwritten move."""
        return self.has_overwritten and any(job.is_killed for job in self.jobs)

    def _work(self, job):
        self._local.job = job
        job.turn.acquire()
        try:
            job.outcome = job.work()
        except BaseException as error:
            job.error = error
        job.is_over = True
        self._pass_on(job)

    def _pass_on(self, job):
        others = [other for other in self.jobs if other is not job and not other.is_over]
        if others:
            self._rng.choice(others).turn.release()
        return bool(others)

    def _happens(self, chances, name):
        return self._rng.random() < chances[name not in DECISIVE]

    def _between_calls(self, job, name, is_shared):
        # Jobs share only the registry, so the order of their other calls cannot matter.
        may_yield = is_shared and not job.is_hasty and not holds_a_lock()
        if may_yield and self._happens(SWITCH, name) and self._pass_on(job):
            assert job.turn.acquire(timeout=60), "The other job waits for a lock."
        job.is_killed = job.is_killed or self._happens(KILL, name)
        if job.is_killed:
            raise Killed

    def _wrapped(self, method, is_shared):
        name = method.__name__

        def send(job, store, *args, **kwargs):
            self._between_calls(job, name, is_shared)
            job.is_in_call = True
            try:
                if name.endswith("_alias"):
                    self._watch_alias(job, name, store, *args, **kwargs)
                return method(store, *args, **kwargs)
            finally:
                job.is_in_call = False

        def call(store, *args, **kwargs):
            job = getattr(self._local, "job", None)
            if job is None or job.is_in_call:
                return method(store, *args, **kwargs)
            answer = send(job, store, *args, **kwargs)
            if name.startswith(WRITES) and self._happens(REPEAT, name):
                # MLflow itself refuses this one a second time, which ends the job as a kill does.
                job.is_killed = name == "log_outputs"
                answer = send(job, store, *args, **kwargs)
            if name == "set_registered_model_alias":
                self._between_calls(job, name, is_shared)
            return answer

        return call

    def _watch_alias(self, job, call, store, name, alias, version=None):
        if alias != self.alias:
            return
        found = store.search_registered_models(f"name = '{name}'")
        holder = str(found[0].aliases.get(alias)) if found else "None"
        if version is not None:
            self.calls.append(f"job {self.jobs.index(job)}: {holder} -> {version}")
            self.has_overwritten |= holder not in (job.holder_seen, str(version))
        job.holder_seen = holder if version is None else str(version)
