"""Run the subcommands `keygen` and `site`. A site does what `fit` does, with the other files at other sites."""

import argparse
import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import cold_jax as cj
from cold_jax._api.inference import inference_on
from cold_jax._api.site import announce_method, calls_of, new_call, row_sets_of, thresholds_of
from cold_jax._api.site_solve import SiteSolve, prepared_solve
from cold_jax._api.solving import Options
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
from cold_jax._sites.collectives import Collectives
from cold_jax._sites.cox import count_sites_with_events
from cold_jax._sites.membership import SiteLost
from cold_jax._sites.session import logger
from cold_jax._sites.study import read_study
from cold_jax._solution import with_traffic
from cold_jax._utils import checks
from cold_jax._utils.formatting import format_bits
from cold_jax._utils.jax_versions import enable_x64
from cold_jax._utils.output_file import is_stream
from cold_jax.data._dataset import ReadResult

# The sites' files may differ in these options, so an owner's flag outranks the study.
_OF_THE_OWNER = ("header", "decimal", "encoding", "na_values")


def keygen(arguments: argparse.Namespace) -> bool:
    print(keys.write_key(arguments.file))
    return True


def site(arguments: argparse.Namespace) -> bool:
    with _log_as_notes():
        return _run_site(arguments)


def _run_site(arguments: argparse.Namespace) -> bool:
    outputs = [arguments.out, arguments.log, arguments.transcript]
    output.check_no_overwrite([arguments.study, arguments.file, arguments.key], outputs)
    own = cj.Site(
        arguments.study,
        arguments.name,
        key=arguments.key,
        listen=arguments.listen,
        log=arguments.log,
        transcript=arguments.transcript,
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
    announce_method(own, _method(options, 1))
    if arguments.check:
        output.note(*file.alone.dataset.notes)
        disclosure = site_check.disclosure_of(file, own.masked)
        print(output.as_json(disclosure) if arguments.json else site_check.as_text(disclosure))
        return True
    fit = _Fit(own, file, options, arguments)
    output.note(*file.settled_notes)
    if fit.has_older_output:
        output.note(f"{arguments.out} exists. If that is because this study has ended, no other site will answer.")
    with enable_x64(not options.float32), own:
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
    with contextlib.suppress(ValueError, OSError), own:
        raise refusal


def _as_text(fitted: Fitted, report: dict[str, Any]) -> str:
    quality = quality_table({f"the rows of {report['site']}": report["own_rows"]})
    sent = f"{format_bits(report['bits'])} of payload in {report['wire_bytes']:,} bytes"
    masks = "Its sums were masked." if report["masked"] else "The run was not masked."
    return f"{fitted}\n\n{quality}\n\n{report['site']} sent {sent}, over {report['rounds']:,} rounds. {masks}"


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
    of_the_study = read_study(arguments.study).options
    of_the_owner = {name: getattr(arguments, name) for name in _OF_THE_OWNER if getattr(arguments, name) is not None}
    options = argparse.Namespace(**(vars(arguments.defaults_of_fit) | of_the_study | of_the_owner))
    if options.loss:
        options.loss = checks.choice("loss", setting.canonical(options.loss), LOSSES)
    checks.choice("ties", options.ties, ("efron", "breslow"))
    for name in ("columns", "drop", "categorical"):
        value = getattr(options, name)
        if isinstance(value, str | int):
            setattr(options, name, [value])
    _method(options, 1)  # A mistake in the method is refused before any link is opened.
    return options


def _method(options: argparse.Namespace, dimension: int) -> cj.Method:
    method, *more = setting.make_methods([setting.method_to_fit(options)], options.compressor, dimension)
    if more:
        raise ValueError(f"A study takes one method, found {options.method!r}.")
    return method


class _Result(NamedTuple):
    fitted: Fitted
    sites: list[str]
    lost_sites: list[str]


class _Unfinished(NamedTuple):
    """The attempt that the call's last iterate belongs to."""

    solving: SiteSolve
    training: TrainingData
    sites: list[str]


@dataclasses.dataclass
class _Fit:
    """The whole fit is one call, since sites that lose one of them must agree on categories and scales anew."""

    site: cj.Site
    file: OwnFile
    options: argparse.Namespace
    arguments: argparse.Namespace
    result: _Result | None = None
    failure: str = ""
    _unfinished: _Unfinished | None = None

    @property
    def has_older_output(self) -> bool:
        out = self.arguments.out
        return out is not None and out.exists() and not is_stream(out)

    def take_part(self) -> None:
        call = new_call(self.site, self._attempt)
        try:
            calls_of(self.site).make(call)
        except SiteLost as error:
            outcome = "there is no model"
            if self.has_older_output:
                outcome = f"{self.arguments.out} is as an earlier run left it"
            self.failure = f"{error} This run had not begun, so {outcome}."
            if self._unfinished is not None:
                solving, training, sites = self._unfinished
                fitted = Fitted(training, solving.broken_off(call, error), None, len(sites))
                self.result = _Result(fitted, sites, self.site.lost_sites)

    def save(self) -> None:
        if self.result:
            self.result.fitted.save(self.arguments.out, self.report())

    def report(self) -> dict[str, Any]:
        links = self.site.traffic
        of_this_site = {
            "site": self.arguments.name,
            "masked": self.site.masked,
            "links": links,
            "bits": sum(link["bits"] for link in links.values()),
            "wire_bytes": sum(link["wire_bytes"] for link in links.values()),
        }
        if self.result is None:
            return {
                "status": "stalled",
                "message": self.failure,
                "rounds": 0,
                "lost_sites": self.site.lost_sites,
                **of_this_site,
            }
        fitted = self.result.fitted
        rows = fitted.training.rows
        with np.errstate(all="ignore"):
            quality = fitted.model.quality(rows)
        return fitted.report(
            sites=self.result.sites,
            lost_sites=self.result.lost_sites,
            target=rows.dataset.target,
            **of_this_site,
            own_rows=quality,
            mean_bits=fitted.solution.bits,
        )

    def _attempt(self, call: Call) -> None:
        sites = call.collectives
        options = self.options

        sites.session.purpose = "columns"
        check_same(sites, {"the call": "the command cold-jax site"})
        rows, labels = reconciled(self.file, sites)

        sites.session.purpose = "standardising"
        loss, loss_note = self._loss(rows, labels, sites)
        training = preprocessing.prepare(rows, labels, loss, options, sites)
        if loss == "cox":
            training = _with_an_event(training, sites)

        solving = self._prepared_solve(training)
        if self._unfinished is None:
            if loss_note:
                output.note(loss_note)
            output.note(f"Connected. Fitting with {', '.join(sites.sites)}.")
        iterate_before = call.latest
        try:
            solution = solving.run(call)
        finally:
            if call.latest is not iterate_before:
                self._unfinished = _Unfinished(solving, training, sites.sites)

        def infer() -> cj.Inference:
            names = training.schema.features
            return inference_on(solving.backend(call), solution, options.robust, training.weights_are, names)

        sites.session.purpose = "summary"
        summary = Summary.of(training, solution, infer) if options.summary else None
        with_all_traffic = with_traffic(solution, sites.totals.traffic(sites.tree))
        fitted = Fitted(training, with_all_traffic, summary, len(sites.sites))
        self.result = _Result(fitted, sites.sites, self.site.lost_sites)
        # The others may leave as soon as they hear that this site has finished, so a crash must find the model saved.
        if self.arguments.out and not is_stream(self.arguments.out):
            with contextlib.suppress(OSError):  # The last save reports the error, after the others have their model.
                self.save()

    def _loss(self, rows: ReadResult, labels: np.ndarray | None, sites: Pool) -> tuple[str, str | None]:
        """Return the loss, and a note that says why if the study names none."""
        if self.options.loss:
            return self.options.loss, None
        if labels is None:
            return "least_squares", "The loss is least_squares, since the labels are amounts, or take many values."
        pooled_rows = int(sites.sum(np.int64(len(rows.dataset.labels))))
        return preprocessing.infer_loss(rows.dataset, labels_with_weight(rows, labels, sites), pooled_rows)

    def _prepared_solve(self, training: TrainingData) -> SiteSolve:
        options = self.options
        prox = cj.prox.l1(options.l1) if options.l1 else None
        one_shard = [np.arange(len(training.targets))]
        problem = training.problem(one_shard, options, l2=options.l2, prox=prox)
        if options.summary:
            check_size_of_summary(training.schema, problem.dimension)
            self.file.check_summary(problem.dimension)
        method = _method(options, problem.dimension)
        key = jax.random.key(options.seed)
        return prepared_solve(problem, self.file.thresholds, Options(method, options.steps, options.tol, key))


def _with_an_event(training: TrainingData, sites: Collectives) -> TrainingData:
    """Let a site without events take part. An event that outlasts all other rows adds nothing to Cox's loss."""
    events = training.roles["event"]
    weights = training.roles.get("weights", np.ones(len(events)))
    has_event = bool((weights * events).any())
    if not count_sites_with_events(sites, has_event):
        raise ValueError("There is no event at any site, since every time is censored; a Cox model needs some.")
    if has_event:
        return training
    is_last = np.arange(len(events)) == weights.argmax()
    times = np.where(is_last, 2 * training.targets.max() + 1, training.targets)
    return dataclasses.replace(training, targets=times, roles={**training.roles, "event": is_last.astype(float)})
