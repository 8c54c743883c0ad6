"""Readings picked from records with named fields: JSON, line protocol or a bare number."""

import math
import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from cbdsbl.errors import InputError, listed, log
from cbdsbl.formats.streams.clocks import Clock
from cbdsbl.formats.streams.payloads import Received, as_text, as_timestamp, parse_json, topic_of
from cbdsbl.formats.streams.readings import Reading, TwoSeriesError, as_label, exact, measurement
from cbdsbl.formats.streams.series import Interleaving, TagTrial

Split = Callable[[bytes], Iterable[Any]]  # into records, with an InputError for each bad one

ARRIVAL = "arrival"  # in place of a time field
TIME_KEYS = ("timestamp", "time", "ts", "last_seen", "datetime", "last_updated", "received_at")
# Fields that tell one series from another, as tags do.
_LABELS = ("name", "topic", "device", "device_id", "sensor", "sensor_id", "entity_id")
_UNITS = ("unit", "unit_of_measurement", "TempUnit")
_WRITTEN_UNIT = "the unit after the value"
_MOST_LABELS, _DEEPEST, _MOST_FIELDS = 64, 6, 200


def json_records(payload: bytes) -> list[Any]:
    """One object, a list of them, or Telegraf's {"metrics": [...]}."""
    found = parse_json(payload)
    if isinstance(found, dict) and isinstance(found.get("metrics"), list):
        found = found["metrics"]
    return found if isinstance(found, list) else [found]


def number_records(payload: bytes) -> list[Any]:
    return [{"value": as_text(payload).strip('\0 \t\r\n"')}]


@dataclass
class RecordReadings:
    """A bad record yields its error, so that the rest of its batch is kept."""

    split: Split
    clock: Clock
    value_field: str = "value"
    time_field: str = ""  # by default "timestamp", or else the arrival
    index_field: str | None = None
    name_field: str = "name"
    rows: dict[str, int | None] | None = None  # by name; readings of other names are ignored
    where: dict[str, str] = field(default_factory=dict)  # by path; "*" is any value, or any path
    trial: TagTrial | None = None
    interleaving: Interleaving | None = None
    begun: list[str] = field(default_factory=list)  # a record that `split` has not finished
    _found: list[str] = field(default_factory=list)  # the paths that it has shown to be labels
    _series: dict[int | None, dict[str, str]] = field(default_factory=dict)  # labels, by row

    def __call__(self, payload: bytes) -> Iterator[Reading | InputError | None]:
        return self._readings(self._records(payload), payload)

    def rest(self) -> Iterator[Reading | InputError | None]:
        """What is still held back at the end of the input."""
        if self.begun:
            yield InputError(f"{self.begun.pop()!r:.60} ends within a string. Close its quotes.")
        if self.trial and not self.trial.over:
            yield from self._readings(
                self._released(self.trial.end(), self.trial), Received(b"", math.nan)
            )

    def _readings(
        self, records: Iterable[Any], payload: bytes
    ) -> Iterator[Reading | InputError | None]:
        stamped = []
        for record in records:
            try:
                reading = self._read(record, payload)
                if reading and self._time_path(record):
                    stamped.append(reading)
                else:
                    yield reading
                if reading and self.interleaving and "*" not in self.where:
                    self._look_for_series(record, reading, self.interleaving)
            except InputError as error:
                yield error
        times = self.clock.place([each.time for each in stamped], payload)
        yield from (each._replace(time=time) for each, time in zip(stamped, times, strict=True))

    def _records(self, payload: bytes) -> Iterator[Any]:
        for record in self.split(payload):
            if isinstance(record, dict) and (topic := topic_of(payload)):
                record.setdefault("topic", topic)
            if self.trial and not self.trial.over:
                yield from self._through_trial(record, self.trial)
            else:
                yield record

    def _through_trial(self, record: Any, trial: TagTrial) -> list[Any]:
        path = self.time_field or "timestamp"
        try:
            if not self._is_wanted(record):
                return [record]
            time = self.clock.read(field_at(record, path, "--time-field"), path)
        except InputError:  # reported when the record is read
            return [record]
        labels = self._labels(record, "")
        tags = {key: labels[key] for key in labels if key == "topic" or key.startswith("tags.")}
        released = trial.add(record, tags, time)
        if not released:
            self.clock.say_once(
                "The first readings differ in their tags or topic, and wait until a window shows "
                "whether they are one series. Choose one with --where PATH=VALUE, or take all as "
                "one with --where '*=*'"
            )
        return self._released(released, trial)

    def _released(self, records: list[Any], trial: TagTrial) -> list[Any]:
        if trial.varying:
            self.where |= dict.fromkeys(trial.varying, "*")
            log.warning(
                "Took the readings as one series: each has its own %s", listed(trial.varying)
            )
        return records

    def _name(self, record: Any) -> str:
        nameless = isinstance(record, dict) and "name" not in record and "topic" in record
        path = "topic" if nameless and self.name_field == "name" else self.name_field
        return as_label(field_at(record, path, "--name-field"))

    def _is_wanted(self, record: Any) -> bool:
        if not all(_holds(record, path, wanted) for path, wanted in self.where.items()):
            return False
        return not self.rows or self._name(record) in self.rows

    def _read(self, record: Any, payload: bytes) -> Reading | None:
        """None for a record of a series that was not asked for."""
        if isinstance(record, InputError):
            raise record
        if not self._is_wanted(record):
            return None
        row = self.rows[self._name(record)] if self.rows else None
        if self.index_field:
            index = exact(field_at(record, self.index_field, "--index-field"), self.index_field)
            if index.denominator != 1:
                raise InputError(f'"{self.index_field}" is {float(index)}. Give a whole number.')
            row = int(index)
        given = field_at(record, self.value_field, "--value-field")
        value, unit = measurement(given, self.value_field)
        if not self.index_field:
            self._keep_to_one_series(record, unit, row)
        if path := self._time_path(record):
            stamp = field_at(record, path, "--time-field")
            return Reading(self.clock.read(stamp, path), value, row, as_timestamp(stamp))
        time = self.clock.arrival(payload, row)
        return Reading(time, value, row, float(time))

    def _look_for_series(self, record: Any, reading: Reading, search: Interleaving) -> None:
        labels = self._as_labels(leaves(record))
        if found := search.add(reading, labels):
            path, first = found
            others = [(each, has) for each, has in search.recent if has.get(path, first) != first]
            self._found.append(path)
            self._series[None][path] = first
            error = TwoSeriesError(self._two_series(path, first, others[-1][1][path]))
            error.others = frozenset((each.stamp, each.value) for each, _ in others)
            raise error

    def _time_path(self, record: Any) -> str:
        if self.time_field:
            return "" if self.time_field == ARRIVAL else self.time_field
        if "timestamp" in record:
            self.time_field = "timestamp"  # the two clocks must not be mixed
        elif isinstance(record, dict):
            for key in [key for key in record if key.lower() in TIME_KEYS][:1]:
                self.clock.say_once(
                    f'Readings are stamped on arrival, though they have "{key}". Choose with '
                    f"--time-field {key} or --time-field {ARRIVAL}"
                )
        return self.time_field

    def _labels(self, record: Any, unit: str) -> dict[str, str]:
        found = {_WRITTEN_UNIT: unit}
        if isinstance(record, dict) and "*" not in self.where:
            found |= {key: record[key] for key in _LABELS + _UNITS if key in record}
            if isinstance(tags := record.get("tags"), dict):
                found |= {f"tags.{key}": tag for key, tag in tags.items()}
            if self._found:
                found |= {key: each for key, each in leaves(record).items() if key in self._found}
        return self._as_labels(found)

    def _as_labels(self, found: dict[str, Any]) -> dict[str, str]:
        free = *self.where, self.value_field, self.time_field
        return {
            path: as_label(label)
            for path, label in found.items()
            if path not in free and isinstance(label, str | int) and label != ""
        }

    def _keep_to_one_series(self, record: Any, unit: str, row: int | None) -> None:
        labels, first = self._labels(record, unit), self._series.setdefault(row, {})
        for path, label in labels.items():
            if first.get(path, label) != label:
                raise InputError(self._two_series(path, first[path][:80], label[:80]))
        if len(first) < _MOST_LABELS:
            first |= labels

    def _two_series(self, path: str, first: str, other: str) -> str:
        both = f"both {first!r} and {other!r}"
        if path == _WRITTEN_UNIT:
            return f"The readings are in {both}. Send them in one unit."
        if self.split is number_records:  # which has only its topic
            return f"The readings are of {both}. Choose one with --names {shlex.quote(first)}."
        return (
            f'The readings differ in "{path}": {both}. Choose one with --where '
            f"{shlex.quote(f'{path}={first}')}, or take all as one with --where '{path}=*'."
        )


def leaves(record: Any) -> dict[str, Any]:
    """Its plain values, by their paths."""

    def below(value: Any, path: str, depth: int) -> Iterator[tuple[str, Any]]:
        if not isinstance(value, dict | list):
            yield path[1:], value
        elif depth:
            for key, each in value.items() if isinstance(value, dict) else enumerate(value):
                yield from below(each, f"{path}.{key}", depth - 1)

    return dict(islice(below(record, "", _DEEPEST), _MOST_FIELDS))


def _holds(record: Any, path: str, wanted: str) -> bool:
    try:
        return wanted == "*" or as_label(field_at(record, path, "--where")) == as_label(wanted)
    except InputError:
        return False


def field_at(record: Any, path: str, option: str) -> Any:
    """Follow a dotted path through objects and lists. A key may hold dots itself."""
    steps = path.split(".")
    while steps:
        if isinstance(record, list):
            record = {str(place): each for place, each in enumerate(record)}
        keys = record if isinstance(record, dict) else {}
        taken = next((n for n in range(len(steps), 0, -1) if ".".join(steps[:n]) in keys), 0)
        if not taken:
            there = f"only {listed(list(keys))!s:.200}" if keys else f"just {record!r:.40}"
            raise InputError(f'It has no "{path}", {there}. Give the field\'s path with {option}.')
        record, steps = keys[".".join(steps[:taken])], steps[taken:]
    return record
