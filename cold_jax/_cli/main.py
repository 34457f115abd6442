"""Parse the command line, run the subcommand, and report a user's mistake in one line without a traceback."""

import argparse
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import cold_jax as cj
from cold_jax._cli import commands, output
from cold_jax._cli.model import LOSSES
from cold_jax._cli.network import GRAPHS
from cold_jax._cli.nodes import SPLITS
from cold_jax._cli.preprocessing import Fault
from cold_jax._cli.program_cache import use_program_cache
from cold_jax._cli.setting import COMPRESSOR_HELP, METHODS, USUAL_L2, canonical
from cold_jax._sites.disclosure import MAX_LEVELS, MIN_COUNT, MIN_ROWS
from cold_jax._utils.checks import KINDS_OF_WEIGHTS

_OUT_OF_MEMORY = "The memory ran out; use fewer --nodes or --columns, or --float32."
_ON_OR_OFF = argparse.BooleanOptionalAction
_FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS, SAS, ARFF, LIBSVM or NPZ"
_FAULT_FLAGS: dict[str, tuple[Callable[..., Fault], str]] = {
    "--message-loss": (cj.faults.MessageLoss, "the fraction of messages that are lost"),
    "--outages": (cj.faults.Outages, "the fraction of rounds in which a link is down"),
    "--sleep": (cj.faults.Sleep, "the fraction of rounds in which a node sleeps"),
}


AddFlag = Callable[..., argparse.Action]  # The `add_argument` of a parser or of one of its groups.


def _output_path(text: str) -> Path:
    """Check an output path before the run, so that the run's result is not lost."""
    path = Path(text).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise argparse.ArgumentTypeError(f"{text} must be a file in a folder that exists")
    return path


def _figure_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise argparse.ArgumentTypeError(f"{text} must end in .png, .pdf, .svg or .jpg")
    return _output_path(text)


def _csv_path(text: str) -> Path:
    if Path(text).suffix.lower() not in (".csv", ".txt", ""):
        raise argparse.ArgumentTypeError(f"{text} must end in .csv, the format that is written")
    return _output_path(text)


def _fault(kind: Callable[..., Fault], text: str) -> Fault:
    try:
        numbers = [float(part) for part in text.split(":", 1)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be RATE or RATE:BURST, such as 0.2 or 0.2:5; found {text!r}") from None
    try:
        return kind(*numbers)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_format_flags(add: AddFlag) -> None:
    """Add the flags that say how a file is written."""
    add("--header", action=_ON_OR_OFF, help="whether the first row holds names (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark (default: detected)")
    meaning = "the only values that are missing, besides an empty cell (default: NA, ? and the like)"
    add("--na-values", nargs="*", action="extend", metavar="VALUE", help=meaning)
    add("--encoding", help="the text encoding (default: detected)")


def _add_reader_flags(add: AddFlag, missing: str) -> None:
    _add_format_flags(add)
    add("--missing", choices=["drop", "mean"], help=f"drop rows with missing values, or impute (default: {missing})")


def _add_problem_flags(parser: argparse.ArgumentParser, tol: str) -> None:
    """Add the flags that `fit` and `compare` share. `tol` describes the default tolerance."""
    parser.add_argument("file", type=Path, nargs="+", help=f"{_FORMATS}; with several files, each is a node")
    _add_data_flags(parser)
    _add_model_flags(parser)
    _add_network_flags(parser)
    _add_fault_flags(parser)
    _add_run_flags(parser, tol)


def _add_data_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("data").add_argument
    add("--target", help="the label column, by name or by position from 0 (default: the last)")
    add("--columns", nargs="+", action="extend", metavar="COLUMN", help="the only columns to use (default: all)")
    add("--drop", nargs="+", action="extend", metavar="COLUMN", help="the columns to leave out")
    meaning = "the columns that hold categories, though they look like numbers or dates"
    add("--categorical", nargs="+", action="extend", metavar="COLUMN", help=meaning)
    add("--event", metavar="COLUMN", help="for --loss cox: 1 for an event, 0 if censored; the target is the time")
    add("--censored", metavar="COLUMN", help="in place of --event: 1 if censored, 0 for an event")
    add("--weights", metavar="COLUMN", help="each row's weight")
    meaning = "counts of identical rows, or a survey's sampling weights (default: counts if all are whole numbers)"
    add("--weights-are", choices=KINDS_OF_WEIGHTS, help=meaning)
    add("--offset", metavar="COLUMN", help="a known term of each row's score, such as the logarithm of its exposure")
    _add_reader_flags(add, "refuse")


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--loss", type=canonical, choices=LOSSES, help="the loss (default: chosen from the labels)")
    meaning = "the ridge weight, on standardised coefficients (default: 0.001, or 0 with --summary)"
    add("--l2", type=float, default=USUAL_L2, help=meaning)
    add("--l1", type=float, default=0.0, help="the lasso weight, on standardised coefficients (default: 0)")
    add("--positive", metavar="LEVEL", help="the class whose odds are modelled (default: the last in sorted order)")
    add("--delta", type=float, default=1.0, help="Huber's threshold, in the label's units (default: 1)")
    add("--ties", choices=["efron", "breslow"], default="efron", help="Cox's rule for tied times (default: efron)")
    add("--intercept", action=_ON_OR_OFF, default=True, help="fit an intercept (default: on)")
    add("--standardise", "--standardize", action=_ON_OR_OFF, default=True, help="scale the features (default: on)")


def _add_network_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("network").add_argument
    add("--site-column", metavar="COLUMN", help="make a node of each value of this column")
    add("--nodes", type=int, help="the number of nodes (default: 10, 1 for cox, or as many as the edge list has)")
    add("--graph", default="erdos_renyi", help=f"an edge-list file, or one of {', '.join(GRAPHS)} (the default)")
    add("--directed", action="store_true", help="let each edge carry messages only from its first node to its second")
    add("--split", type=canonical, choices=SPLITS, default="random", help="how rows go to nodes (default: random)")


def _add_fault_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("faults", "Faults are simulated. One lasts BURST rounds on average.").add_argument
    for name, (kind, meaning) in _FAULT_FLAGS.items():
        add(name, type=functools.partial(_fault, kind), metavar="RATE[:BURST]", help=meaning)
    add("--schedule", nargs="+", type=Path, metavar="EDGES", help="edge-list files, one for each round in turn")


def _add_run_flags(parser: argparse.ArgumentParser, tol: str) -> None:
    add = parser.add_argument_group("run").add_argument
    add("--compressor", help=f"for methods that take one: {COMPRESSOR_HELP}")
    add("--tol", type=float, help=f"the tolerance for the gradient norm and the consensus error (default: {tol})")
    add("--steps", "--max-steps", type=int, default=200_000, help="the step limit (default: 200000)")
    add("--seed", type=int, default=0, help="the seed of the graph, split, compressor and faults (default: 0)")
    add("--float32", action="store_true", help="work in float32 instead of float64")
    add("--plot", type=_figure_path, metavar="FIGURE", help="save the error against steps and bits")
    add("--json", action="store_true", help="print the result as JSON")


def _site_command(name: str, arguments: argparse.Namespace) -> bool:
    from cold_jax._cli import site  # The module loads Arrow and NetworkX, which --help need not wait for.

    return getattr(site, name)(arguments)


def _define_keygen(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=_output_path, help="the file for the secret key, which must not exist")
    command.set_defaults(action=functools.partial(_site_command, "keygen"))


def _define_site(command: argparse.ArgumentParser, defaults_of_fit: argparse.Namespace) -> None:
    add = command.add_argument
    add("study", type=Path, help="the study file, which all sites hold")
    add("name", help="this site's name in the study")
    add("file", type=Path, help=f"this site's rows, as {_FORMATS}")
    add("--key", type=Path, required=True, metavar="FILE", help="this site's secret key, from keygen")
    add("--out", type=_output_path, help="save the model (.json), its coefficients (.csv) or else the solution")
    add("--json", action="store_true", help="print the report as JSON")
    add("--log", type=_output_path, metavar="FILE", help="add a row to this CSV file for each message that is sent")
    meaning = "add each message that is sent to this file, as a line of JSON with its payload"
    add("--transcript", type=_output_path, metavar="FILE", help=meaning)
    add("--check", action="store_true", help="connect to nobody; apply the limits, and print what would be sent")
    add("--listen", metavar="HOST:PORT", help="where to listen (default: this site's address in the study)")
    meaning = "refuse with fewer rows, or with fewer for each of many levels (default: %(default)s)"
    add("--min-rows", type=int, default=MIN_ROWS, metavar="N", help=meaning)
    meaning = "refuse if fewer rows could be singled out; 1 turns that off (default: %(default)s)"
    add("--min-count", type=int, default=MIN_COUNT, metavar="N", help=meaning)
    meaning = "refuse a column with more categories or classes (default: %(default)s)"
    add("--max-levels", type=int, default=MAX_LEVELS, metavar="N", help=meaning)
    _add_format_flags(add)
    command.set_defaults(action=functools.partial(_site_command, "site"), defaults_of_fit=defaults_of_fit)


def _define_demo(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--mnist", type=Path, metavar="FOLDER", help="run the paper's experiment on MNIST's IDX files")
    meaning = "save the figure (default: %(default)s)"
    add("--plot", "--out", type=_figure_path, default="cold-jax-demo.png", metavar="FIGURE", help=meaning)
    add("--sites", action="store_true", help="instead, run three real sites on this machine")
    command.set_defaults(action=commands.demo)


def _define_fit(command: argparse.ArgumentParser) -> None:
    _add_problem_flags(command, "as far as the precision allows")
    add = command.add_argument
    default = "tree_newton, or auto with --compressor, --directed or a fault"
    add("--method", help=f"one of {', '.join(METHODS)} (default: {default})")
    add("--out", type=_output_path, help="save the model (.json), its coefficients (.csv) or else the solution")
    add("--test", type=Path, metavar="FILE", help="also score the model on these rows")
    add("--summary", action="store_true", help="give standard errors, p-values and confidence intervals")
    add("--robust", action="store_true", help="give that summary with robust standard errors, from the sandwich")
    command.set_defaults(action=commands.fit)


def _define_predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, help="a file written by fit --out MODEL.json")
    add("file", type=Path, help=_FORMATS)
    add("--out", type=_csv_path, metavar="FILE.csv", help="save the predictions (default: print them)")
    add("--target", help="without a header, the position of a column to ignore (default: as in the fit)")
    _add_reader_flags(add, "as in the fit")
    command.set_defaults(action=commands.predict)


def _define_compare(command: argparse.ArgumentParser) -> None:
    _add_problem_flags(command, "1e-6, or 1e-4 with --float32")
    add = command.add_argument
    meaning = f"any of {', '.join(METHODS)} (default: nids cold dyna_cold auto)"
    add("--methods", "--method", nargs="+", action="extend", metavar="METHOD", help=meaning)
    add("--bandwidth", type=float, metavar="BITS", help="also model the time, at these bits a second")
    add("--latency", type=float, metavar="SECONDS", help="and at these seconds for each hop")
    add("--out", type=_output_path, help="save the table as JSON")
    command.set_defaults(action=commands.compare, summary=False, robust=False)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="cold-jax", description=cj.__doc__)
    parser.add_argument("--version", action="version", version=f"cold-jax {cj.__version__}")
    add_command = parser.add_subparsers(required=True, metavar="COMMAND").add_parser
    demo = add_command("demo", help="compare NIDS, COLD and 1-bit Dyna-COLD on handwritten digits")
    fit = add_command("fit", help="fit a linear model to a file, over a simulated network")
    keygen = add_command("keygen", help="make a site's secret key, and print its public key")
    site = add_command("site", help="fit a linear model together with the other sites of a study")
    predict = add_command("predict", help="apply a model to a file")
    compare = add_command("compare", help="run several methods on a file")
    _define_demo(demo)
    _define_fit(fit)
    _define_keygen(keygen)
    _define_site(site, defaults_of_fit=fit.parse_args([os.devnull]))
    _define_predict(predict)
    _define_compare(compare)
    return parser


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"cold-jax: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Return 0 on convergence, 1 without it, 2 for a mistake in the input and 130 on Ctrl-C."""
    arguments = _parser().parse_args(argv)
    use_program_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # An unprintable name must not fail a finished run.
    try:
        with warnings.catch_warnings(action="always", category=cj.ConvergenceWarning):
            warnings.showwarning = _print_warning
            has_converged = arguments.action(arguments)
        return 0 if has_converged else 1
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if isinstance(error, BrokenPipeError) and error.filename is None:
            # A reader such as `head` has closed the standard output, which is no error.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        is_memory = isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|Out of memory", str(error))
        if isinstance(error, RuntimeError) and not is_memory:
            raise
        output.note(f"error: {_OUT_OF_MEMORY if is_memory else error}")
        return 2
    except KeyboardInterrupt:
        print("cold-jax: interrupted", file=sys.stderr)
        return 130
