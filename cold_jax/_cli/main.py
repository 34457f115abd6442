"""Arguments, and a user's mistakes as one line without a traceback."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cold_jax as cj
from cold_jax._cli import choices, demo, faults, fit, output, predict

_OUT_OF_MEMORY = "The memory ran out; use fewer --nodes or --columns, or --float32."
_FORMATS = "CSV, TSV, Excel, Parquet, LIBSVM or NPZ"


def _output(text: str) -> Path:
    """Checked before the run, so that its result is not lost."""
    path = Path(text).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} must be a file in a folder that exists")
    return path


def _figure(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise argparse.ArgumentTypeError(f"{text} must end in .png, .pdf, .svg or .jpg")
    return _output(text)


def _table(text: str) -> Path:
    if Path(text).suffix.lower() not in (".csv", ".txt", ""):
        raise argparse.ArgumentTypeError(f"{text} must end in .csv, the format that is written")
    return _output(text)


def _reading_arguments(add: Callable[..., Any], missing: str) -> None:
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark (default: detected)")
    add("--encoding", help="the code page (default: detected)")
    add("--missing", choices=["drop", "mean"], help=f"leave out rows with gaps, or fill those in (default: {missing})")


def _file_arguments(parser: argparse.ArgumentParser, tol: str) -> None:
    parser.add_argument("file", type=Path, nargs="+", help=f"{_FORMATS}; of several, each is a node")
    add = parser.add_argument_group("data").add_argument
    add("--target", help="the label column, by name or by position from 0 (default: the last)")
    add("--columns", nargs="+", action="extend", metavar="COLUMN", help="the only ones to use (default: all)")
    add("--drop", nargs="+", action="extend", metavar="COLUMN", help="those to leave out")
    _reading_arguments(add, "refuse")
    add = parser.add_argument_group("model").add_argument
    add("--loss", type=choices.spelled, choices=choices.LOSSES, help="(default: from the labels)")
    add("--l2", type=float, default=1e-3, help="the ridge weight, on standardised coefficients (default: 0.001)")
    add("--l1", type=float, default=0.0, help="the lasso weight, likewise (default: 0)")
    add("--delta", type=float, default=1.0, help="Huber's threshold, in the label's units (default: 1)")
    add("--intercept", action=argparse.BooleanOptionalAction, default=True, help="(default: with one)")
    add("--standardise", "--standardize", action=argparse.BooleanOptionalAction, default=True, help="(default: on)")
    add = parser.add_argument_group("network").add_argument
    add("--nodes", type=int, help="(default: 10, or as many as the edge list has)")
    add(
        "--graph", default="erdos_renyi", help=f"an edge-list file, or one of {', '.join(choices.GRAPHS)} (the default)"
    )
    add("--split", type=choices.spelled, choices=choices.SPLITS, default="random", help="(default: random)")
    faults.add_flags(parser)
    add = parser.add_argument_group("run").add_argument
    flag = add("--compressor", help=f"for methods that take one: {choices.COMPRESSOR_HELP}")
    _keep_abbreviations(parser, flag, "--c", "--co")
    add("--tol", type=float, help=f"the bound on both errors (default: {tol})")
    add("--steps", "--max-steps", type=int, default=200_000, help="the most steps (default: 200000)")
    add("--seed", type=int, default=0, help="for the graph, split, compressor and faults (default: 0)")
    add("--float32", action="store_true", help="work in float32 instead of float64")
    add("--plot", type=_figure, metavar="FIGURE", help="save the error against steps and bits")
    add("--json", action="store_true", help="print the result as JSON")


def _keep_abbreviations(parser: argparse.ArgumentParser, flag: argparse.Action, *spellings: str) -> None:
    """Those that a release took, and that a later flag would make ambiguous."""
    hidden = argparse.SUPPRESS
    parser.add_argument(*spellings, dest=flag.dest, type=flag.type or str, default=hidden, help=hidden)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cold-jax", description=cj.__doc__)
    parser.add_argument("--version", action="version", version=f"cold-jax {cj.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    methods = ", ".join(choices.METHODS)

    command = commands.add_parser("demo", help="compare NIDS, COLD and 1-bit Dyna-COLD on handwritten digits")
    command.add_argument("--mnist", type=Path, metavar="FOLDER", help="do the paper's task on MNIST's IDX files")
    command.add_argument(
        "--plot", "--out", type=_figure, default="cold-jax-demo.png", metavar="FIGURE", help="(default: %(default)s)"
    )
    command.set_defaults(action=demo.run)

    command = commands.add_parser("fit", help="fit a linear model to a file, over a simulated network")
    _file_arguments(command, "as far as the precision allows")
    flag = command.add_argument("--method", default="auto", help=f"one of {methods} (default: auto)")
    _keep_abbreviations(command, flag, "--me")
    flag = command.add_argument(
        "--out", type=_output, help="save .json (the model and its report), .csv (coefficients) or else the solution"
    )
    _keep_abbreviations(command, flag, "--o", "--ou")
    command.add_argument("--test", type=Path, metavar="FILE", help="also judge the model on these rows")
    command.set_defaults(action=fit.fit)

    command = commands.add_parser("predict", help="apply a model to a file")
    command.add_argument("model", type=Path, help="from fit --out MODEL.json")
    command.add_argument("file", type=Path, help=_FORMATS)
    command.add_argument("--out", type=_table, metavar="FILE.csv", help="(default: print)")
    command.add_argument(
        "--target", help="without a header, the position of a column to ignore (default: as in the fit)"
    )
    _reading_arguments(command.add_argument, "as in the fit")
    command.set_defaults(action=predict.run)

    command = commands.add_parser("compare", help="run several methods on a file")
    _file_arguments(command, "1e-6, or 1e-4 with --float32")
    command.add_argument(
        "--methods",
        "--method",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"of {methods} (default: nids cold dyna_cold auto)",
    )
    flag = command.add_argument("--out", type=_output, help="save the table as JSON")
    _keep_abbreviations(command, flag, "--o", "--ou")
    command.set_defaults(action=fit.compare)
    return parser


def _collect_garbage_seldom() -> None:
    """Going over JAX's objects again and again, and once more at exit, takes a second."""
    gc.freeze()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """0 on convergence, 1 if a run did not converge, 2 for a mistake in the input, 130 on Ctrl-C."""
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is ours
        _collect_garbage_seldom()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a column's name must not fail a finished run
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cj.ConvergenceWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"cold-jax: {message}", file=sys.stderr)
            return 0 if arguments.action(arguments) else 1
    except BrokenPipeError:  # as under `head`, which has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, MemoryError, RuntimeError) as error:
        is_memory = (
            isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
        )
        if isinstance(error, RuntimeError) and not is_memory:
            raise
        output.note(f"error: {_OUT_OF_MEMORY if is_memory else error}")
        return 2
    except KeyboardInterrupt:
        print("cold-jax: interrupted", file=sys.stderr)
        return 130
