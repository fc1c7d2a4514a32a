"""Changes to JSON and to stored sketches that keep their framing right, so that they reach the checks behind it."""

import json
import math
import struct
import zlib

import numpy as np

from streamsketch.core.codec import MAGIC, VERSION

_PREFIX = struct.Struct("<4sHI")
_EDGES = [2**power + step for power in (0, 1, 4, 7, 8, 10, 16, 20, 31, 32, 53, 62, 63, 64) for step in (-1, 0, 1)]
_ODD = [None, True, False, "", "\n\x1b[2J", "\ud800", "x" * 300, 0.5, 1e-9, 1e-300, 1e300, 10**400, [], {}, [[]]]


def changed(value, rng, mutate_bytes):
    """Plain data with one change somewhere in it. The original may be reused."""
    if isinstance(value, dict | list) and value and rng.random() < 0.95:
        places = list(value) if isinstance(value, dict) else range(len(value))
        place, other, action = rng.choice(places), rng.choice(places), rng.random()
        if action < 0.85:
            value[place] = changed(value[place], rng, mutate_bytes)
        elif action < 0.9:
            del value[place]
        elif action < 0.95:
            value[place] = json.loads(json.dumps(value[other]))
        elif isinstance(value, list):
            value.append(json.loads(json.dumps(value[other])))
        else:
            value[_changed_text(place, mutate_bytes)] = value.pop(place)
        return value
    if rng.random() < 0.15:
        return json.loads(json.dumps(rng.choice(_ODD)))
    if isinstance(value, bool):
        return not value
    if isinstance(value, str):
        return _changed_text(value, mutate_bytes)
    if isinstance(value, float):
        return value * rng.choice([0, -1, 1e-6, 0.1, 0.5, 2, 10, 1e6])
    if isinstance(value, int) and rng.random() < 0.5:
        return rng.choice([value - 1, value + 1, value * 2, value // 2, -value, value * 1024])
    return rng.choice(_EDGES) * rng.choice([1, 1, 1, -1])


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def changed_sketch(data, rng, mutate_bytes):
    """A stored sketch with another parameter, scalar or array, or other bytes, and a right checksum."""
    try:
        return _changed_fields(data, rng, mutate_bytes)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, struct.error):  # earlier changes did it
        return sealed(mutate_bytes(data[:-4] or b"\0"))


def _changed_fields(data, rng, mutate_bytes):
    (family, parameters, scalars, _), arrays = _opened(data)
    action = rng.random()
    if action < 0.05:
        return sealed(mutate_bytes(data[:-4]))
    if action < 0.25:
        parameters = changed(parameters, rng, mutate_bytes)
    elif scalars and (action < 0.5 or not arrays):
        scalars = changed(scalars, rng, mutate_bytes)
    elif arrays:
        name = rng.choice(list(arrays))
        arrays[name] = _changed_array(arrays[name], rng)
    layout = {name: [array.dtype.str[1:], array.shape] for name, array in arrays.items()}
    fields = json.loads(json.dumps([family, parameters, scalars, layout]))
    header = json.dumps(changed(fields, rng, mutate_bytes) if rng.random() < 0.1 else fields).encode()
    planes = [np.ascontiguousarray(array).reshape(-1, 1).view(np.uint8).T.tobytes() for array in arrays.values()]
    return sealed(b"".join([_PREFIX.pack(MAGIC, VERSION, len(header)), header, *planes]))


def _opened(data):
    position = _PREFIX.size + _PREFIX.unpack_from(data)[2]
    header, arrays = json.loads(data[_PREFIX.size : position]), {}
    for name, (code, shape) in header[3].items():
        if len(code) != 2 or code[0] not in "uif":
            raise ValueError(code)
        planes = np.frombuffer(data, np.uint8, int(code[1]) * math.prod(shape), position)
        arrays[name] = planes.reshape(int(code[1]), -1).T.copy().view(code).reshape(shape)
        position += planes.size
    return header, arrays


def _changed_array(array, rng):
    action = rng.random()
    if action < 0.15 or not array.size:
        shape = list(array.shape or [1])
        axis = rng.randrange(len(shape))
        shape[axis] = rng.choice([0, 1, max(shape[axis] - 1, 0), shape[axis] + 1, 2 * shape[axis]])
        return np.resize(array, shape) if math.prod(shape) < 1 << 20 else array
    if array.dtype.kind == "f":
        value = rng.choice([0, -1, 1, 5e-324, 1e-200, 1e150, 1.7e308, -1.7e308, math.inf, math.nan])
    else:
        if action < 0.5:
            array = array.astype(rng.choice(["i8", "u8"]))
        near = int(array.flat[rng.randrange(array.size)]) + rng.choice([-1, 0, 0, 1])
        wanted = rng.choice([near, near, -near, rng.choice(_EDGES), -rng.choice(_EDGES), rng.getrandbits(64)])
        value = np.array(wanted % 2**64, np.uint64).astype(array.dtype)
    start = rng.choice([0, rng.randrange(array.size), rng.choice(np.flatnonzero(array).tolist() or [0])])
    with np.errstate(over="ignore"):  # a narrow float takes a large value as infinity
        array.flat[start : start + rng.choice([1, 1, 1, 2, 16, array.size])] = value
    return array


def _changed_text(text, mutate_bytes):
    return mutate_bytes(text.encode(errors="replace") or b"a").decode(errors="replace")
