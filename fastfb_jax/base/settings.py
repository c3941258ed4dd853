"""The thresholds that several modules share. Any other stands beside its user. None is an option."""

from typing import Any, NamedTuple

import numpy as np


class ByPrecision(NamedTuple):
    """A threshold that depends on the arithmetic. Call it with the dtype."""

    double: float
    single: float

    def __call__(self, dtype: Any) -> float:
        return self.double if dtype == np.float64 else self.single


# Sizes at which the linear algebra changes

# Up to this many entries a product's time is overhead, so the matrix is kept as one dense array.
SMALL_MATRIX = 2**14
# A CPU multiplies rows whose length is no multiple of this partly without vector instructions.
VECTOR_LENGTH = 8
# Up to this length, the entries along an array's last axis are better treated as separate arrays.
SHORT_AXIS = 3
# A joint reduction adds in sequence. For longer arrays a plain one is faster and rounds less.
JOINT_REDUCTION = 4096
# A dense factor needs about 32·order² bytes. Beyond either size nothing is made dense.
MAX_ORDER = 4000
MAX_NEW_ENTRIES = 2**24
# A Jacobian that is not diagonal is formed column by column, which limits its size sooner.
MAX_DENSE_JACOBIAN = 1500
# The time of a product for each nonzero, in dense entries.
NONZERO_COST = 12

# Sparse factorisations

# A pattern is part of the compiled program, so one with more nonzeros is not kept.
MAX_NONZEROS = 2**21
# A factor may have this many entries, and its plan this many products of two tiles or of two nonzeros.
MAX_FACTOR_ENTRIES = 2**25
MAX_UPDATES = 2**22
# A cached analysis is asked for many times while a solve is traced.
CACHED_ANALYSES = 8
# The time of a product of tiles on a CPU, in multiplications of a matrix product.
TILE_COST = 320

# The stopping rule

# The error of a computed residual, and that of the data, in roundings of its terms.
ROUNDINGS = 10
DATA_ROUNDINGS = 2
# θ: the share for which the terms that cancel count.
CANCELLING_SHARE = 0.01
# A row's side may be a rounded sum of terms that are this many times as large as it, or as a typical datum.
SUMMED_SIDES = 16

# The first-order loop

MAX_ITER = 100_000
# Steps between two checks. A check costs about as much as three.
CHUNK = 25
# The primal weight changes by at most this factor at a restart.
WEIGHT_CHANGE = 10
# With an α far above every step count, FastFB and FastRFB are the plain iteration.
PLAIN_ALPHA = 1e9
# On a slow problem, early momentum takes fewest steps.
DEFAULT_ALPHA = 3.0

# Interior-point steps

# Below this residual a point counts as near the solution.
NEAR_SOLUTION = 1e-3
# Near the solution, the general loop gives up after the time of so many factorisations without progress.
PATIENCE = 250

# Giving up

# A residual counts as progress below this share of the lowest so far.
PROGRESS = 0.9
# Rows at a smaller angle than the first repeat each other up to rounding. Below the second they may be meant
# as they are.
REPEATED_ROWS = 1e-6
NEARLY_REPEATED_ROWS = 1e-4

# The Newton phase

# Active-set steps can cycle, so there are only this many in an attempt.
ACTIVE_SET_STEPS = 4
# The line search bisects the logarithm of the length, from this one up.
SHORTEST_STEP = 1e-12
# Fewer steps would not reach the first multiplier update.
NEWTON_BUDGET = (16, 1000)
