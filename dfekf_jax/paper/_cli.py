"""The `dfekf` command."""

import argparse
import hashlib
import io
import itertools
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from .._estimators.method import Method
from .._method.runge_kutta import RungeKutta
from .._method.schemes import EulerMaruyama, ItoTaylor
from .._study.monte_carlo import monte_carlo
from .._study.study import Study
from . import _report
from ._methods import methods
from ._published import GAMMAS
from ._scenarios import TIMES, example1

_QUICK_GAMMAS = (1e-1, 1e-4, 1e-8, 1e-14)
_TRUTHS = {"euler": EulerMaruyama, "ito": ItoTaylor, "runge-kutta": RungeKutta}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number, 1 or more, not {text!r}")
    return int(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 to 2^63 - 1, not {text!r}")
    return int(text)


def _gamma(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dfekf")
    summary = "Run the paper's study of Example 1. Run it again to resume after an interruption."
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("paper", help=summary, description=summary).add_argument
    names = [*methods(), _report.DEFAULT]
    add("--quick", action="store_true", help="16 runs at four values of gamma")
    add(
        "--out",
        type=Path,
        default=Path("paper-results"),
        metavar="DIR",
        help="default: %(default)s",
    )
    add("--runs", type=_count, help="default: 100")
    add("--seed", type=_seed, default=0, help="default: %(default)s")
    add("--gamma", type=_gamma, nargs="+", help="default: 1e-1, 1e-2, ... 1e-14")
    add(
        "--filters",
        nargs="+",
        choices=names,
        default=names,
        metavar="NAME",
        help=f"any of {', '.join(names)}",
    )
    add("--euler-substeps", type=_count, default=512, metavar="L", help="default: %(default)s")
    add("--ito-substeps", type=_count, default=64, metavar="L", help="default: %(default)s")
    add("--truth", choices=_TRUTHS, default="euler", help="the simulator; default: %(default)s")
    add("--truth-substeps", type=_count, default=2000, metavar="L", help="default: %(default)s")
    return parser


def _study(options: argparse.Namespace, cells: list[_report.Cell]) -> None:
    """Fill `cells`, and keep the CSV file up to date with them."""
    runs = options.runs or (16 if options.quick else 100)
    gammas = dict.fromkeys(options.gamma or (_QUICK_GAMMAS if options.quick else GAMMAS))
    named = methods(options.euler_substeps, options.ito_substeps) | {_report.DEFAULT: Method()}
    chosen = {name: method for name, method in named.items() if name in options.filters}
    # The paper's filters have files of their own, which older studies resume from.
    default = {name: chosen.pop(name) for name in [_report.DEFAULT] if name in chosen}
    groups = [group for group in (chosen, default) if group]
    meshes = options.euler_substeps, options.ito_substeps, options.truth, options.truth_substeps
    for (number, gamma), group in itertools.product(enumerate(gammas, start=1), groups):
        # Other options get other files, so that a quick study and a full one can share a folder.
        settings = repr((runs, options.seed, list(group), meshes))
        tag = hashlib.sha256(settings.encode()).hexdigest()[:10]
        path = options.out / "studies" / f"{tag}-gamma-{gamma!r}.npz"
        try:
            monte_carlo(
                jax.random.key(options.seed),
                example1(gamma),
                TIMES,
                group,
                runs=runs,
                scheme=_TRUTHS[options.truth](options.truth_substeps),
                start="mean",
                bound=False,
                path=path,
                progress=f"γ = {gamma:g} ({number} of {len(gammas)}):",
            )
        finally:
            if path.exists():
                cells += _report.finished_cells(gamma, Study.load(path))
                _report.write_cells(options.out / "results.csv", cells)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for a terminal that has no Greek
    cells: list[_report.Cell] = []
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        _study(options, cells)
    except KeyboardInterrupt:
        print(
            f"Interrupted with {len(cells)} cells kept. The same command resumes.", file=sys.stderr
        )
        return 130
    except (OSError, ValueError) as error:
        print(f"dfekf paper: {error}", file=sys.stderr)
        return 1
    _report.draw(options.out, cells)
    print(_report.tables(cells))
    print(f"\nWrote results.csv, accuracy.png and time.png to {options.out}")
    return 0
