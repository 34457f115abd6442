"""This table fixes the names under which classes and fields appear in checkpoints, saved solutions and model files.

No name in a file is taken from the code. To rename a class or a field, change it here too and keep its stored name.
A listed class cannot be stored with a field that its entry lacks, so a forgotten one fails in the tests and never in a
user's file. Any other class, such as a user's own, is stored under its own names.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cold_jax._utils.module import is_ours


class _Entry(NamedTuple):
    name: str
    fields: dict[str, str]


def _stored(name: str, fields: str = "") -> _Entry:
    """Make an entry from a list such as "x path=trail", in which the field `path` is stored as "trail"."""
    return _Entry(name, {field.split("=")[0]: field.split("=")[-1] for field in fields.split()})


# The key is the name of the class in the code. A checkpoint lists a method's numbers in the order of its fields.
TABLE = {
    # These are the methods, with their scales.
    "ADMM": _stored("ADMM", "penalty gamma local_steps"),
    "AutoCOLD": _stored("AutoCOLD", "width local_steps smoothness penalty mixing review_every precondition=metric"),
    "CCS": _stored("CCS", "compressor gamma scale"),
    "COLD": _stored("COLD", "compressor gamma tau local_steps alpha"),
    "ChocoGossip": _stored("ChocoGossip", "compressor gamma"),
    "ChocoSGD": _stored("ChocoSGD", "compressor eta gamma"),
    "DGD": _stored("DGD", "gamma"),
    "DIGing": _stored("DIGing", "gamma"),
    "DQOA": _stored("DQOA", "compressor eta theta alpha"),
    "DynaCOLD": _stored("DynaCOLD", "compressor gamma tau scale"),
    "EXTRA": _stored("EXTRA", "gamma"),
    "FastGossip": _stored("FastGossip", "width mixing momentum"),
    "Gossip": _stored("Gossip"),
    "LBFGS": _stored("LBFGS", "memory"),
    "LEAD": _stored("LEAD", "compressor eta gamma alpha"),
    "NIDS": _stored("NIDS", "gamma"),
    "OPAPC": _stored("OPAPC", "smoothness strong_convexity spectral_gap spectral_top messages"),
    "ProxSkip": _stored("ProxSkip", "gamma probability"),
    "PushPull": _stored("PushPull", "compressor gamma mixing alpha"),
    "PushPullAverage": _stored("PushPullAverage", "compressor gamma mixing alpha"),
    "TreeNewton": _stored("TreeNewton", "width memory precondition whole_steps masked"),
    "AdaptiveScale": _stored("AdaptiveScale"),
    "GeometricScale": _stored("GeometricScale", "beta factor"),
    # These are the compressors.
    "BiasedQuantizer": _stored("BiasedQuantizer", "l p xi phi"),
    "BlockDCT": _stored("BlockDCT", "shape depth"),
    "Cast": _stored("Cast", "dtype"),
    "FromFunction": _stored("FromFunction", "function cost claim"),
    "Identity": _stored("Identity"),
    "RandomK": _stored("RandomK", "k"),
    "Rescaled": _stored("Rescaled", "inner"),
    "Rotated": _stored("Rotated", "width shrink"),
    "RotatedE8": _stored("RotatedE8"),
    "Rounding": _stored("Rounding", "levels"),
    "StochasticQuantizer": _stored("StochasticQuantizer", "l p"),
    "TopK": _stored("TopK", "k"),
    "_DuckTyped": _stored("_Foreign", "inner"),
    # A user's method or compressor may hold one of these proximal maps.
    "_Ball": _stored("_Ball", "radius"),
    "_Box": _stored("_Box", "low high"),
    "_ElasticNet": _stored("_ElasticNet", "l1 l2"),
    "_GroupLasso": _stored("_GroupLasso", "weights groups"),
    "_Simplex": _stored("_Simplex", "total"),
    # These are the methods' states. Their classes share one name, so the key includes the module.
    "admm.State": _stored("", "x z psi"),
    "auto_cold.State": _stored("", "x z psi estimate descent penalty"),
    "ccs.State": _stored("", "x estimate clock"),
    "choco_gossip.State": _stored("", "x estimate"),
    "choco_sgd.State": _stored("", "x estimate k"),
    "cold.State": _stored("", "x psi estimate"),
    "dgd.State": _stored("", "x"),
    "diging.State": _stored("", "x offset"),
    "dqoa.State": _stored("", "x z memory"),
    "dyna_cold.State": _stored("", "x psi estimate clock"),
    "extra.State": _stored("", "x correction"),
    "fast_gossip.State": _stored("", "x velocity estimate"),
    "gossip.State": _stored("", "x"),
    "lbfgs.State": _stored("", "x move loss gradient secants"),
    "lead.State": _stored("", "x dual memory"),
    "nids.State": _stored("", "x psi prox_move"),
    "opapc.State": _stored("", "x u z"),
    "prox_skip.State": _stored("", "x psi"),
    "push_pull.State": _stored("", "point offset estimates"),
    "tree_newton.State": _stored("", "x estimate length basis model edge multipliers"),
    "_whole_steps.State": _stored("", "x move model is_hessian_due"),
    "_whole_steps.Model": _stored("", "loss gradient hessian"),
    "Multipliers": _stored("", "multiplier penalty curvature"),
    "Edge": _stored("", "near_for is_doubled"),
    "Shared": _stored("", "value=held-by-all"),
    "_subspace.Model": _stored("", "loss gradient hessian radius steepest"),
    "Secants": _stored("", "directions changes scale"),
    "Clock": _stored("", "k largest"),
    "Descent": _stored("", "y point gradient curvature"),
    "CompensatedSum": _stored("", "value lost"),
    "Penalty": _stored("", "c target first rounds adapted=reviewed message point gradient"),
    # These are the other parts of a checkpoint.
    "Carry": _stored("", "state anchor step cost=spent path=trail links warm_duals=tilt evaluation"),
    "Stage": _stored("", "back_offs recoveries smoothness step_scale=boldness"),
    "History": _stored(
        "", "step bits round gradients critical_path_bits loss grad_norm consensus_error round_offs=excess estimate"
    ),
    "Speeds": _stored("", "step rows speeds spans fastest oscillating_spans=crooked"),
    "DiagonalPreconditioner": _stored("", "scale means direction=carrier spares_the_shift"),
    "DensePreconditioner": _stored("", "matrix inverse"),
    "Evaluation": _stored("", "losses gradients"),
    "Anchor": _stored("", "x gradient"),
    "Path": _stored("", "last_point=mark length"),
    "LinkState": _stored("", "channel_state=weather backlog ready stuck remainder sent"),
    "ChannelState": _stored("", "round down worked"),
    "Backlog": _stored("", "owed unconfirmed was_current wanted last_frame"),
    # These say in a model file how a table's columns become features.
    "TableSchema": _stored("table", "columns=sources target by_name=named width missing na_values raw_durations"),
    "SparseSchema": _stored("libsvm", "first width kept"),
    "ColumnSchema": _stored("", "name position=place categories=words boolean unit means reference role"),
}


def _entries(kind: type) -> list[_Entry]:
    """Return the entries of a class and of its bases, nearest first."""
    modules = {base: base.__module__.rpartition(".")[2] for base in kind.__mro__ if is_ours(base)}
    keys = [key for base, module in modules.items() for key in (f"{module}.{base.__name__}", base.__name__)]
    return [TABLE[key] for key in keys if key in TABLE]


def class_name(kind: type) -> str:
    """Return the name under which a class is stored."""
    return TABLE[kind.__name__].name if is_ours(kind) and kind.__name__ in TABLE else kind.__name__


def field_name(kind: type, field: str) -> str:
    """Return the name under which a field of a class is stored."""
    for entry in _entries(kind):
        if field in entry.fields:
            return entry.fields[field]
    if is_ours(kind) and _entries(kind):
        raise KeyError(f"{kind.__name__}.{field} has no stored name; add it to the table in {__name__}.")
    return field


def to_stored(kind: type, fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of an instance of `kind` under their stored names."""
    return {field_name(kind, field): value for field, value in fields.items()}


def from_stored(kind: type, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return stored values under their names in the code. Values that are no field of `kind` are left out."""
    return {field: stored[name] for entry in _entries(kind) for field, name in entry.fields.items() if name in stored}
