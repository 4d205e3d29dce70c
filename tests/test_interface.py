"""The public names and signatures are a promise: `interface.txt` may only grow."""

import dataclasses
import enum
import inspect
from pathlib import Path

import dfekf_jax as dk

from .models import ROOT, python

RESULTS = [
    "Consistency",
    "FilterError",
    "FilterResult",
    "FitResult",
    "Forecast",
    "MixedResult",
    "Posterior",
    "Profile",
    "SmoothResult",
    "State",
    "Study",
    "UpdateInfo",
    "extend.Dynamics",
    "extend.Measurement",
]


def public():
    for module, prefix in (
        (dk, ""),
        (dk.paper, "paper."),
        (dk.plot, "plot."),
        (dk.extend, "extend."),
    ):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield prefix + name, value


def signature(fn):
    def shown(p):
        default = type(p.default).__name__ if dataclasses.is_dataclass(p.default) else p.default
        return p.replace(annotation=p.empty, default=default)

    return str(
        inspect.Signature(
            [shown(p) for p in inspect.signature(fn).parameters.values() if p.name != "self"]
        )
    )


def describe():
    for name, value in public():
        if isinstance(value, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
        elif name not in RESULTS:
            yield name + signature(value.__init__ if inspect.isclass(value) else value)
        else:
            yield name
            fields = (
                [field.name for field in dataclasses.fields(value)]
                if dataclasses.is_dataclass(value)
                else []
            )
            for member in sorted({*fields, *dir(value)} - {*dir(RuntimeError)}):
                method = getattr(value, member, None)
                if not member.startswith("_"):
                    yield f"{name}.{member}" + (
                        signature(method) if inspect.isroutine(method) else ""
                    )


def test_the_interface_is_the_pinned_one():
    assert list(describe()) == Path(__file__).with_name("interface.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert not [name for name, value in public() if not value.__doc__]


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
import sys, jax
before = dict(jax.config.values)
import dfekf_jax as dk
dk.paper.methods()
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
print(sys.modules.keys() & {"llvmlite", "matplotlib", "optax", "pandas", "rich"})
"""
    assert python(code).split() == ["set()"]


def test_the_oracle_is_independent():
    for path in (ROOT / "tests" / "oracle").glob("*.py"):
        assert "jax" not in path.read_text(encoding="utf-8")
