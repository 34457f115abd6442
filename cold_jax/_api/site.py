"""`Site` takes part in a study from this process, with this process's data alone."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Self

import jax
import numpy as np

from cold_jax._api import arguments
from cold_jax._api.site_solve import latest_as_solution, prepared_solve, sends_only_sums
from cold_jax._api.site_terms import layout_terms
from cold_jax._api.solve import DEFAULT_STEPS
from cold_jax._api.solving import Options
from cold_jax._monitor.status import Status
from cold_jax._problem.problem import Problem, averaging_problem
from cold_jax._problem.pytrees import flatten
from cold_jax._runtime.history import MetricFunctions
from cold_jax._sites import samples
from cold_jax._sites.agreement import check_same
from cold_jax._sites.calls import Call, Calls, Result
from cold_jax._sites.data_digest import data_digest
from cold_jax._sites.disclosure import MIN_COUNT, MIN_ROWS, Thresholds
from cold_jax._sites.exchange import check_callbacks_can_run
from cold_jax._sites.exposure import FEWEST_TO_MASK, Exposure
from cold_jax._sites.keys import check_cryptography, read_key
from cold_jax._sites.membership import SiteLost
from cold_jax._sites.records import RecordFiles
from cold_jax._sites.row_sets import RowSets
from cold_jax._sites.session import Session
from cold_jax._sites.study import parse_address, read_study
from cold_jax._solution import Solution
from cold_jax._utils import checks
from cold_jax._utils.module import PyTree
from cold_jax.methods._base import Method, compressor_warning


class Site:
    """A site is one node of a study, which runs in its owner's process and talks only to its neighbours.

    Use it in a `with` block, and make the same calls at every site. Links are encrypted, and both ends check keys.
    Three sites or more mask their sums, so that they learn only the totals. If a site crashes and its program is
    started again, all go on from their last iterate. The block ends when all sites have their results.

    Args:
        study: The study file, which all sites hold. Its options for `fit` serve only the command.
        name: This site's name in the study.
        key: The file with this site's secret key, from `cold-jax keygen`. Digests of the samples that were used are
            kept in a folder beside it.
        listen: The "host:port" to listen at, if a tunnel or a router makes it another than the study's address.
        log: A CSV file, to which a row is added for each message that leaves the site.
        transcript: A file, to which each such message is added as a line of JSON, with its payload in hexadecimal.
        min_rows: A problem made from samples is refused if it has fewer than this.
        min_count: Such a problem is also refused if fewer samples than this could be singled out: by a rare class, by a
            column in which only they differ, or by an earlier problem that has all the others. Images and text need
            1, which turns that off.

    Examples:
        >>> import cold_jax as cj
        >>> def mean_age(ages):
        ...     with cj.Site("study.toml", "north", key="north.key") as site:
        ...         total, count = site.average([sum(ages), len(ages)]).params
        ...         return total / count
    """

    def __init__(
        self,
        study: str | os.PathLike[str],
        name: str,
        *,
        key: str | os.PathLike[str],
        listen: str | None = None,
        log: str | os.PathLike[str] | None = None,
        transcript: str | os.PathLike[str] | None = None,
        min_rows: int = MIN_ROWS,
        min_count: int = MIN_COUNT,
    ) -> None:
        check_callbacks_can_run()
        self._study = read_study(study)
        if len(self._study.keys) >= FEWEST_TO_MASK:
            check_cryptography()
        self._thresholds = Thresholds(min_rows, min_count)
        checks.choice("name", name, tuple(self._study.keys))
        self._name = name
        self._key = read_key(key)
        public = self._key.public.decode()
        if public != self._study.keys[name]:
            raise ValueError(
                f"The key in {key} is not the one that {study} lists for {name}; its public key is {public}"
            )
        self._used = RowSets(Path(key).expanduser().absolute(), self._key, min_count)
        self._listen = self._study.addresses.get(name) if listen is None else parse_address(listen)
        self._records = RecordFiles(*(None if file is None else Path(file).expanduser() for file in (log, transcript)))
        self._exposure = Exposure()
        self._exposure.of_sites(len(self._study.keys))
        self._calls: Calls | None = None  # The calls outlast the with block, for `lost_sites` and `traffic`.
        self._is_open = False

    def __enter__(self) -> Self:
        from cold_jax._sites.links import Links  # The links need ZeroMQ, which importing cold_jax must not.

        if self._is_open:
            raise ValueError("This site is open already.")
        links = Links(self._study, self._name, self._key, self._listen, self._records)
        self._calls = Calls(Session(self._study, self._name, links), self._key, self._thresholds, self._exposure)
        self._is_open = True
        return self

    def __exit__(
        self, _kind: type[BaseException] | None, error: BaseException | None, _traceback: TracebackType | None
    ) -> None:
        self._is_open = False
        calls_of(self).close(error)

    @property
    def lost_sites(self) -> list[str]:
        """The names of the sites that have been given up so far."""
        if self._calls is None:
            return []
        return self._calls.session.members.lost_sites

    @property
    def masked(self) -> bool:
        """Whether the other sites have seen only totals of this one's figures. A warning is logged before that ends."""
        return not self._exposure.notices

    @property
    def traffic(self) -> dict[str, dict[str, int]]:
        """For each neighbour, the "bits" of payload that were sent to it, and the "wire_bytes" that they took."""
        if self._calls is None:
            return {}
        links = self._calls.session.links
        return {link.name: {"bits": link.payload_bits, "wire_bytes": link.wire_bytes} for link in links}

    def solve(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        steps: int = DEFAULT_STEPS,
        tol: float | None = None,
        key: jax.Array | None = None,
        record_every: int | None = None,
        progress: bool | None = None,
        metrics: MetricFunctions | None = None,
    ) -> Solution:
        """Reach the minimiser of all sites' data, as `cj.solve` would with one node for each site.

        Args:
            problem: A problem with one node, which holds this site's data. If it is made from samples, then every
                sample of every site counts equally.
            method: The method, with the default of `cj.solve`. Only `TreeNewton` and `LBFGS` keep the run masked.
            steps: The most steps to take.
            tol: The tolerance, as in `cj.solve`. Without one the sites estimate their error, which sums about a
                hundred whole vectors. So give one for thousands of parameters.
            key: The PRNG key, which must be the same at all sites.
            record_every: The steps between rows of the history. By default those take a small share of the bits.
            progress: Whether to show a progress bar, as in `cj.solve`.
            metrics: More columns for this site's history, as in `cj.solve`.

        Returns:
            A `Solution`, whose costs include the monitor's, and whose `node_params` has this site's row alone. If a
            lost site ends the run, it has the last iterate and the status "stalled".
        """
        options = Options(method, steps, tol, key, record_every, progress, metrics)
        solving = prepared_solve(problem, self._thresholds, options)
        columns = samples.check_limits(solving.problem, self._thresholds)
        admit = None
        if columns:
            admit = functools.partial(self._used.admit, samples.row_set(columns, self._used))
        call = new_call(self, functools.partial(solving.run, admit=admit), solving.problem)
        announce_method(self, solving.request.method)
        try:
            solution = calls_of(self).make(call)
            call.keep_answer(solution.steps, flatten(solution.params))
        except SiteLost as error:
            solution = solving.broken_off(call, error)
        arguments.warn(compressor_warning(solving.request.method), solving.request.failure(solution), stacklevel=2)
        return solution

    def average(self, values: PyTree) -> Solution:
        """Find the mean of the sites' values, by one all-reduce. Each site counts equally.

        Args:
            values: This site's number, array or pytree of them, without a node axis.

        Returns:
            A `Solution` whose `params` is the mean, with the same bits at every site.

        Raises:
            ConnectionError: If a lost site leaves no mean to be found.
        """
        problem = averaging_problem(_with_node_axis(values))
        own = np.array(flatten(problem.data, (1,)))[0]
        like = problem.params

        def work(call: Call) -> Solution:
            sites = call.collectives
            sites.session.purpose = "average"
            check_same(sites, {"the call": "average", **layout_terms("values", problem)}, _labels(values))
            size = len(sites.sites)
            if call.common_iterate(own) is None:
                call.keep_answer(1, sites.sum(own / size))
            return latest_as_solution(call, like, Status.converged, f"This is the mean of {size} sites.", None)

        call = new_call(self, work, problem)
        return calls_of(self).make(call)


def new_call(site: Site, work: Callable[[Call], Result], problem: Problem | None = None) -> Call[Result]:
    if not site._is_open:  # noqa: SLF001
        raise ValueError("A site talks only within its with block: write `with cj.Site(...) as site:`.")
    data = b"" if problem is None else data_digest(problem)
    return calls_of(site).new(work, data)


def announce_method(site: Site, method: Method) -> None:
    if not sends_only_sums(method):
        site._exposure.of_method(type(method).__name__)  # noqa: SLF001


def thresholds_of(site: Site) -> Thresholds:
    return site._thresholds  # noqa: SLF001


def row_sets_of(site: Site) -> RowSets:
    return site._used  # noqa: SLF001


def calls_of(site: Site) -> Calls:
    calls = site._calls  # noqa: SLF001
    assert calls is not None, "The site has never been opened."
    return calls


def _labels(values: PyTree) -> list[str] | None:
    """Return the labels of any pandas series or frames, whose entries are averaged by position."""
    axes = [axis for leaf in jax.tree.leaves(values) if hasattr(leaf, "iloc") for axis in leaf.axes]
    return [str(label) for axis in axes for label in axis] or None


def _with_node_axis(values: PyTree) -> PyTree:
    def as_row(leaf: object) -> np.ndarray:
        # Python's floats take JAX's precision, without a warning.
        dtype = jax.dtypes.canonicalize_dtype(float) if type(leaf) in (float, list) else None
        return np.asarray(checks.unmasked("values", leaf), dtype)[None]

    def is_list_of_numbers(part: PyTree) -> bool:
        return isinstance(part, list) and all(np.isscalar(entry) for entry in part)

    return jax.tree.map(as_row, values, is_leaf=is_list_of_numbers)
