"""Run cases in other processes, so that a crash or a hang costs only its own case."""

import multiprocessing
import queue
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from experiments.accelerator.case import Case, Record

_SECONDS_TO_EXIT = 10


class Worker:
    """This runs cases one after another in a process, which it starts when a case needs it."""

    def __init__(self) -> None:
        self._process: BaseProcess | None = None

    def run(self, case: Case, quick: bool, patience: float) -> Record:
        """Return the case's record, or that of a failure if there is none after `patience` seconds."""
        process = self._process or self._start()
        try:
            self._connection.send((case, quick))
            if self._connection.poll(patience):
                record = self._connection.recv()
            else:
                record = Record(status="failed", message=f"The case had not ended after {patience:g} seconds.")
        except (EOFError, ConnectionError):
            process.join(_SECONDS_TO_EXIT)
            record = Record(status="failed", message=f"The case's process ended with status {process.exitcode}.")
        # An error on a GPU can spoil all later work of its process.
        if case.alone or record["status"] == "failed":
            self.stop()
        return record

    def stop(self) -> None:
        """End the process, and with it its hold on the device."""
        process = self._process
        self._process = None
        if process is not None:
            process.kill()
            process.join()

    def _start(self) -> BaseProcess:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()
        return self._process


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent handles Ctrl-C, and ends this process.
    while True:
        case, quick = connection.recv()
        connection.send(case.run(quick))


def run_cases(cases: Sequence[Case], jobs: int, quick: bool, patience: float) -> Iterator[tuple[Case, Record]]:
    """Run up to `jobs` cases at a time, and yield each with its record as soon as it has ended."""
    workers = [Worker() for _ in range(jobs)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(case: Case) -> tuple[Case, Record]:
        worker = idle.get()
        try:
            return case, worker.run(case, quick, patience)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(jobs)
    try:
        for future in as_completed([threads.submit(run, case) for case in cases]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.stop()
