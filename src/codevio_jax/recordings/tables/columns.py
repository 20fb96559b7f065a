"""What each kind of table holds, and the names that people give its columns."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Schema:
    """A stamp, and then these columns unless a header says otherwise."""

    holds: str
    columns: dict[str, str]
    """Each column's name, and a pattern for what a header may call it, in lower case with `_` between words."""
    usual_period_s: float
    """Tells the unit of stamps that neither a header nor their size gives away."""
    is_text: bool = False


def _vector(name: str, words: str, axes: str = "xyz", unless: str = "^b_") -> dict[str, str]:
    """Such as gx, w_RS_S_x, field.angular_velocity.x, GyroX_dps or x_gyro."""
    excluded = f"(?!.*(bias|cov|std|sigma|{unless}))"
    return {f"{name} {a}": rf"{excluded}((.*_)?({words})(_.*_|_)?{a}|{a}_?({words}))(_.*)?" for a in axes}


_GYRO_WORDS = "w|g|omega|gy|gyr|gyro|gyroscope|ang(ular)?_?(vel|velocity|rate|speed)|rot(ation)?_?rate|av"
_ACCEL_WORDS = "a|alpha|acc|accl|accel|acceleration|accelerometer|lin(ear)?_?acc(el|eleration)?|la"
_GYRO = _vector("gyro", _GYRO_WORDS, unless="^b_|acc|^a_")
_ACCEL = _vector("accel", _ACCEL_WORDS, unless="^b_|ang")
_POSITION = {
    name: f"{pattern}|{name[-1]}(_m)?" for name, pattern in _vector("position", "p|t|pos|position|translation").items()
}
_QUATERNION_WORDS = "q|quat|quaternion|orientation|rotation"

IMU = Schema("IMU samples", _GYRO | _ACCEL, 0.003)
VECTOR = Schema(
    "readings",
    {
        name[-1]: rf"{pattern}|(?!.*(bias|cov|std|sigma))(.*_)?{name[-1]}(_.*)?"
        for name, pattern in _vector("sensor", f"{_GYRO_WORDS}|{_ACCEL_WORDS}").items()
    },
    IMU.usual_period_s,
)
"""One sensor alone."""
IMAGES = Schema("images", {"file name": r"(.*_)?(file_?name|file|name|path|image|img)s?"}, 0.05, is_text=True)
STAMPS = Schema("stamps", {}, IMAGES.usual_period_s)
ASL_POSES = Schema("poses", _POSITION | _vector("quaternion", _QUATERNION_WORDS, "wxyz"), 0.03)
TUM_POSES = Schema("poses", _POSITION | _vector("quaternion", _QUATERNION_WORDS, "xyzw"), 0.1)

# Best first: `rostopic echo -p` writes the time of arrival before the sensor's own stamp.
_TIME_NAMES = (
    r".*header_stamp",
    r"time_?stamps?|stamp|ts",
    r"(?!.*(relative|offset))(.*_)?(time_?stamps?|stamp|ts)(_.*)?",
    r"(.*_)?time(_?stamp)?(_.*)?|t(_[mun]?s)?|[mun]?s(ec)?s?",
)
_BRACKETED = re.compile(r"[\[(].*?[\])]")
_SECONDS = re.compile(r"(.*_|)(?:s|secs?|seconds?)")
# What betrays a column whose name is not understood in full: a word, or a unit.
_MENTIONS = {
    "gyro": re.compile(r"gyr|angular|omega|rad_?s|rad_per|deg_?s|dps"),
    "accel": re.compile(r"(?<![a-z])acc(?!ur)|m_s_?2|m_s\u00b2|mps2"),
    "time": re.compile(r"time|stamp|elapsed|^(milli|micro|nano)?sec(ond)?s?(_|$)"),
    "other": re.compile(
        r"(^|_)(mag|quat|orient|euler|temp|baro|press|cov|bias|grav|integral|delta|compass|heading|position)"
        r"|(^|_)(dt|seq|id|index|count|counter|status|pos|ut|absolute|norm|[mq][xyzw])(_|$)"
    ),
}
_ANGLE = re.compile(r"roll|pitch|yaw|angle")
_STAMP_UNITS = {
    1: r"ns|nsecs?|nanos|nano_?secs?|nanoseconds?",
    10**3: "[u\u00b5\u03bc]s(ecs?)?|micros|microseconds?",
    10**6: r"ms|msecs?|millis|milliseconds?",
    10**9: r"s|secs?|seconds?",
}


def find_columns(header: list[str], schema: Schema) -> dict[str, int]:
    """Where the header puts each column that it names, "time" among them."""
    names = _names(header)
    found: dict[str, int] = {}
    for column, pattern in [*schema.columns.items(), *(("time", pattern) for pattern in _TIME_NAMES)]:
        matches = [i for i, name in enumerate(names) if i not in found.values() and re.fullmatch(pattern, name)]
        if matches:
            found.setdefault(column, matches[0])
    return found


def stamp_pairs(header: list[str]) -> list[tuple[int, int, int]]:
    """Each column of seconds that has a namesake in a finer unit: the two, and that unit in ns. Best first."""
    names = [_words(cell[:200]) for cell in header]
    pairs = [
        (seconds, column, unit_ns)
        for seconds, name in enumerate(names)
        if (whole := _SECONDS.fullmatch(name))
        for column, other in enumerate(names)
        for unit_ns, unit in _STAMP_UNITS.items()
        if unit_ns < 10**9 and other.startswith(whole[1]) and re.fullmatch(unit, other.removeprefix(whole[1]))
    ]
    return sorted(pairs, key=lambda pair: "header" not in names[pair[0]])


def sensors_mentioned(header: list[str]) -> set[str]:
    named = {name.partition(" ")[0] for name in find_columns(header, IMU)}
    return named.union(*map(_mentions, header)) & {"gyro", "accel"}


def contradicts(header: list[str], guessed: dict[str, int]) -> bool:
    """Whether the header speaks against these columns for these names, or for others."""
    mentions = [_mentions(heading) for heading in header]
    axes = [re.findall(r"(?:^|_)([xyz])(?=_|$)", name) for name in _names(header)]
    for name, column in guessed.items():
        quantity, _, axis = name.partition(" ")
        if column >= len(header):
            continue
        if quantity not in _MENTIONS:  # a pose, or the axis of a sensor that is not named
            if "time" in mentions[column] or (not axis and "other" in mentions[column]):
                return True
            continue
        is_elsewhere = any(found == {quantity} for found in mentions) and quantity not in mentions[column]
        if is_elsewhere or mentions[column] - {quantity} or (axes[column] and axis not in axes[column]):
            return True
    return False


def stated_stamp_unit_ns(heading: str) -> int | None:
    words = _words(heading).split("_")
    return next((unit for unit, names in _STAMP_UNITS.items() if any(re.fullmatch(names, w) for w in words)), None)


def stated_accel_unit(heading: str) -> str | None:
    unit = _unit_text(heading)
    if re.search(r"(^|_)(m_?g|milli_?g)$", unit):
        return "mg"
    return "g" if re.search(r"(^|_)(g|gs|g_s|g0)$", unit) else None


def stated_gyro_unit(heading: str) -> str | None:
    is_degrees = re.search(r"(^|_)(deg|degs|degrees?|dps|degps)(_|$)", _unit_text(heading))
    return "deg/s" if is_degrees or "\u00b0" in heading or "\u00ba" in heading else None


def _unit_text(heading: str) -> str:
    bracketed = _BRACKETED.findall(heading := re.sub(r"\[\d\]", "", heading[:200]))
    return _words(bracketed[-1] if bracketed else heading)


def _mentions(heading: str) -> set[str]:
    words = _words(heading[:200])
    found = {quantity for quantity, pattern in _MENTIONS.items() if pattern.search(words)}
    return found or ({"other"} if _ANGLE.search(words) and "rate" not in words else set())


def _names(header: list[str]) -> list[str]:
    """The headings in words, without their units. Three that are numbered 0 to 2, or 1 to 3, get x, y and z."""
    names = []
    families: dict[str, dict[int, int]] = {}
    for column, heading in enumerate(header):
        plain = _BRACKETED.sub(" ", re.sub(r"\[(\d)\]", r"_\1", heading[:200]))
        names.append(_words(plain))
        if numbered := re.fullmatch(r"(.*\D)(\d)", names[-1]):
            families.setdefault(numbered[1].rstrip("_"), {})[int(numbered[2])] = column
    for stem, members in families.items():
        if sorted(members) in ([0, 1, 2], [1, 2, 3]):
            for axis, index in zip("xyz", sorted(members), strict=True):
                names[members[index]] = f"{stem}_{axis}"
    return names


def _words(text: str) -> str:
    """`angularVelocity.X` gives `angular_velocity_x`."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
