"""Loads mutations of the saved fixtures: ``python -m tests.storage.fuzz --seed 1 --cases 20000``.

Each must be refused with our own message, or load. With its checksum intact it must then hold the
original's fitted values. Without one it may differ, but must still be safe to use.
"""

import argparse
import collections
import contextlib
import faulthandler
import io
import json
import random
import sys
import tracemalloc
import warnings
import zipfile

import numpy as np

import fastgp
from fastgp._storage.models import VERSION
from tests.storage.fixtures import path_of, saved
from tests.storage.models import NAMES, contents, from_bytes, functions_of, npy, pack, unpack

FILES = [
    (name, version)
    for version in range(VERSION, 0, -1)
    for name in NAMES
    if version == VERSION or path_of(name, version).exists()
]
MOST_SECONDS = 60  # for one case; the process is ended past it
MOST_BYTES = 2**25
ODD_VALUES = [
    *(None, True, False, 0, 1, -1, 2, 0.5, 2**31, 2**63, 10**400, 1e308, 5e-324),
    *(float("nan"), float("inf"), "", "inf", "nan", "\ud800", "header.json", "Matern", "GPSSM"),
    *([], [[]], [0], [None], [1e308] * 3, {}, {"array": "header.json"}, {"function": "f"}),
    *({"type": "Sum", "parts": []}, {"type": "Periodic"}, {"values": [[1], 2]}, {"generator": {}}),
]


def mutate_bytes(data, rng):
    """Half of the changes fall on the end, where a zip keeps its directory."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(max(0, len(data) - 900) if rng.random() < 0.5 else 0, len(data))
        match rng.randrange(8):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + rng.randint(1, 40)]
            case 2:
                data[at:at] = rng.randbytes(rng.randint(1, 9))
            case 3:
                data[at : at + 4] = rng.choice(
                    [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"]
                )
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def places(node):
    """Each (container, key) under a JSON value."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


def mutate_header(header, rng):
    everywhere = list(places(header))
    (node, key), (other, other_key) = rng.choice(everywhere), rng.choice(everywhere)
    match rng.randrange(5):
        case 0:
            del node[key]
        case 1:
            node[key] = json.loads(json.dumps(other[other_key]))
        case 2 if type(node[key]) in (int, float):
            node[key] = rng.choice([node[key] + 1, node[key] - 1, node[key] * 1e300])
        case _:
            node[key] = rng.choice(ODD_VALUES)


def mutate_array(data, rng):
    array = np.load(io.BytesIO(data))
    match rng.randrange(4):
        case 0:
            return mutate_bytes(data[:128], rng) + data[128:]
        case 1:
            return npy(
                rng.choice([array[1:], array.T, array[None], array[:0], array.astype(">f8")])
            )
    if array.size:
        array.flat[rng.randrange(array.size)] = rng.choice([np.nan, np.inf, 0, -1, 1e308, 5e-324])
    return npy(array)


def mutate(data, rng):
    """A mutation, and whether it is sure to have kept its checksum."""
    header, members = unpack(data)
    kind = rng.randrange(6)
    if kind == 0:
        deflated = pack(header, members, compression=zipfile.ZIP_DEFLATED)
        return mutate_bytes(rng.choice([data, deflated]), rng), True
    if kind == 1:
        text = mutate_bytes(json.dumps(header).encode(), rng)
        return pack(text, members), b'"checksum"' in text
    if rng.random() < 0.7:
        del header["checksum"]
    if kind == 2:
        name = rng.choice(sorted(members))
        members[name] = mutate_array(members[name], rng)
    else:
        mutate_header(header, rng)
    return pack(header, members), "checksum" in header


def fitted_values(model):
    if isinstance(model, fastgp.Predictor):
        return contents(model)
    return {key: contents(value) for key, value in vars(model).items() if key[0] == "_"}


def use(model):
    """Absurd numbers may overflow, but no size may be out of step with another."""
    predictor = model if isinstance(model, fastgp.Predictor) else model.predictor()
    z = np.zeros(predictor._posterior.d)
    predictor.linearize(z), predictor.hessian(z)
    if hasattr(model, "remove") and not model.compression_:
        with contextlib.suppress(np.linalg.LinAlgError):
            model.log_marginal_likelihood(), model.remove(0).predictor()
    elif hasattr(model, "simulate"):
        system = model._fitted
        u, y = np.zeros((5, system.n_inputs)), np.zeros(system.n_outputs)
        options = {"x0": z[: system.n_out * system.q], "n_samples": 2, "random_state": 0}
        for method in ("mean", "linear", "moments", "sample"):
            with contextlib.suppress(FloatingPointError, np.linalg.LinAlgError):
                model.simulate(u, method=method, include_noise=True, **options)
        with contextlib.suppress(FloatingPointError, np.linalg.LinAlgError):
            running = model.filter(offset=True)
            running.step(u[0], y), running.step(u[0], y), running.output
        repr(model.report_), model.report_._repr_html_()


def try_one(name, version, rng):
    original = saved(name, version)
    data, has_checksum = mutate(original, rng)
    tracemalloc.start()
    try:
        model = from_bytes(data, max_bytes=MOST_BYTES, **functions_of(name))
    except ValueError as error:
        if not str(error).startswith("Cannot load the file: "):
            raise
        return "refused"
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < MOST_BYTES, f"loading took {peak} bytes"
    same = fitted_values(model) == fitted_values(from_bytes(original, **functions_of(name)))
    assert same or not has_checksum, "a changed model passed its checksum"
    use(model)
    return "same" if same else "changed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=1000)
    options, counts = parser.parse_args(), collections.Counter()
    warnings.simplefilter("ignore")
    for case in range(options.cases):
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        try:
            counts[try_one(*FILES[case % len(FILES)], random.Random(f"{options.seed} {case}"))] += 1
        except Exception:
            print(f"Case {case} of seed {options.seed} failed.", file=sys.stderr)
            raise
    print(json.dumps(counts))


if __name__ == "__main__":
    main()
