"""A table with raw columns at unequal sites, and statsmodels' fits to it."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

import cold_jax as cj

ROWS, CUTS = 400, [7, 150, 190]
SHARDS, NETWORK = np.split(np.arange(ROWS), CUTS), cj.networks.path(4)
SITE = np.searchsorted(CUTS, np.arange(ROWS), side="right")

_generator = np.random.default_rng(0)
_z = _generator.normal(size=(ROWS, 4)) + SITE[:, None] / 4
FEATURES = pd.DataFrame(
    {
        "age": 60 + 10 * _z[:, 0],
        "income": 4e4 * np.exp(_z[:, 1] / 2),
        "year": np.round(2010 + 3 * _z[:, 2] + _z[:, 0]),
        "treated": 1.0 * (_z[:, 3] > 0.5),
    }
)
_scores = _z @ [0.5, -0.3, 0.2, 0.4]
OFFSET, WEIGHTS = _generator.normal(size=ROWS) / 2, _generator.integers(0, 4, ROWS)
EVENTS = _generator.random(ROWS) < 0.7
TARGETS = {
    "least_squares": 100 + _scores + _generator.standard_t(5, ROWS),
    "logistic": 1 * (_generator.random(ROWS) < special.expit(_scores)),
    "poisson": _generator.poisson(np.exp(_scores + OFFSET)),
    "softmax": (np.outer(_scores, [0, 1, -1]) + _generator.gumbel(size=(ROWS, 3))).argmax(axis=1),
    "cox": np.ceil(8 * _generator.exponential(np.exp(-_scores))),  # Many times are tied.
}
TARGETS["huber"] = TARGETS["least_squares"]


def objective(name, features=FEATURES, rows=slice(None), shards=SHARDS, **options):
    if name == "cox":
        return cj.objectives.cox(features, TARGETS[name][rows], EVENTS[rows], shards, **options)
    return getattr(cj.objectives, name)(features, TARGETS[name][rows], shards, intercept=True, **options)


def by_statsmodels(name, features=FEATURES, weights=1, offset=None, robust=False, ties="efron"):
    """Weights become repeated rows, and the intercept comes last."""
    rows = np.repeat(np.arange(ROWS), weights)
    a, y, offset = np.asarray(features, float)[rows], TARGETS[name][rows], None if offset is None else offset[rows]
    if name == "cox":
        model = sm.PHReg(y, a - a.mean(axis=0), EVENTS[rows], strata=SITE[rows], offset=offset, ties=ties)
        return model.fit()
    a, kind = sm.add_constant(a, prepend=False), "HC0" if robust else "nonrobust"
    if name == "least_squares":
        return sm.OLS(y - (0 if offset is None else offset), a).fit(cov_type=kind)
    if name == "softmax":
        return sm.MNLogit(y, a).fit(cov_type=kind, disp=False)
    family = sm.families.Poisson() if name == "poisson" else sm.families.Binomial()
    return sm.GLM(y, a, family, offset=offset).fit(cov_type=kind, tol=1e-12)
