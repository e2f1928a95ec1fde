"""A plain evaluator of the whole filter language, and random records and filters to compare an index with it."""

import functools
import json
import math
import operator
import re
from datetime import UTC, datetime

ORDERS = {"$eq": operator.eq, "$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}
STEP = re.compile(r'\.?"([^"]*)"|\.?([^.\["]+)|\[(\d*)\]')
EARTH_METRES = 6371008.8


def select(row, path):
    """The values at a path. A list at its end is one value."""
    strict = path.startswith("$.")
    if not strict and path in row:
        return [row[path]]
    values = [row]
    for step in STEP.finditer(path.removeprefix("$.")):
        if (key := step[1] or step[2]) is not None:
            objects = values if strict else flatten(values)
            values = [each[key] for each in objects if isinstance(each, dict) and key in each]
        else:
            part = slice(int(step[3]), int(step[3]) + 1) if step[3] else slice(None)
            values = [item for each in values if isinstance(each, list) for item in each[part]]
    return values


def flatten(values):
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def instant(value):
    return parse_date(value) if isinstance(value, str) else None


@functools.cache
def parse_date(text):
    try:
        parsed = datetime.fromisoformat(text)
    except ValueError:
        return None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def types_of(value):
    names = {type(None): "null", bool: "boolean", int: "integer number", float: "float number", str: "string"}
    return set((names | {list: "list", dict: "object"})[type(value)].split()) | ({"date"} if instant(value) else set())


def identity(value):
    """Equal and ordered as scalars are in an index."""
    return {bool: 0, int: 1, float: 1, str: 2}[type(value)], value


def sort_key(value):
    return (3, instant(value)) if instant(value) else identity(value)


def scalars(row, path):
    return [value for value in flatten(select(row, path)) if isinstance(value, int | float | str)]


def compares(name, value, given):
    if isinstance(given, dict):
        return instant(value) is not None and ORDERS[name](instant(value), instant(given["$date"]))
    is_scalar = isinstance(value, int | float | str)
    return is_scalar and identity(value)[0] == identity(given)[0] and ORDERS[name](value, given)


def metres(a, b):
    """By the chord between two points of the unit sphere."""
    ends = [
        (math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat))
        for lat, lon in ((math.radians(point["lat"]), math.radians(point["lon"])) for point in (a, b))
    ]
    return 2 * EARTH_METRES * math.asin(min(1, math.dist(*ends) / 2))


def winds_around(ring, point):
    """By the sum of the angles that the edges subtend."""
    rays = [complex(corner["lon"] - point["lon"], corner["lat"] - point["lat"]) for corner in ring]
    turns = (b / a for a, b in zip(rays, rays[1:] + rays[:1], strict=True))
    return abs(sum(math.atan2(turn.imag, turn.real) for turn in turns)) > 1


def is_within(name, point, area):
    if not (isinstance(point, dict) and all(type(point.get(key)) in (int, float) for key in ("lat", "lon"))):
        return False
    if name == "$geoRadius":
        return metres(point, area["center"]) < area["radius"]
    if name == "$geoPolygon":
        return winds_around(area["exterior"], point) and not any(winds_around(h, point) for h in area["interiors"])
    west, east = area["top_left"]["lon"], area["bottom_right"]["lon"]
    sides = [west < point["lon"], point["lon"] < east]
    return (all if west <= east else any)(sides) and area["bottom_right"]["lat"] < point["lat"] < area["top_left"][
        "lat"
    ]


@functools.cache
def words(text):
    return re.findall(r"[^\W_]+", text.lower())


def has_words(text, form, given):
    found, wanted = words(text), words(given)
    if form == "phrase":
        return bool(wanted) and any(found[at : at + len(wanted)] == wanted for at in range(len(found)))
    return bool(wanted) and {"all": all, "any": any}[form](word in found for word in wanted)


def is_clause(given):
    name = next((name for name in given if name != "$not"), None)
    if name is None:
        return not given or is_clause(given["$not"])
    return not re.fullmatch(r"\$\w+", name) or name in ("$and", "$or", "$atLeast")


def value_passes(value, name, given):
    """Whether one value, whatever it is, meets one operator that is no negation."""
    if name in ORDERS:
        return compares(name, value, given)
    if name.startswith("$geo"):
        return is_within(name, value, given)
    is_list, is_text = isinstance(value, list), isinstance(value, str)
    return {
        "$in": lambda: any(compares("$eq", value, each) for each in given),
        "$exists": lambda: True,
        "$null": lambda: value is None,
        "$type": lambda: bool(types_of(value) & set(flatten([given]))),
        "$size": lambda: is_list and passes([len(value)], given),
        "$prefix": lambda: is_text and value.startswith(given),
        "$contains": lambda: is_text and given in value,
        "$words": lambda: is_text and has_words(value, *next(iter(given.items()))),
        "$text": lambda: has_words(" ".join(each for each in flatten([value]) if isinstance(each, str)), "all", given),
        "$any": lambda: any(passes([item], given, flat=False) for item in flatten([value])),
        "$elemMatch": lambda: is_list and any(element_matches(item, given) for item in value),
    }[name]()


def element_matches(item, given):
    if is_clause(given):
        return isinstance(item, dict) and matches(None, item, given)
    return passes([item], given, flat=False)


def passes(values, condition, flat=True):
    def one(name, given):
        if name == "$not":
            return not passes(values, given, flat)
        if name in ("$ne", "$nin"):
            return not one({"$ne": "$eq", "$nin": "$in"}[name], given)
        if name in ("$exists", "$null") and not given:
            return not one(name, True)
        is_whole = not flat or name in ("$exists", "$type", "$size", "$text", "$any", "$elemMatch")
        return any(value_passes(value, name, given) for value in (values if is_whole else flatten(values)))

    is_operators = isinstance(condition, dict) and "$date" not in condition
    return all(one(*item) for item in (condition if is_operators else {"$eq": condition}).items())


def matches(id, row, clause):
    def one(name, given):
        if name in ("$and", "$or"):
            return (all if name == "$and" else any)(matches(id, row, part) for part in given)
        if name == "$atLeast":
            return sum(matches(id, row, part) for part in given["of"]) >= given["count"]
        if name == "$not":
            return not matches(id, row, given)
        return name == "$lenient" or passes([id] if name == "$id" else select(row, name), given)

    return all(one(*item) for item in clause.items())


LONG = "long " * 25
DATES = [
    "2024-05-01",
    "2024-05-01T00:00:00Z",
    "2024-05-01T12:00:00+02:00",
    "2024-05-01T10:00:00.000000000Z",
    "2024-05-01 10:00:00.25",
    "2024-04-30T23:30:00-11:00",
    "2024-05-01T10:00:00.000256Z",
    "1969-12-31T23:59:59Z",
]
TEXTS = ["", "red", "Red fox", "fox, red", "é", "2024-13-01", LONG + "a", LONG + "ab", LONG + "ab fox", LONG + "z" * 9]
NUMBERS = [0, 1, 2, 2.0, -0.5, 2**53 + 1, 2**63, 2**64 - 1, 1e300]
SCALARS = [True, False, *NUMBERS, *TEXTS, *DATES]
TYPES = ["null", "boolean", "integer", "float", "number", "string", "date", "list", "object"]
CENTERS = [(48.0, 11.0), (-20.0, 179.9), (89.9, -40.0)]


def some_point(rng):
    lat, lon = rng.choice(CENTERS)
    return {"lat": min(90, lat + rng.uniform(-0.3, 0.3)), "lon": (lon + rng.uniform(-0.3, 0.3) + 180) % 360 - 180}


def some_value(rng, depth=0):
    match rng.randrange(6 if depth < 3 else 3):
        case 0 | 1:
            return rng.choice(SCALARS)
        case 2:
            return rng.choice([None, some_point(rng), {"lat": -20, "lon": 180.05}])
        case 3:
            return [some_value(rng, depth + 1) for _ in range(rng.randrange(4))]
    return {key: some_value(rng, depth + 1) for key in rng.sample(["a", "b", "a.b"], rng.randrange(3))}


def flat_row(rng):
    """A record that formats 1 and 2 could hold."""
    row = {
        "n": rng.choice(NUMBERS[:6]),
        "count": rng.randrange(300),
        "at": rng.choice(DATES),
        "text": rng.choice(TEXTS + DATES[:3]),
        "tags": rng.choices(TEXTS + DATES, k=rng.randrange(4)),
        "meta.n": rng.choice(NUMBERS[:3]),
    }
    return {name: value for name, value in row.items() if rng.random() < (0.8 if name != "meta.n" else 0.2)}


def some_row(rng):
    """Some attributes have a regular shape, which the index answers exactly, and `odd` has any."""

    def item():
        return {"n": rng.choice(NUMBERS), "text": rng.choice(TEXTS), "tags": rng.choices(TEXTS, k=rng.randrange(3))}

    row = {
        "meta": {"n": rng.choice([*NUMBERS, None]), "at": rng.choice(DATES), "deep": item()},
        "items": [item() for _ in range(rng.randrange(4))],
        "place": some_point(rng),
        "places": [some_point(rng) for _ in range(rng.randrange(3))],
        "odd": some_value(rng) or [],
        "odd.a": rng.choice(SCALARS),
        "items[0].n": 1,
    }
    shares = {"odd.a": 0.1, "items[0].n": 0.05}
    row = flat_row(rng) | {name: value for name, value in row.items() if rng.random() < shares.get(name, 0.8)}
    return json.loads(json.dumps(row)) if rng.random() < 0.95 else {}


PATHS = {
    **dict.fromkeys(["n", "$.n", "meta.n", "$.meta.n", '"meta.n"', "meta.deep.n", "$.meta.deep.n"], NUMBERS),
    **dict.fromkeys(["items.n", "$.items.n", "items[].n", "$.items[].n", "items[0].n"], NUMBERS),
    **dict.fromkeys(["count", "$.count"], range(300)),
    **dict.fromkeys(["at", "meta.at"], DATES),
    **dict.fromkeys(["text", "tags", "tags[1]", "$.tags[]", "items.text", "items.tags"], TEXTS + DATES[:3]),
    **dict.fromkeys(["odd", "odd[]", "odd.a", "$.odd.a", "odd.a.b", 'odd."a.b"', "odd[].b", "odd[0][].a"], SCALARS),
    **dict.fromkeys(["items", "meta", "place", "places", "missing.a"], NUMBERS),
}
INNER_PATHS = {"n": NUMBERS, "$.text": TEXTS, "tags": TEXTS, "a": SCALARS, "a.b": SCALARS, "b[]": SCALARS}


def some_area(rng, name):
    if name == "$geoRadius":
        return {"center": some_point(rng), "radius": rng.choice([300, 1e4, 3e4, 9e6, 3e7])}
    if name == "$geoBox":
        lat, lon = rng.choice(CENTERS)
        west, east = lon - rng.uniform(0, 0.3), (lon + rng.uniform(0, 0.3) + 180) % 360 - 180
        return {"top_left": {"lat": min(90, lat + 0.15), "lon": west}, "bottom_right": {"lat": lat - 0.1, "lon": east}}

    def ring(radius):
        turns = [(corner + rng.random()) * math.pi / 3 for corner in range(6)]
        reaches = [radius * rng.uniform(0.4, 1) for _ in turns]
        return [{"lat": 48 + r * math.sin(t), "lon": 11 + r * math.cos(t)} for r, t in zip(reaches, turns, strict=True)]

    return {"exterior": ring(0.4), "interiors": [ring(0.1) for _ in range(rng.randrange(2))]}


def some_operators(rng, path, values, depth):
    def constant():
        value = rng.choice(values)
        return {"$date": value} if instant(value) and rng.random() < 0.7 else value

    def inner():
        return some_operators(rng, path, values, depth + 1)

    operands = dict.fromkeys([*ORDERS, "$ne"], constant) | {
        "$in": lambda: [constant() for _ in range(rng.randrange(4))],
        "$nin": lambda: [constant() for _ in range(rng.randrange(4))],
        "$exists": lambda: rng.random() < 0.7,
        "$null": lambda: rng.random() < 0.7,
        "$type": lambda: rng.choice(["integer", rng.choice(TYPES), rng.sample(TYPES, 3)]),
        "$size": lambda: rng.choice([rng.randrange(3), {rng.choice(list(ORDERS)): rng.randrange(3), "$lte": 2}]),
    }
    if "red" in values:
        phrases = ["red", "fox red", "red fox", "AB long", ""]
        operands |= {
            "$prefix": lambda: rng.choice(["", "r", "2024-05", LONG + "ab"]),
            "$contains": lambda: rng.choice(["", "ed", "b fo"]),
            "$text": lambda: rng.choice(phrases),
            "$words": lambda: {rng.choice(["all", "any", "phrase"]): rng.choice(phrases)},
        }
    names = list(operands)
    if path.startswith(("place", "odd")):
        areas = ["$geoRadius", "$geoBox", "$geoPolygon"]
        operands |= {name: lambda name=name: some_area(rng, name) for name in areas}
        names += areas * (10 if path.startswith("place") else 1)
    if depth < 3:
        has_objects = path in ("items", "odd", "odd.a")
        operands |= {"$not": inner, "$any": inner}
        operands["$elemMatch"] = (lambda: some_filter(rng, depth + 1, INNER_PATHS)) if has_objects else inner
        names += ["$not", *["$any"] * 4, *["$elemMatch"] * (12 if has_objects else 2)]
    return {name: operands[name]() for name in rng.choices(names, k=rng.choice([1, 1, 2]))}


def some_filter(rng, depth=0, paths=PATHS):
    def given(name):
        def parts():
            return [some_filter(rng, depth + 1, paths) for _ in range(rng.randint(1, 3))]

        if name in paths:
            return some_operators(rng, name, paths[name], depth) if rng.random() < 0.85 else rng.choice(paths[name])
        if name == "$atLeast":
            return {"count": rng.randrange(4), "of": parts()}
        return some_filter(rng, depth + 1, paths) if name == "$not" else parts()

    names = [*paths, *["$and", "$or", "$not", "$atLeast"] * (len(paths) // 12 + 1) * (depth < 2)]
    return {name: given(name) for name in rng.choices(names, k=rng.choice([1, 1, 1, 2]))}
