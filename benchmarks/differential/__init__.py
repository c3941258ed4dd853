"""Seeded problems, solved by us and judged against independent references, in x and in the gradient.

    python -m benchmarks.differential --count 10000

To look at one problem:

    case = make_case("portfolio", 7)  # case.data, case.problem(), case.reference
    answer = solve(case, "float32")  # status, x, iterations, gradient of case.w·x
    judge(case, answer, "float32")
"""

from benchmarks.differential.cases import Case, Reference
from benchmarks.differential.families import FAMILIES, make_case
from benchmarks.differential.judgement import VERDICTS, Result, judge, verdicts
from benchmarks.differential.solver import Answer, solve

__all__ = [
    "FAMILIES",
    "VERDICTS",
    "Answer",
    "Case",
    "Reference",
    "Result",
    "judge",
    "make_case",
    "solve",
    "verdicts",
]
