"""A monitor's state in MLflow: one run per series, and one tag per batch.

A batch is recorded by a single write under a key of its own, and nothing is ever updated from
an earlier read. So a killed job loses nothing, and jobs at once need no lock.

Stores limit a run's tags, so after the first hundred batches they go to *ledgers*: child runs of
a hundred each. Ledger k begins with the state after ledger k - 2, so a call reads only the last
two, and a job that is still writing to ledger k - 1 is counted.
"""

from __future__ import annotations

import hashlib
import json
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any

import mlflow
from mlflow.entities import Metric, Run, ViewType

from ..compat import series as formats
from ..config import Options
from ..credentials import public_params
from ..errors import GofError
from ..holdout.time.series import Timing
from ..monitoring.growth import Growth, Period
from ..monitoring.past import Past
from ..monitoring.period_sums import PeriodSums
from ..monitoring.state import Batch, MonitorState
from ..monitoring.timing import SumsByEachTime, SumsByTime, sums_after
from .absence import unless_absent
from .captions import describe_series
from .results import log_metric_points, set_tags
from .runs import LONGEST_NAME, NAME_TAG, enclosing_run, log_parameters, new_run, runs_where

FORMAT_VERSION = 5
LEDGER_BATCHES = 100  # fewer would mean more runs, and more would come near a run's limit on tags
_NEW_SERIES = 'start a new series with series="a-new-name" (--series)'
_TERMS = ("alpha", "delta", "odds_factor")  # are fixed for the life of a series
KEY_TAG = "gof.monitor.series"
_FAMILY_TAG = "gof.monitor.family"  # the same for each version of a registered model
_SETTINGS_TAG = "gof.monitor.settings"
_ALARM_TAG = "gof.monitor.alarm"
_CHARTED_TAG = "gof.monitor.charted"
_BATCH_TAG = "gof.monitor.batch."
_PAST_TAG = "gof.monitor.past"
_INPUT_ALARM_TAG = "gof.monitor.input_alarm"  # of a batch with no labels, which is not counted
_TAGGED_TAG = "gof.monitor.version_tagged"
_ID_TAG = "gof.monitor.id."
_PIECE_TAG = "gof.monitor.piece."
_OWNER_TAG = "gof.monitor.ledger_of"
_LEDGER_TAG = "gof.monitor.ledger"
_LAST_LEDGER_TAG = "gof.monitor.last_ledger"  # on the series' run, to notice a ledger's loss
# Series of formats 1 to 4 have the verdict last.
_VERDICT_IN_NAME = re.compile(r"^({0}): | \(({0})\)$".format("ALARM|no alarm|cannot tell yet"))
_LEDGERS_PER_SEARCH = 3  # the last two, and one to show that there are no more of their numbers
_LONGEST_TAG = 4500  # characters; the strictest stores allow 5,000
_ROOM_FOR_TAGS = 1590  # Databricks allows 1,600, which a series without ledgers may have used up


@dataclass(frozen=True)
class Series:
    """A monitor's series as it was last read from the store.

    ``runs`` is empty until the series has begun. It has more than one run only if two jobs both
    began the series, and then all are read.
    """

    key: str
    settings: dict[str, Any]
    runs: tuple[Run, ...] = ()
    ledgers: tuple[Run, ...] = ()  # with the last two numbers

    @classmethod
    def find(
        cls,
        key: str,
        alpha: float,
        delta: float | None,
        odds_factor: float | None = None,
        gives_labels: bool = False,
    ) -> Series:
        """Read a series. If it exists and no tolerance is given, it keeps the one that it has."""
        terms = {"alpha": alpha, "delta": delta, "odds_factor": odds_factor}
        settings = _new_settings(terms, Timing(is_found=True), None)
        return cls(key, settings | {"gives_labels": gives_labels}).refreshed()

    @classmethod
    def latest_of(cls, family: str) -> Series | None:
        """Return the newest of the series that were begun with this ``family``, if there is one."""
        for run in _runs_tagged(_FAMILY_TAG, family)[::-1]:
            if _PAST_TAG in run.data.tags and _settings_of(run)["format_version"] <= FORMAT_VERSION:
                return cls.in_run(run)
        return None

    @classmethod
    def in_run(cls, run: Run) -> Series:
        """Return the series that a run holds, whatever its terms."""
        series = cls(run.data.tags[KEY_TAG], _settings_of(run), (run,))
        is_full = sum(key.startswith(_BATCH_TAG) for key in run.data.tags) >= LEDGER_BATCHES
        return replace(series, ledgers=series._last_ledgers()) if is_full else series

    def with_delta(self, delta: float | None) -> Series:
        """Return a series that has no batch yet with the ``delta`` of its ``odds_factor``."""
        if self.delta is not None or delta is None or self.batches:
            return self
        settings = {**self.settings, "delta": delta}
        if self.runs:  # it began with a batch that had no labels
            set_tags(self.run_id, {_SETTINGS_TAG: json.dumps(settings)})
        return replace(self, settings=settings)

    def refreshed(self) -> Series:
        """Read the series again, and raise an error if its terms differ or a ledger is lost."""
        if not (runs := _runs_tagged(KEY_TAG, self.key)):
            return Series(self.key, formats.current_settings(self.settings))
        stored = self._checked(_settings_of(runs[0]))
        matching = [run for run in runs if _is_like(_settings_of(run), stored)]
        series = Series(self.key, stored, tuple(matching))
        series = replace(series, ledgers=series._last_ledgers())
        series._require_ledgers()
        return series

    def started(
        self,
        name: str,
        tags: Mapping[str, str],
        timing: Timing | None = None,
        subject: dict[str, Any] | None = None,
        family: str | None = None,
    ) -> Series:
        """Create the series' run unless it has one, and return the series as it is now stored."""
        if not self.runs:
            settings = _new_settings(self.settings, timing or Timing("rows"), subject)
            series_tags = {KEY_TAG: self.key, _SETTINGS_TAG: json.dumps(settings)}
            series_tags |= {_FAMILY_TAG: family} if family else {}
            with new_run(name, {**tags, **series_tags}, enclosing_run()) as run:
                delta = "none" if self.delta is None else self.delta
                terms = {name: settings[name] for name in _TERMS}
                log_parameters(run.info.run_id, {**terms, "delta": delta})
        return self.refreshed()

    @property
    def run_id(self) -> str:
        return str(self.runs[0].info.run_id)

    @property
    def delta(self) -> float | None:
        """Return the tolerance, or ``None`` if it is scaled."""
        return self.settings["delta"]

    @property
    def odds_factor(self) -> float | None:
        """Return the error in the odds from which the first batch fixed ``delta``, if any."""
        return self.settings["odds_factor"]

    @property
    def tests_misfit(self) -> bool:
        """Return whether a misfit beyond a tolerance raises the alarm too."""
        has_tolerance = self.delta is not None or self.odds_factor is not None
        # Labels have no errors in logits to compare with a past.
        has_tolerance |= bool(self.settings.get("gives_labels"))
        return has_tolerance or formats.has_a_tolerance_by_default(self.settings)

    @property
    def past(self) -> Past | None:
        """Return the inputs' profiles and the accepted errors, once they have been stored."""
        if not self.runs or _PAST_TAG not in self.runs[0].data.tags:
            return None
        return Past.from_dict(_json_tag(self.runs[0], _PAST_TAG))

    @property
    def periods(self) -> list[Period]:
        pairs = zip(self.batches, self.states[1:], strict=True)
        return [batch.as_period(state.n_batches) for batch, state in pairs]

    @property
    def alarm(self) -> Growth | None:
        """Return the account of the alarm, if it is on."""
        for run in self.runs:
            if _INPUT_ALARM_TAG in run.data.tags:
                return Growth(**_json_tag(run, _INPUT_ALARM_TAG))
        return Growth(**self.state.alarm or {"cause": "misfit"}) if self.has_alarmed else None

    @property
    def is_alarm_by_tolerance(self) -> bool:
        alarm = self.alarm
        return alarm is not None and alarm.cause != "input" and self.state.is_by_tolerance

    @property
    def has_tagged_version(self) -> bool:
        return any(_TAGGED_TAG in run.data.tags for run in self.runs)

    @property
    def timing(self) -> Timing:
        """Return the latest time. One that the user did not choose gives way if it has stalled."""
        latest = self.batches[-1] if self.batches else None
        timing = (latest and latest.timing) or self._first_timing
        is_stuck = timing.is_found and latest is not None and latest.has_stalled
        return Timing(is_found=True) if is_stuck else timing

    @property
    def began_in_format(self) -> int:
        return int(self.settings["began_in_format"])

    @property
    def has_old_digests(self) -> bool:
        return formats.has_old_digests(self.settings)

    @property
    def has_fixed_default_delta(self) -> bool:
        return formats.has_fixed_default_delta(self.settings)

    @property
    def tests_rare_classes(self) -> bool:
        return formats.tests_rare_classes(self.settings)

    @property
    def has_room(self) -> bool:
        """Return whether the series' run can take more tags."""
        return len(self.runs[0].data.tags) < _ROOM_FOR_TAGS

    @property
    def has_alarmed(self) -> bool:
        # Batches that arrive at once can change places, which must not withdraw an alarm.
        marks = {_ALARM_TAG, _INPUT_ALARM_TAG}
        is_marked = any(marks & set(run.data.tags) for run in (*self.runs, *self.ledgers))
        return is_marked or self.state.has_alarmed

    @cached_property
    def batches(self) -> list[Batch]:
        """Return the batches of the last two ledgers, in order. The series' run is ledger 0."""
        return self._in_order([*(self.runs if self._number < 2 else ()), *self.ledgers])

    @cached_property
    def states(self) -> list[MonitorState]:
        """Return the state before ``batches``, and the state after each of them."""
        opening = MonitorState()
        if self.ledgers:
            opening = MonitorState.from_dict(self._header["opening"])
        return list(accumulate(self.batches, self._advance, initial=opening))

    @property
    def state(self) -> MonitorState:
        return self.states[-1]

    def tracks(self, batches: list[Batch] | None = None) -> SumsByEachTime:
        """Return the sums by each time, up to the end of ``batches``: all, by default."""
        stored = self._header["tracks"] if self.ledgers else {}
        by_time = {name: SumsByTime.from_dict(sums) for name, sums in stored.items()}
        for batch in self.batches if batches is None else batches:
            by_time = sums_after(by_time, batch.period_sums)
        return by_time

    def counted_as(self, content_digest: str, *others: str | None) -> Batch | None:
        """Return the counted batch that has one of these digests, if there is one."""

        def among(runs: Sequence[Run]) -> Batch | None:
            digests = {content_digest, *others}
            return next((b for b in self._in_order(runs) if digests.intersection(b.digests)), None)

        counted = among([*self.runs, *self.ledgers])
        keys = [_BATCH_TAG + content_digest, *(_ID_TAG + other for other in others if other)]
        if self._number > 2:  # there are earlier ledgers, which have not been read
            for key in keys:
                counted = counted or among(self._search(f" and tags.`{key}` LIKE '%'", 1))
        return counted

    def check_subject(self, subject: dict[str, Any], in_full: dict[str, Any]) -> None:
        """Raise an error if the series watches other targets, predictions or parameters."""
        for name, value in formats.recorded_subject(self.settings, self._last_parameters).items():
            if value is not None and value not in (subject[name], in_full[name]):
                raise GofError(
                    f"This series watches {name} {value}, and this call has {subject[name]}. Pass "
                    f"the same, or for a second thing to watch, {_NEW_SERIES}."
                )

    def add(self, batch: Batch, subject: dict[str, Any] | None = None) -> Series:
        """Record a batch, in a new ledger if the last is full, and return the refreshed series.

        ``subject`` is stored only if the series' settings have to be upgraded from an older format.
        """
        if settings := formats.upgraded_settings(self.settings, FORMAT_VERSION, subject):
            set_tags(self.run_id, {_SETTINGS_TAG: json.dumps(settings)})
        is_full = len(self._in_order(self._current)) >= LEDGER_BATCHES
        batch = replace(batch, position=self.state.n_batches)
        tags = _in_pieces(_BATCH_TAG + batch.content_digest, asdict(batch))
        tags |= {_ID_TAG + other: "counted" for other in batch.digests[1:]}
        set_tags(self._open_ledger() if is_full else _writable(self._current[0]), tags)
        number = self._number + is_full
        if number > self._recorded_number and self.has_room:
            set_tags(self.run_id, {_LAST_LEDGER_TAG: str(number)})
        return self.refreshed()

    def keep(self, past: Past) -> None:
        """Store the past if it has changed, which after the first batches is seldom."""
        if past != self.past and self.has_room:
            set_tags(self.run_id, _in_pieces(_PAST_TAG, past.to_dict()))

    def with_input_alarm(self, alarm: Growth) -> Series:
        """Raise the alarm for a batch that has no labels, and return the refreshed series."""
        if not self.has_alarmed:
            set_tags(self.run_id, _in_pieces(_INPUT_ALARM_TAG, asdict(alarm)))
        return self.refreshed()

    def mark_alarm(self) -> None:
        self._mark(_ALARM_TAG, "true")

    def mark_version_tagged(self) -> None:
        if self.has_room:
            set_tags(self.run_id, {_TAGGED_TAG: "true"})

    def caption(self, name: str, reason: str, is_uncertain: bool) -> None:
        """Show the status in the run's name and description, except where the user changed them.

        ``name`` is the one with which the series began.
        """
        previous_run_id = self.batches[-2].run_id if len(self.batches) > 1 else None
        describe_series(self.runs[0], reason, previous_run_id)
        verdict = "ALARM" if self.has_alarmed else "cannot tell yet" if is_uncertain else "no alarm"
        old, new = self.runs[0].info.run_name, f"{verdict}: {name[:LONGEST_NAME]}"
        if new != old and _VERDICT_IN_NAME.sub("", old) == name[:LONGEST_NAME]:
            set_tags(self.run_id, {NAME_TAG: new})

    def chart(self, paths: Mapping[str, list[float]]) -> None:
        """Log each metric's value per batch, from the first that is missing or has changed place.

        ``paths`` has, by the metric's name, a value for each of ``batches``.
        """
        first = self.states[0].n_batches + 1

        def mark(count: int) -> str:
            return digest(first + count, [(k, path[:count][-1:]) for k, path in paths.items()])

        charted = {run.data.tags.get(_CHARTED_TAG) for run in (*self.runs, *self.ledgers)}
        count = len(self.batches)
        done = next((k for k in range(count, 0, -1) if mark(k) in charted), 0)
        now = int(time.time() * 1000)
        points = [
            Metric(name, value, now, step)
            for name, path in paths.items()
            for step, value in enumerate(path[done:], first + done)
        ]
        log_metric_points(self.run_id, points)
        self._mark(_CHARTED_TAG, mark(count))

    @property
    def _number(self) -> int:
        """Return the last ledger's number, or 0 if there is none."""
        return _number_of(self.ledgers[-1]) if self.ledgers else 0

    @property
    def _recorded_number(self) -> int:
        """Return the last ledger's number according to the series' run."""
        return int(self.runs[0].data.tags.get(_LAST_LEDGER_TAG, 0))

    def _require_ledgers(self) -> None:
        """Raise an error if a ledger that the state rests on has been removed for good."""
        last = max(self._number, self._recorded_number)
        is_lost = bool({last - 1, last} - {-1, 0, *map(_number_of, self.ledgers)})
        metrics = self.runs[0].data.metrics
        had_alarmed = any(metrics[name] for name in metrics if name.endswith("monitor_alarm"))
        # Earlier releases record no number, but their chart still shows an alarm that was lost.
        is_full = (
            sum(key.startswith(_BATCH_TAG) for key in self.runs[0].data.tags) >= LEDGER_BATCHES
        )
        if is_lost or (had_alarmed and is_full and not self.has_alarmed):
            raise GofError(
                f"Part of the evidence of the series in run {self.run_id} is missing: a child run "
                "named 'ledger' was removed for good, as 'mlflow gc' does with deleted runs. "
                f"{'Its alarm was ON' if had_alarmed else 'It had not alarmed'}. Restore the run "
                f"from a backup, or {_NEW_SERIES}."
            )

    @property
    def _current(self) -> list[Run]:
        """Return the runs of the last ledger, or the series' runs if there is no ledger."""
        return [run for run in self.ledgers if _number_of(run) == self._number] or list(self.runs)

    def _in_order(self, runs: Sequence[Run]) -> list[Batch]:
        """Return the batches in these runs' tags, in order and each only once."""
        time_name = self._first_timing.name
        stored = [
            Batch.from_dict(formats.current_batch(_json_tag(run, key), time_name))
            for run in runs
            for key in run.data.tags
            if key.startswith(_BATCH_TAG)
        ]
        unique: list[Batch] = []
        seen: set[str] = set()
        for batch in sorted(stored, key=lambda b: (b.position, b.time, b.content_digest)):
            if seen.isdisjoint(batch.digests):
                unique.append(batch)
            seen.update(batch.digests)
        return unique

    @cached_property
    def _header(self) -> dict[str, Any]:
        """Return the last ledger's number, and the state and sums by time with which it opens."""
        return formats.current_ledger(
            _json_tag(self.ledgers[-1], _LEDGER_TAG),
            self._first_timing.name,
            lambda sums: SumsByTime.of(PeriodSums.from_dict(sums)).to_dict(),
        )

    @property
    def _first_timing(self) -> Timing:
        return Timing(**self.settings["time"])

    def _last_parameters(self) -> dict[str, str]:
        """Return the parameters of the last batch's run, or none if it has been removed."""
        if self.batches and (run_id := self.batches[-1].run_id):
            with unless_absent():
                return dict(mlflow.get_run(run_id).data.params)
        return {}

    def _advance(self, state: MonitorState, batch: Batch) -> MonitorState:
        return state.after(batch, self.settings["alpha"])

    def _mark(self, key: str, value: str) -> None:
        """Set a tag on the current ledger, unless it is already set or there is no room."""
        run = self._current[0]
        if run.data.tags.get(key) != value and (self.ledgers or self.has_room):
            set_tags(_writable(run), {key: value})

    def _open_ledger(self) -> str:
        """Create the next ledger, which opens with the state before the current one.

        Return the ID of its run.
        """
        staying = {key for batch in self._in_order(self._current) for key in batch.digests}
        leaving = [batch for batch in self.batches if staying.isdisjoint(batch.digests)]
        opening = reduce(self._advance, leaving, self.states[0])
        by_time = {name: sums.to_dict() for name, sums in self.tracks(leaving).items()}
        header = {"number": self._number + 1, "opening": asdict(opening), "tracks": by_time}
        tags = {
            "mlflow.parentRunId": self.run_id,
            _OWNER_TAG: self.run_id,
            **_in_pieces(_LEDGER_TAG, header),
            **({_ALARM_TAG: "true"} if self.has_alarmed else {}),
        }
        client = mlflow.MlflowClient()
        # The search goes by start time, so ledgers stay in order whatever the jobs' clocks say.
        start = self._current[-1].info.start_time + 1
        name = f"ledger {header['number']}"
        run_id = client.create_run(self.runs[0].info.experiment_id, start, tags, name).info.run_id
        client.set_terminated(run_id)
        return str(run_id)

    def _last_ledgers(self) -> tuple[Run, ...]:
        """Return the ledgers with the last two numbers. Jobs at once may open the same number."""
        count = _LEDGERS_PER_SEARCH
        while True:
            latest = sorted(self._search("", count), key=_number_of)
            last_two = tuple(run for run in latest if _number_of(run) >= _number_of(latest[-1]) - 1)
            if len(last_two) < count:
                return last_two
            count *= 2

    def _search(self, condition: str, count: int) -> list[Run]:
        """Return the latest ``count`` ledgers that meet a condition.

        Deleted ones are included, since a tidy-up must not change the evidence.
        """
        return mlflow.MlflowClient().search_runs(
            [self.runs[0].info.experiment_id],
            f"tags.`{_OWNER_TAG}` = '{self.run_id}'{condition}",
            ViewType.ALL,
            count,
            ["attributes.start_time DESC"],
        )

    def _checked(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return the stored settings, or raise an error if this call cannot continue them."""
        if stored["format_version"] > FORMAT_VERSION:
            raise GofError("This series was written by a newer mlflow-gof. Upgrade to continue it.")
        given = "delta" if self.odds_factor is None else "odds_factor"
        is_same_tolerance = self.settings[given] in (None, stored[given])
        if stored["alpha"] != self.settings["alpha"] or not is_same_tolerance:
            if stored["odds_factor"] is not None:
                tolerance = f"odds_factor={stored['odds_factor']:g}"
            elif stored["delta"] is not None:
                tolerance = f"delta={stored['delta']:g}"
            else:
                tolerance = "no delta of yours"
            raise GofError(
                f"This series began with {tolerance} and alpha={stored['alpha']:g}, and its "
                f"evidence holds for those alone. Leave {given} out and pass the same alpha, or "
                f"{_NEW_SERIES}."
            )
        return stored


def subject_of(targets: Any, options: Options, in_full: bool = False) -> dict[str, Any]:
    """Return what a series watches, as short texts: its targets, predictions and parameters."""
    params = options.params or {}
    values = {
        "targets": targets,
        "predictions": sorted(map(str, options.prediction_names)) or "unnamed",
        "params": sorted((params if in_full else public_params(params)).items()) or "unset",
    }
    return {name: str(value)[:250] for name, value in values.items()}


def digest(*parts: Any) -> str:
    """Return a hash of the parts as 32 hex digits.

    These are safe in a search filter or a tag's name, whatever the user's text.
    """
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def _runs_tagged(name: str, value: str) -> list[Run]:
    """Return the runs with this tag, the oldest first."""
    runs = runs_where(f"tags.`{name}` = '{value}'")
    return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id))


def _new_settings(
    terms: Mapping[str, Any], timing: Timing, subject: dict[str, Any] | None
) -> dict[str, Any]:
    fixed = {name: terms[name] for name in _TERMS} | {"gives_labels": terms.get("gives_labels")}
    return {"format_version": FORMAT_VERSION, **fixed, "time": asdict(timing), "subject": subject}


def _settings_of(run: Run) -> dict[str, Any]:
    return formats.current_settings(_json_tag(run, _SETTINGS_TAG))


def _is_like(settings: dict[str, Any], other: dict[str, Any]) -> bool:
    """Return whether a run with ``settings`` belongs to the series whose settings are ``other``."""
    has_same_terms = all(settings[name] == other[name] for name in ("alpha", "delta"))
    has_same_subject = settings["subject"] == other["subject"]
    return has_same_terms and (has_same_subject or formats.was_upgraded(other))


def _writable(run: Run) -> str:
    """Return the run's ID, after restoring the run if it was deleted.

    A ledger that a tidy-up has deleted still holds the evidence, and is needed again.
    """
    if run.info.lifecycle_stage == "deleted":
        mlflow.MlflowClient().restore_run(run.info.run_id)
    return str(run.info.run_id)


def _in_pieces(key: str, value: Any) -> dict[str, str]:
    """Return tags that hold a JSON value of any length. The one under ``key`` comes last.

    A long value's pieces are named for their content, so jobs that write at once cannot mix them.
    """
    text = json.dumps(value, separators=(",", ":"))
    if len(text) <= _LONGEST_TAG:
        return {key: text}
    starts = range(0, len(text), _LONGEST_TAG)
    pieces = {f"{_PIECE_TAG}{digest(text)}.{s}": text[s : s + _LONGEST_TAG] for s in starts}
    index = {"pieces": digest(text), "size": _LONGEST_TAG, "length": len(text)}
    return {**pieces, key: json.dumps(index)}


def _number_of(ledger: Run) -> int:
    return int(_json_tag(ledger, _LEDGER_TAG)["number"])


def _json_tag(run: Run, key: str) -> Any:
    """Read a JSON value from a run's tag, joining its pieces if ``_in_pieces`` split it."""
    value = json.loads(run.data.tags[key])
    if "pieces" in value:
        starts = range(0, value["length"], value["size"])
        pieces = (run.data.tags[f"{_PIECE_TAG}{value['pieces']}.{start}"] for start in starts)
        value = json.loads("".join(pieces))
    return value
