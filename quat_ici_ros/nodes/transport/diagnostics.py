"""An estimator's health as `diagnostic_msgs`, and back.

Keys are the field names below and those of `Status`; a table's entries are `<table>/<name>`, and a camera's
are `sources/<camera>/<field>`. Values are JSON, but for text, which stands as it is. A finding is an entry
of findings.json, and a correction an object with the fields of its class.
"""

import contextlib
import dataclasses
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...calibration.online.gathering import Correction
from ...core.corrections import CameraCorrection, Corrections, ImuCorrection
from ...core.findings import Finding
from ...core.values import SourceStatus, Status, TrackState
from .cdr import WireError
from .diagnostic_array import Entry, decode_diagnostics, encode_diagnostics

TOPIC = "diagnostics"
NAME_PREFIX = "quat_ici: "
OK, WARN, ERROR = 0, 1, 2
LARGEST_CORRECTION = 1e9  # in any unit: beyond every position on Earth


@dataclass(frozen=True)
class Health:
    """One estimator's report. Rates and lags are of the last few seconds; `status` has the totals."""

    camera: str
    status: Status
    problems: tuple[str, ...] = ()  # `findings` in words, and all that an older node says of them
    connected: bool = False  # every topic that it listens to has a publisher
    position_sigma_m: float | None = None  # the root of the trace: what the position error should be
    imu_hz: float = 0.0
    images_hz: float = 0.0
    epochs_hz: float = 0.0
    imu_lag_s: float | None = None  # how far the newest stamps were behind the data's clock on arrival
    detections_lag_s: float | None = None
    link_rates: Mapping[str, float] = field(default_factory=dict)  # by neighbour: priors heard per epoch
    link_lags_s: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()  # the estimator's and the node's, the likeliest cause first
    target: str = ""  # with `targets`, a camera reports of each
    jumps: int | None = None  # of a vehicle's pose

    @property
    def scope(self) -> str:
        return self.scope_at(self.camera)

    def scope_at(self, camera: str) -> str:
        return f"{camera}/{self.target}" if self.target else camera

    @property
    def level(self) -> int:
        """OK means that the pose can be trusted."""
        if self.status.state is TrackState.LOST:
            return ERROR
        troubled = self.problems or self.findings or self.status.findings
        return WARN if troubled or self.status.state is TrackState.SEARCHING else OK

    @property
    def neighbours_heard(self) -> int:
        return sum(rate > 0 for rate in self.link_rates.values())


def encode(health: Health, stamp_ns: int = 0) -> bytes:
    """A `DiagnosticArray` with one status."""
    state = health.status.state.value
    message = f"{state}: {' '.join(health.problems)}" if health.problems else state
    entry = Entry(health.level, NAME_PREFIX + health.scope, message, health.camera, dict(key_values(health)))
    return encode_diagnostics(stamp_ns, [entry])


def decode(data: bytes) -> list[Health]:
    """The estimators' reports in a `DiagnosticArray`. Other nodes share the topic, so the rest is passed over."""
    reports = []
    with contextlib.suppress(WireError):
        for entry in decode_diagnostics(data):
            name, _, target = entry.name.partition("/")
            if name == NAME_PREFIX + entry.hardware_id:
                with contextlib.suppress(KeyError, TypeError, ValueError, OverflowError, RecursionError):
                    reports.append(_health(entry.hardware_id, target, entry.values))
    return reports


def key_values(health: Health) -> Iterator[tuple[str, str]]:
    status = health.status
    yield "state", status.state.value
    yield from _scalars(health)
    yield from _scalars(status)
    if status.last_diagnosis_error:
        yield "last_diagnosis_error", status.last_diagnosis_error
    tables: dict[str, Mapping[Any, Any]] = {
        "problems": dict(enumerate(health.problems)),
        "findings": dict(enumerate(health.findings)),
        "estimator_findings": dict(enumerate(status.findings)),
        "past_findings": dict(enumerate(status.past_findings)),
        "link_rates": health.link_rates,
        "link_lags_s": health.link_lags_s,
        "rejections": status.rejections,
        "last_rejections": status.last_rejections,
        "corrections": status.corrections.cameras,
    }
    yield "corrections_stamp_ns", _text(status.corrections.stamp_ns)
    if status.corrections.imu:
        yield "imu_correction", _text(status.corrections.imu)
    for table, entries in tables.items():
        for name, value in entries.items():
            yield f"{table}/{name}", _text(value)
    for camera, source in status.sources.items():
        yield from _scalars(source, f"sources/{camera}/")


def _health(camera: str, target: str, values: Mapping[str, str]) -> Health:
    tables = defaultdict[str, dict[str, str]](dict)
    for key, value in values.items():
        name, slash, entry = key.partition("/")
        if slash:
            tables[name][entry] = value
    table = tables.__getitem__

    def findings(name: str) -> tuple[Finding, ...]:
        return tuple(Finding.from_json(json.loads(entry)) for entry in table(name).values())

    cameras = dict.fromkeys(key.rpartition("/")[0] for key in table("sources"))
    status = Status(
        state=TrackState(values["state"]),
        rejections={reason: int(count) for reason, count in table("rejections").items()},
        last_rejections=table("last_rejections"),
        sources={name: SourceStatus(**_read_scalars(SourceStatus, values, f"sources/{name}/")) for name in cameras},
        findings=findings("estimator_findings"),
        past_findings=findings("past_findings"),
        last_diagnosis_error=values.get("last_diagnosis_error", ""),
        corrections=Corrections(
            int(values.get("corrections_stamp_ns", 0)),
            {name: _correction(CameraCorrection(), text) for name, text in table("corrections").items()},
            _correction(ImuCorrection(), values["imu_correction"]) if "imu_correction" in values else None,
        ),
        **_read_scalars(Status, values),
    )
    return Health(
        camera,
        status,
        problems=tuple(table("problems").values()),
        link_rates={name: float(rate) for name, rate in table("link_rates").items()},
        link_lags_s={name: float(lag) for name, lag in table("link_lags_s").items()},
        findings=findings("findings"),
        target=target,
        **_read_scalars(Health, values),
    )


def _correction(blank: Correction, text: str) -> Correction:
    entry = json.loads(text)
    fields: list[Any] = []
    for key, zero in blank._asdict().items():
        numbers = tuple(map(float, entry[key])) if isinstance(zero, tuple) else (float(entry[key]),)
        if len(numbers) != (len(zero) if isinstance(zero, tuple) else 1) or not all(
            abs(each) < LARGEST_CORRECTION for each in numbers
        ):
            raise ValueError("not a correction")
        fields.append(numbers if isinstance(zero, tuple) else numbers[0])
    return type(blank)(*fields)


_CONSTANTS = {None: "null", True: "true", False: "false"}
_SCALAR_TYPES: dict[Any, type] = {bool: bool, int: int, float: float, int | None: int, float | None: float}
_SCALAR_FIELDS = {
    record: [item for item in dataclasses.fields(record) if item.type in _SCALAR_TYPES]
    for record in (Health, Status, SourceStatus)
}


def _scalars(record: Health | Status | SourceStatus, prefix: str = "") -> Iterator[tuple[str, str]]:
    for item in _SCALAR_FIELDS[type(record)]:
        value = getattr(record, item.name)
        yield prefix + item.name, _text(None if value is None else _SCALAR_TYPES[item.type](value))


def _read_scalars(record: type[Health | Status | SourceStatus], values: Mapping[str, str], prefix: str = "") -> Any:
    found = {}
    for item in _SCALAR_FIELDS[record]:
        if prefix + item.name not in values and item.default is not dataclasses.MISSING:
            continue  # an older node does not send it
        value, kind = json.loads(values[prefix + item.name]), _SCALAR_TYPES[item.type]
        found[item.name] = None if value is None and item.type is not kind else kind(value)
    return found


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if type(value) is int:
        return str(value)
    if value is None or type(value) is bool:
        return _CONSTANTS[value]
    if isinstance(value, float) and math.isfinite(value):  # as JSON writes it, in a fifth of the time
        return repr(_rounded(value))
    if isinstance(value, Finding):
        return json.dumps(value.as_json())
    if isinstance(value, CameraCorrection | ImuCorrection):
        return json.dumps({key: _rounded(numbers) for key, numbers in value._asdict().items()})
    return json.dumps(value)


def _rounded(value: Any) -> Any:
    """Vectors to a micrometre or a microradian, and the rest to six digits."""
    return [round(each, 6) for each in value] if isinstance(value, tuple) else float(f"{value:.6g}")
