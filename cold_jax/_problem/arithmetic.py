"""Whether XLA has only plain arithmetic to do for a problem's steps."""

import jax

from cold_jax._problem import jaxprs
from cold_jax._problem.captured import Captured
from cold_jax._problem.linear import LinearLoss, read_by_kernel
from cold_jax._problem.problem import Problem

_SUMS = {"add", "add_any", "sub", "neg", "abs", "max", "min", "reduce_sum"}
_PRODUCTS = {"mul", "div", "square", "sqrt", "integer_pow", "dot_general"}
_CHOICES = {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "clamp", "sign"}
_SHAPES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "convert_element_type"}
_CALLS = {"jit", "closed_call", "custom_jvp_call", "stop_gradient"}
_PLAIN = _SUMS | _PRODUCTS | _CHOICES | _SHAPES | _CALLS


def is_plain_arithmetic(problem: Problem) -> bool:
    """Of the user's loss and prox. A built-in loss counts if a kernel takes its gradient."""
    if isinstance(problem.loss, LinearLoss) and not read_by_kernel(problem.loss, problem.data):
        return False
    parts = jax.tree.leaves((problem.loss, problem.prox), is_leaf=lambda part: isinstance(part, Captured))
    programs = [part.operations.value for part in parts if isinstance(part, Captured)]
    return all(_PLAIN.issuperset(jaxprs.primitives(program.derivative or program.value)) for program in programs)
