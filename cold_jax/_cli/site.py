"""Run the subcommands `keygen` and `site`. A site does what `fit` does, with the other files at other sites."""

import argparse
import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import cold_jax as cj
from cold_jax._api.inference import inference_on
from cold_jax._api.site import calls_of, new_call, row_sets_of, thresholds_of
from cold_jax._api.site_solve import SiteSolve, prepared_solve
from cold_jax._cli import output, preprocessing, setting, site_check
from cold_jax._cli.classes import labels_with_weight
from cold_jax._cli.model import LOSSES
from cold_jax._cli.own_file import OwnFile
from cold_jax._cli.pool import Pool
from cold_jax._cli.preprocessing import TrainingData
from cold_jax._cli.reconcile import reconciled
from cold_jax._cli.result import Fitted, quality_table
from cold_jax._cli.summary import Summary, check_size_of_summary
from cold_jax._sites import keys
from cold_jax._sites.agreement import check_same
from cold_jax._sites.calls import Call
from cold_jax._sites.membership import SiteLost
from cold_jax._sites.session import logger
from cold_jax._sites.study import read_study
from cold_jax._solution import with_traffic
from cold_jax._utils import checks
from cold_jax._utils.formatting import format_bits
from cold_jax._utils.jax_versions import enable_x64
from cold_jax._utils.output_file import is_stream
from cold_jax.data._dataset import ReadResult

_OF_THE_OWNER = (
    "header",
    "decimal",
    "encoding",
    "na_values",
)  # Files may differ in these, so a flag outranks the study.


def keygen(arguments: argparse.Namespace) -> bool:
    print(keys.write_key(arguments.file))
    return True


def site(arguments: argparse.Namespace) -> bool:
    output.check_no_overwrite([arguments.study, arguments.file, arguments.key], [arguments.out, arguments.log])
    own = cj.Site(
        arguments.study,
        arguments.name,
        key=arguments.key,
        listen=arguments.listen,
        log=arguments.log,
        min_rows=arguments.min_rows,
        min_count=arguments.min_count,
    )
    options = _options_of_fit(arguments)
    reading = setting.settle_model_flags(options)
    # Only the command sees categories, so `cj.Site` takes no limit on them.
    thresholds = dataclasses.replace(thresholds_of(own), max_levels=arguments.max_levels)
    try:
        file = OwnFile(arguments.file, reading, options, thresholds, row_sets_of(own))
    except ValueError as refusal:
        if not arguments.check:
            _withdraw(own, refusal)
        raise
    if arguments.check:
        output.note(*file.alone.dataset.notes)
        disclosure = site_check.disclosure_of(file)
        print(output.as_json(disclosure) if arguments.json else site_check.as_text(disclosure))
        return True
    fit = _Fit(own, file, options, arguments)
    output.note(*file.settled_notes)
    if fit.has_older_output:
        output.note(f"{arguments.out} exists. If that is because this study has ended, no other site will answer.")
    with _log_as_notes(), enable_x64(not options.float32), own:
        fit.take_part()
    report = fit.report()
    if report["status"] != "converged":
        output.note(report["message"])
    if fit.result:
        text = output.as_json(report) if arguments.json else _as_text(fit.result.fitted, report)
        output.print_and_save(text, fit.save)
    elif arguments.json:
        print(output.as_json(report))
    return report["status"] == "converged" and not report["lost_sites"]


def _withdraw(own: cj.Site, refusal: ValueError) -> None:
    """Open the links only to leave again, so that the others do not wait. The refusal outranks any error of that."""
    with _log_as_notes(), contextlib.suppress(ValueError, OSError), own:
        raise refusal


def _as_text(fitted: Fitted, report: dict[str, Any]) -> str:
    quality = quality_table({f"the rows of {report['site']}": report["own_rows"]})
    sent = f"{format_bits(report['bits'])} of payload in {report['wire_bytes']:,} bytes"
    return f"{fitted}\n\n{quality}\n\n{report['site']} sent {sent}, over {report['rounds']:,} rounds."


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        output.note(record.getMessage())


@contextlib.contextmanager
def _log_as_notes() -> Iterator[None]:
    notes = _Notes()
    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(notes)


def _options_of_fit(arguments: argparse.Namespace) -> argparse.Namespace:
    """Return the arguments with which `fit` would do what the study asks."""
    given = {name: getattr(arguments, name) for name in _OF_THE_OWNER if getattr(arguments, name) is not None}
    options = argparse.Namespace(**vars(arguments.defaults_of_fit) | read_study(arguments.study).options | given)
    options.loss = options.loss and checks.choice("loss", setting.canonical(options.loss), LOSSES)
    checks.choice("ties", options.ties, ("efron", "breslow"))
    for name in ("columns", "drop", "categorical"):
        if isinstance(value := getattr(options, name), str | int):
            setattr(options, name, [value])
    _method(options, 1)
    return options


def _method(options: argparse.Namespace, dimension: int) -> cj.Method:
    method, *more = setting.make_methods([setting.method_to_fit(options)], options.compressor, dimension)
    if more:
        raise ValueError(f"A study takes one method, found {options.method!r}.")
    return method


@dataclasses.dataclass(frozen=True)
class _Result:
    fitted: Fitted
    sites: list[str]
    lost_sites: list[str]


@dataclasses.dataclass
class _Fit:
    """The whole fit is one call, since sites that lose one of them must agree on categories and scales anew."""

    site: cj.Site
    file: OwnFile
    options: argparse.Namespace
    arguments: argparse.Namespace
    result: _Result | None = None
    failure: str = ""
    _unfinished: tuple[SiteSolve, TrainingData, list[str]] | None = None  # The last iterate is of these.

    @property
    def has_older_output(self) -> bool:
        return self.arguments.out is not None and self.arguments.out.exists() and not is_stream(self.arguments.out)

    def take_part(self) -> None:
        call = new_call(self.site, self._attempt)
        try:
            calls_of(self.site).make(call)
        except SiteLost as error:
            outcome = (
                f"{self.arguments.out} is as an earlier run left it" if self.has_older_output else "there is no model"
            )
            self.failure = f"{error} This run had not begun, so {outcome}."
            if self._unfinished:
                solving, training, sites = self._unfinished
                fitted = Fitted(training, solving.broken_off(call, error), None, len(sites))
                self.result = _Result(fitted, sites, self.site.lost_sites)

    def save(self) -> None:
        if self.result:
            self.result.fitted.save(self.arguments.out, self.report())

    def report(self) -> dict[str, Any]:
        links = self.site.traffic
        own = {"site": self.arguments.name, "links": links}
        own |= {name: sum(link[name] for link in links.values()) for name in ("bits", "wire_bytes")}
        if self.result is None:
            return {
                "status": "stalled",
                "message": self.failure,
                "rounds": 0,
                "lost_sites": self.site.lost_sites,
                **own,
            }
        fitted, rows, sites = self.result.fitted, self.result.fitted.training.rows, self.result.sites
        with np.errstate(all="ignore"):
            own |= {"own_rows": fitted.model.quality(rows), "mean_bits": fitted.solution.bits}
        return fitted.report(sites=sites, lost_sites=self.result.lost_sites, target=rows.dataset.target, **own)

    def _attempt(self, call: Call) -> None:
        sites, options = call.collectives, self.options
        sites.session.purpose = "columns"
        check_same(sites, {"the call": "the command cold-jax site"})
        rows, values = reconciled(self.file, sites)
        sites.session.purpose = "standardising"
        loss, note = self._loss(rows, values, sites)
        training = preprocessing.prepare(rows, values, loss, options, sites)
        if loss == "cox":
            training = _with_an_event(training, sites)
        prox = cj.prox.l1(options.l1) if options.l1 else None
        problem = training.problem([np.arange(len(training.targets))], options, l2=options.l2, prox=prox)
        if options.summary:
            check_size_of_summary(training.schema, problem.dimension)
            self.file.check_summary(problem.dimension)
        method, key = _method(options, problem.dimension), jax.random.key(options.seed)
        solving = prepared_solve(problem, method, self.file.thresholds, options.steps, options.tol, key)
        before = call.latest
        if self._unfinished is None:
            output.note(*filter(None, [note, f"Connected. Fitting with {', '.join(sites.sites)}."]))
        try:
            solution = solving.run(call)
        finally:
            if call.latest is not before:
                self._unfinished = solving, training, sites.sites
        summary, sites.session.purpose = None, "summary"
        if options.summary:
            asked = options.robust, training.weights_are, training.schema.features
            summary = Summary.of(training, solution, lambda: inference_on(solving.backend(call), solution, *asked))
        fitted = Fitted(training, with_traffic(solution, sites.totals.traffic(sites.tree)), summary, len(sites.sites))
        self.result = _Result(fitted, sites.sites, self.site.lost_sites)
        # The others may leave as soon as they hear that this site has finished, so a crash must find the model saved.
        if self.arguments.out and not is_stream(self.arguments.out):
            with contextlib.suppress(OSError):  # The last save reports the error, after the others have their model.
                self.save()

    def _loss(self, rows: ReadResult, values: np.ndarray | None, sites: Pool) -> tuple[str, str | None]:
        if self.options.loss:
            return self.options.loss, None
        if values is None:
            return "least_squares", "The loss is least_squares, since the labels are amounts, or take many values."
        count = int(sites.sum(np.int64(len(rows.dataset.labels))))
        return preprocessing.infer_loss(rows.dataset, labels_with_weight(rows, values, sites), count)


def _with_an_event(training: TrainingData, sites: Pool) -> TrainingData:
    """Let a site without events take part. An event that outlasts all other rows adds nothing to Cox's loss."""
    counts, events = training.roles.get("weights", np.ones(len(training.targets))), training.roles["event"]
    if not sites.maximum(has_event := bool((counts * events).any())):
        raise ValueError("There is no event at any site, since every time is censored; a Cox model needs some.")
    if has_event:
        return training
    is_last = np.arange(len(events)) == counts.argmax()
    times = np.where(is_last, 2 * training.targets.max() + 1, training.targets)
    return dataclasses.replace(training, targets=times, roles={**training.roles, "event": 1.0 * is_last})
