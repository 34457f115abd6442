"""Define `Inference`, which holds estimates with their covariance, and derives tests and intervals from them."""

import dataclasses

import numpy as np
import scipy

from cold_jax._problem.pytrees import flatten, unflatten
from cold_jax._utils import checks
from cold_jax._utils.formatting import estimate_columns, format_estimates
from cold_jax._utils.module import PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Inference:
    """This is the result of `inference`: estimates with their uncertainty. It prints as a table.

    Attributes:
        params: The estimates, in the problem's pytree.
        covariance: Their covariance matrix, for the entries of all leaves of `params` in turn.
        names: A name for each of those entries.
        bits: What a node sent for these figures, on average.
        degrees_of_freedom: Those of Student's t, or None if the normal distribution is used.
        log_likelihood: That of a built-in likelihood without sampling weights, and otherwise None. For Cox's model it
            is the partial one.
        deviance: Twice the log-likelihood that a perfect fit would gain, or None where that has no meaning. For least
            squares it is the sum of the squared residuals.
        notes: Sentences that say how to read the figures.
        dispersion: For a Poisson model, Pearson's χ² for each degree of freedom, which is near 1 if the counts vary as
            much as the model says. Otherwise it is None.

    Examples:
        >>> import cold_jax as cj, numpy as np
        >>> problem = cj.objectives.least_squares(np.ones((4, 1)), [1.0, 2.0, 2.0, 5.0], shards=[[0, 1], [2, 3]])
        >>> network = cj.networks.path(2)
        >>> cj.inference(problem, network, [2.5]).standard_errors.round(3)
        array([0.866])
    """

    params: PyTree
    covariance: np.ndarray
    names: tuple[str, ...]
    bits: int
    degrees_of_freedom: float | None
    log_likelihood: float | None
    deviance: float | None
    notes: tuple[str, ...]
    dispersion: float | None = None

    @property
    def standard_errors(self) -> PyTree:
        """These are the estimates' standard deviations, in the pytree of `params`."""
        return unflatten(np.sqrt(np.diag(self.covariance).clip(min=0)), self.params)

    @property
    def z(self) -> PyTree:
        """These are the estimates divided by their standard errors. With Student's t they are also called t values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return unflatten(flatten(self.params) / flatten(self.standard_errors), self.params)

    @property
    def p_values(self) -> PyTree:
        """These are the two-sided p-values of the hypotheses that each parameter is zero."""
        below = -abs(flatten(self.z))
        freedom = self.degrees_of_freedom
        return unflatten(
            2 * (scipy.special.ndtr(below) if freedom is None else scipy.special.stdtr(freedom, below)), self.params
        )

    def intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return Wald's confidence intervals, which are the estimates plus or minus a multiple of the standard errors.

        Args:
            level: The probability that an interval covers the true value, between 0 and 1.

        Returns:
            The lower and the upper ends, each in the pytree of `params`.
        """
        if not checks.number("level", level) < 1:
            raise ValueError(f"level must be below 1, such as 0.95 for 95%; found {level:g}.")
        tail = (1 - level) / 2
        freedom = self.degrees_of_freedom
        multiple = -(scipy.special.ndtri(tail) if freedom is None else scipy.special.stdtrit(freedom, tail))
        centre = flatten(self.params)
        width = multiple * flatten(self.standard_errors)
        return unflatten(centre - width, self.params), unflatten(centre + width, self.params)

    def __repr__(self) -> str:
        return format_estimates(
            self, self.names, {name: flatten(column) for name, column in estimate_columns(self).items()}
        )
