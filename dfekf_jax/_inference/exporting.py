"""What `jax.export` needs in order to save a function that takes or returns our classes.

The static fields are stored as JSON, so loading runs no pickle.
"""

import dataclasses
import functools
import json
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._compile.tracing import unchecked
from .._data.clock import Origin
from .._data.labels import Columns
from .._estimators.protocol import OwnBelief
from .._estimators.sampling.members import StoredMembers
from .._linalg.sample_covariance import SampleCovariance
from .._method.forms import SVD, Cholesky, Conventional
from .._model.bounds import Bounds
from .filter import FilterResult, Forecast, SampledForecast, SampledResult
from .online import SampledInfo, UpdateInfo
from .smoother import SampledSmoothResult, SmoothResult
from .state import State


def _static_fields(kind: type) -> dict[str, bool]:
    return {field.name: field.metadata.get("static", False) for field in dataclasses.fields(kind)}


def _write_module(kind: type, data: object) -> bytes:
    static = _static_fields(kind)
    children = [jax.tree.structure(0)] * sum(not flag for flag in static.values())
    node = PyTreeDef.from_node_data_and_children
    module = node(jax.tree_util.default_registry, (kind, data), children).unflatten(
        [0] * len(children)
    )
    return json.dumps({name: getattr(module, name) for name in static if static[name]}).encode()


def _read_module(kind: type, text: bytes) -> object:
    values = json.loads(text)
    return _node_data(unchecked(kind, *map(values.get, _static_fields(kind))))


def _node_data(node: object) -> object:
    return jax.tree_util.default_registry.flatten_one_level(node)[1]


def _write_origin(origin: Origin) -> bytes:
    return json.dumps([list(map(str, origin.dates)), origin.zoned]).encode()


def _read_origin(text: bytes) -> Origin:
    dates, zoned = json.loads(text)
    return Origin(tuple(map(np.datetime64, dates)), zoned)


def _write_columns(columns: Columns) -> bytes:
    return json.dumps(dataclasses.astuple(columns)).encode()


def _read_columns(text: bytes) -> Columns:
    return Columns(*(names and tuple(names) for names in json.loads(text)))


def _register() -> None:
    modules = [State, UpdateInfo, SampledInfo, FilterResult, SmoothResult, Forecast]
    modules += [SampledResult, SampledForecast, SampledSmoothResult]
    codecs: dict[type, tuple[Callable, Callable]] = {
        kind: (functools.partial(_write_module, kind), functools.partial(_read_module, kind))
        for kind in (*modules, Cholesky, SVD, Conventional)
    }
    nodes: dict[type, tuple[Callable, Callable]] = {
        **codecs,
        Origin: (_write_origin, _read_origin),
        Columns: (_write_columns, _read_columns),
    }
    for kind, (write, read) in nodes.items():
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=f"dfekf_jax.{kind.__name__}",
            serialize_auxdata=write,
            deserialize_auxdata=read,
        )
    jax.export.register_pytree_node_serialization(
        OwnBelief,
        serialized_name="dfekf_jax.OwnBelief",
        serialize_auxdata=lambda owner: json.dumps(owner).encode(),
        deserialize_auxdata=lambda text: tuple(json.loads(text)),
    )
    for name, fields in ("Kept", StoredMembers), ("Scatter", SampleCovariance), ("Bounds", Bounds):
        jax.export.register_namedtuple_serialization(fields, serialized_name=f"dfekf_jax.{name}")


_register()
