"""The flags for faults."""

import argparse
import functools
from pathlib import Path
from typing import Any

import cold_jax as cj
from cold_jax._cli import choices

_SPELLS = {
    "--message-loss": (cj.faults.MessageLoss, "the share of messages that are lost"),
    "--outages": (cj.faults.Outages, "the share of rounds in which a link is down"),
    "--sleep": (cj.faults.Sleep, "the share of rounds in which a node sleeps"),
}


def _spells(kind: Any, text: str) -> Any:
    try:
        numbers = [float(part) for part in text.split(":", 1)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be RATE or RATE:BURST, such as 0.2 or 0.2:5; found {text!r}") from None
    try:
        return kind(*numbers)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("faults", "BURST is the mean length of a spell, in rounds.").add_argument
    for flag, (kind, meaning) in _SPELLS.items():
        add(flag, type=functools.partial(_spells, kind), metavar="RATE[:BURST]", help=meaning)
    add("--schedule", nargs="+", type=Path, metavar="EDGES", help="edge-list files, one for each round in turn")


def chosen(arguments: argparse.Namespace) -> list[Any]:
    schedule = arguments.schedule and cj.faults.Schedule(
        [choices.graph_in(path, connected=False) for path in arguments.schedule]
    )
    return list(filter(None, (arguments.message_loss, arguments.outages, arguments.sleep, schedule)))
