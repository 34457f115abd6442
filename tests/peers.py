"""A slow reference for runs under faults: each node is an object with its own memory and an inbox.

Only `Air` sees the faults. It asks the nodes that are awake what they send, counts that, and delivers what arrives.
A method may broadcast once in a step, and then agree on two numbers.
"""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np

import cold_jax as cj
from cold_jax._utils import prng
from cold_jax.compressors import Identity
from cold_jax.compressors._base import message_bits

AGREED_BITS = 2 * 64


def gamma_bits(number):
    return 2 * number.bit_length() - 1


@dataclasses.dataclass(frozen=True)
class Message:
    bits: int
    content: object = None


class Air:
    def __init__(self, channel):
        self.channel, self.channel_state, self.bits = channel, channel.initial_state(), 0
        self.arcs = list(zip(channel.receivers.tolist(), channel.senders.tolist(), strict=True))
        self._next = jax.jit(
            lambda channel_state: (channel.availability(channel_state), channel.next_state(channel_state))
        )

    def run(self, peers):
        """Until every node has taken its steps."""
        now = 0
        while not all(peer.is_done for peer in peers):
            availability, self.channel_state = self._next(self.channel_state)
            awake, expected, arrives = jax.device_get(availability)
            self.working = {arc for arc, works in zip(self.arcs, arrives, strict=True) if works}
            present = [peer for peer in peers if awake[peer.name]]
            up = [{j for (i, j), ok in zip(self.arcs, expected, strict=True) if ok and i == p.name} for p in present]
            for peer in present:
                peer.wake(now)
            for number in range(max(len(peer.all_reduces) for peer in peers)):
                self.talk({p.name: p.all_reduces[number].round(now) for p in present if number < len(p.all_reduces)})
                for peer in present:
                    peer.wake(now)
            self.talk({peer.name: peer.round(now, links) for peer, links in zip(present, up, strict=True)})
            now += 1

    def talk(self, speakers):
        """Each is a generator, which yields a message or None in each part of a round, and is sent its inbox."""
        inboxes = dict.fromkeys(speakers)
        while speakers:
            sent = {}
            for name, speaker in list(speakers.items()):
                try:
                    sent[name] = speaker.send(inboxes[name])
                except StopIteration:
                    del speakers[name]
            sent = {name: message for name, message in sent.items() if message is not None}
            self.bits += sum(message.bits for message in sent.values())
            inboxes = {i: {j: sent[j].content for j in sent if (i, j) in self.working} for i in speakers}


class AllReduce:
    """One node's part in one."""

    def __init__(self, peer, began, value):
        self.peer, self.began, self.value = peer, began, value
        self.joined = began if peer.name == 0 else None
        self.parent, self.children, self.confirmed, self.doubts = None, {}, 0, False
        self.result = None

    def subtree(self):
        reports = [report for report in self.children.values() if report]
        return 1 + sum(size for size, _ in reports), self.value + sum(total for _, total in reports)

    def one_of(self, names, now):
        salt = prng.scramble(np.array([now], np.uint32))
        return max(names, key=lambda name: prng.scramble(np.array([name], np.uint32) ^ salt)[0], default=None)

    def round(self, now):
        if now <= self.began:
            return
        peer, name_bits = self.peer, len(self.peer.weights).bit_length()
        callers = yield Message(1, self.joined is not None) if self.result is None else None

        size, total = self.subtree()
        request = None
        if self.joined is None:
            if (chosen := self.one_of([j for j in callers if callers[j]], now)) is not None:
                request = Message(name_bits, ("join", chosen, None))
        elif (
            self.parent in callers and self.joined <= now - 2 and all(self.children.values()) and size > self.confirmed
        ):
            report = Message(name_bits + AGREED_BITS + peer.size.bit_length(), ("report", self.parent, (size, total)))
            request = Message(name_bits, ("probe", self.parent, None)) if self.doubts else report
        inbox = yield Message(1, ("offer", None, None)) if self.result is not None and callers else request

        mine = {j: (kind, report) for j, (kind, to, report) in inbox.items() if to == peer.name}
        self.children |= {j: report for j, (kind, report) in mine.items() if kind != "probe"}
        offers = [j for j, (kind, _, _) in inbox.items() if kind == "offer" and self.result is None]
        bits = len(peer.weights) * bool(mine) + name_bits * bool(offers)
        inbox = yield Message(bits, (set(mine), self.one_of(offers, now))) if bits else None

        is_asked = any(asked == peer.name for _, asked in inbox.values())
        if request is not None:
            kind, to, _ = request.content
            heard = to in inbox and peer.name in inbox[to][0]
            if kind == "join" and heard:
                self.parent, self.joined = to, now
            self.confirmed = size if kind == "report" and heard else self.confirmed
            self.doubts = kind != "join" and not heard

        inbox = yield Message(AGREED_BITS + gamma_bits(self.result[1] - self.began), self.result) if is_asked else None
        self.result = next(iter(inbox.values()), self.result)
        size, total = self.subtree()
        if peer.name == 0 and size == peer.size and self.result is None:
            self.result = total / size, self.began + -(-2 * (now - self.began) // peer.period) * peer.period


class OneNode(cj.Nodes):
    """Its arrays with a halo have the node's own row, and then a row for every name, which only messages fill."""

    def __init__(self, name, key, gradient, given):
        self.heard, self.weights, self.agreed, self.share = given
        ids = jnp.concatenate([name[None], jnp.arange(len(self.weights), dtype=name.dtype)])
        notes = {"sent": jnp.zeros_like(self.heard[0]), "bits": 0, "agrees": False, "value": jnp.zeros(2), "work": 0}
        super().__init__(
            types.SimpleNamespace(ids=ids, rows=1, size=len(self.weights), is_remote=False), key, notes, gradient
        )

    dual_damping = property(lambda self: self.share)

    def _count_gradients(self, gradients):
        self._cost = {**self._cost, "work": self._cost["work"] + gradients}

    def broadcast(self, vectors, compressor=None):
        compressor = compressor or Identity()
        sent = compressor(self._keys()[0], vectors[0])
        self._cost = {**self._cost, "sent": sent, "bits": message_bits(compressor, len(sent), sent.dtype)}
        return jnp.concatenate([sent[None], self.heard])

    def disagreement(self, view):
        return self.weights[None] @ (view[:1] - view[1:])

    def mean(self, values):
        self._cost = {**self._cost, "agrees": True, "value": values[0]}
        return self.agreed


@functools.partial(jax.jit, static_argnums=0)
def evaluate(part, method, state, name, key, loss, given):
    nodes = OneNode(name, key, lambda x, _: x @ loss[0] - loss[1], given)
    return getattr(method, part)(state, nodes), nodes._cost


class Peer:
    """`rules` are the protocol's constants, which every node is set up with."""

    def __init__(self, name, weights, loss, start, method, key, steps, rules):
        self.name, self.weights, self.loss, self.method, self.key, self.steps = name, weights, loss, method, key, steps
        self.rules, self.size, self.period, self.window = rules, rules.size, rules.period, rules.window or 1
        self.d, self.step, self.began, self.past, self.all_reduces = len(start), 0, 0, [], []
        self.state, notes = self.run("init", start[None], ~np.uint32(0))
        self.gradients, self.phase = int(notes["work"]), "before"
        self.is_view = [np.ndim(leaf) > 0 and len(leaf) > 1 for leaf in jax.tree.leaves(self.state)]
        self.view_bits = 64 * self.d * sum(self.is_view)
        self.frames, self.last_frame = [], -1
        # Of each neighbour: its estimates before some step, its frames since then, and the last of them.
        self.copies = {j: (0, self.estimates(self.state, 0)) for j in weights}
        self.received, self.latest = {j: {} for j in weights}, dict.fromkeys(weights)
        self.current_in, self.wanted = dict.fromkeys(weights), dict.fromkeys(weights, False)
        self.confirmed = dict.fromkeys(weights, 0)  # how many of this node's frames

    is_done = property(lambda self: self.step == self.steps)

    def run(self, part, state, step, heard=None, links=(), agreed=(0.0, 0.0)):
        rows, weights = np.zeros((self.size, self.d)), np.zeros(self.size)
        for j, vector in (heard or {}).items():
            rows[j], weights[j] = vector, self.weights[j] * (j in links)
        given, key = (rows, weights, np.array(agreed), self.rules.dual_damping), derive(self.key, np.uint32(step))
        return jax.device_get(evaluate(part, self.method, state, np.int32(self.name), key, self.loss, given))

    def estimates(self, state, row):
        return [leaf[row] for leaf, is_view in zip(jax.tree.leaves(state), self.is_view, strict=True) if is_view]

    def with_views(self, state, j, rows):
        leaves, structure = jax.tree.flatten(jax.tree.map(np.array, state))
        for leaf, row in zip([leaf for leaf, ok in zip(leaves, self.is_view, strict=True) if ok], rows, strict=True):
            leaf[1 + j] = row
        return structure.unflatten(leaves)

    def copy_of(self, j):
        """Its estimates before this step, from its frames and what all nodes shared in their steps."""
        since, rows = self.copies[j]
        for step in sorted(step for step in self.received[j] if since <= step < self.step):
            state, agreed = self.past[step]
            after, _ = self.run("step", self.with_views(state, j, rows), step, {j: self.received[j][step]}, (), agreed)
            rows = self.estimates(after, 1 + j)
        self.copies[j] = self.step, rows
        return rows

    def stepped(self, agreed=(0.0, 0.0)):
        state = self.state
        for j in self.counted if self.view_bits else ():
            state = self.with_views(state, j, self.copy_of(j))
        return self.run(
            "step", state, self.step, {j: self.received[j][self.step] for j in self.counted}, self.counted, agreed
        )

    def wake(self, now):
        """Ends what has ended by now, and goes through the steps that it has missed."""
        while not self.is_done:
            if self.phase == "before" and self.began < now:
                self.begin(late=True)
            elif self.phase == "talking" and self.began + self.window <= now:
                if self.notes["agrees"]:
                    self.all_reduces.append(AllReduce(self, self.began + self.window - 1, self.stepped()[1]["value"]))
                    self.phase = "agreeing"
                else:
                    self.end((0.0, 0.0), self.began + self.window)
            elif self.phase == "agreeing" and self.all_reduces[-1].result is not None:
                mean, resume = self.all_reduces[-1].result
                self.end(mean, resume + 1)
            else:
                return

    def begin(self, late):
        self.phase, self.counted = "talking", set()
        self.notes = self.stepped()[1]
        self.takes_it = not late or self.notes["agrees"] or self.rules.window is not None
        if self.takes_it:
            header = gamma_bits(self.began - self.last_frame) + 2 if self.view_bits else 0
            previous = self.frames[-1].content[0] if self.frames else None
            self.frames.append(Message(int(self.notes["bits"]) + header, (self.step, previous, self.notes["sent"])))
            self.last_frame = self.began
            self.wanted = dict.fromkeys(self.weights, True) if late else self.wanted

    def end(self, agreed, next_round):
        after, notes = self.stepped(agreed)
        self.past.append((self.state, agreed))
        self.state = jax.tree.map(lambda new, old: new if self.takes_it or not new.ndim else old, after, self.state)
        self.gradients += int(notes["work"]) * bool(self.takes_it)
        self.step, self.began, self.phase = self.step + 1, next_round, "before"

    def unconfirmed(self, j, until=None):
        return sum(frame.bits for frame in self.frames[self.confirmed[j] : until])

    def again(self, names, until, most_bits):
        """The frames up to `until` that any of these neighbours may lack, or the estimates if those are shorter."""
        frames = self.frames[min((self.confirmed[j] for j in names), default=len(self.frames)) : until]
        if (bits := sum(frame.bits for frame in frames)) < most_bits:
            return Message(bits, (None, [frame.content for frame in frames]))
        return Message(most_bits, (self.estimates(self.state, 0), [self.frames[-1].content]))

    def take_in(self, j, estimates, frames):
        if estimates is not None and self.latest[j] != self.step:
            self.copies[j], self.latest[j] = (self.step, estimates), frames[-1][1]
        for step, previous, vector in frames:
            if previous == self.latest[j]:
                self.received[j][step], self.latest[j] = vector, step

    def round(self, now, up):
        if self.phase == "before" and self.began == now and not self.is_done:
            self.begin(late=False)
            yield from self.first_round(up)
        elif self.phase == "talking":
            yield from self.further_round(up)

    def first_round(self, up):
        frame, replay = self.frames[-1], self.again([j for j in up if self.wanted[j]], -1, self.view_bits)
        estimates, frames = replay.content
        inbox = yield Message(replay.bits + frame.bits, (estimates, [*frames, frame.content])) if up else None
        for j, content in inbox.items():
            self.take_in(j, *content)

        # Where only outages and schedules strike, a sender could work the answers out, and they are free.
        answers = {j: (self.latest[j] == self.step, j in inbox, self.current_in[j] == self.step - 1) for j in up}
        bits = sum(3 if self.view_bits and not current else 1 for current, _, _ in answers.values())
        self.current_in |= {j: self.step for j in up if answers[j][0]}
        inbox = yield Message(bits * self.rules.needs_answers, answers)
        for j in self.weights:
            current, heard, was_current = inbox[j][self.name] if j in inbox else (False, False, False)
            self.confirmed[j] = len(self.frames) - (not current) if current or was_current else self.confirmed[j]
            hopeful = j in inbox or self.wanted[j] or self.rules.silence_is_a_miss
            is_short = self.unconfirmed(j) // self.rules.tries <= frame.bits
            self.wanted[j] = not current and (j not in up or heard or (is_short and hopeful))
            self.counted |= {j} if current and answers[j][0] else set()

    def further_round(self, up):
        tried, open_links = [j for j in up if self.wanted[j]], up - self.counted
        replay = self.again(tried, None, self.view_bits + int(self.notes["bits"]))
        inbox = (
            yield Message(replay.bits + bool(open_links) * self.rules.needs_answers, replay.content)
            if open_links
            else None
        )
        for j, content in inbox.items():
            self.take_in(j, *content)

        answers = {j: self.latest[j] == self.step for j in open_links if j in inbox}
        bits = min(len(answers) * (len(self.weights).bit_length() + 1), 2 * len(self.weights))
        inbox = yield Message(bits * self.rules.needs_answers, answers) if answers else None
        self.wanted |= dict.fromkeys(tried, False)
        for j in [j for j in inbox if self.name in inbox[j]]:
            self.wanted[j] = not inbox[j][self.name]
            self.confirmed[j] = self.confirmed[j] if self.wanted[j] else len(self.frames)
            self.counted |= {j} if answers[j] and not self.wanted[j] else set()


derive = jax.jit(prng.fold_in)


def run_peers(channel, network, hessians, linear, starts, method, key, steps):
    """The iterates, and the mean bits and gradients of a node, for fᵢ(x) = ½xᵀHᵢx − bᵢᵀx."""
    rules = types.SimpleNamespace(
        size=network.size,
        period=len(channel.schedule),
        window=None if channel.window is None else int(channel.window),
        **{name: getattr(channel, name) for name in ("dual_damping", "needs_answers", "tries", "silence_is_a_miss")},
    )
    peers = [
        Peer(
            i,
            {j: w for j, w in enumerate(row) if w and j != i},
            (hessians[i], linear[i]),
            starts[i],
            method,
            key,
            steps,
            rules,
        )
        for i, row in enumerate(network.weights)
    ]
    air = Air(channel)
    air.run(peers)
    gradients = sum(peer.gradients for peer in peers)
    return np.concatenate([peer.state.x for peer in peers]), air.bits // len(peers), gradients // len(peers)
