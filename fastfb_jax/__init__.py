"""Fast Forward-Backward splitting for JAX: compiled, batched and differentiable convex solves."""

from fastfb_jax.api import stored as _stored
from fastfb_jax.api.cold_start import cold_start
from fastfb_jax.api.explain import explain
from fastfb_jax.api.prepare import prepare
from fastfb_jax.api.progress import progress_bar
from fastfb_jax.api.solve import solve
from fastfb_jax.api.trace import Trace, split, trace
from fastfb_jax.engine.reporting import SolverError, SolverWarning
from fastfb_jax.engine.solution import Solution, Status
from fastfb_jax.functions import complex as _complex
from fastfb_jax.functions.affine import AffineSet, HalfSpace, Hyperplane
from fastfb_jax.functions.balls import L1Ball, L2Ball, LInfBall
from fastfb_jax.functions.base import Function
from fastfb_jax.functions.box import Box
from fastfb_jax.functions.calculus import Scaled, SeparableSum, Shifted, Tilted
from fastfb_jax.functions.cones import Orthant, SecondOrderCone
from fastfb_jax.functions.conjugate import Conjugate
from fastfb_jax.functions.custom import Projection, Prox
from fastfb_jax.functions.distance import Distance
from fastfb_jax.functions.entrywise import ElasticNet, Hinge, Huber, Quantile, SquaredL2
from fastfb_jax.functions.exponential_cone import ExponentialCone
from fastfb_jax.functions.l1 import L1
from fastfb_jax.functions.linear import Linear
from fastfb_jax.functions.log_det import LogDet
from fastfb_jax.functions.logarithmic import LogBarrier, NegativeEntropy
from fastfb_jax.functions.norms import L2, GroupLasso, LInf
from fastfb_jax.functions.power_cone import PowerCone
from fastfb_jax.functions.simplex import CappedSimplex, Simplex
from fastfb_jax.functions.smooth import LeastSquares, Logistic, Quadratic, Smooth
from fastfb_jax.functions.spectral import NuclearNorm, PSDCone
from fastfb_jax.functions.total_variation import differences
from fastfb_jax.interop.cvxpy import CvxpySolver, cvxpy_layer
from fastfb_jax.interop.files.reader import read_problem
from fastfb_jax.interop.optax import optax_fastfb
from fastfb_jax.interop.plots import plot_convergence
from fastfb_jax.methods.accelerated_proximal_point import AcceleratedProximalPoint
from fastfb_jax.methods.attouch_cabot import AttouchCabot
from fastfb_jax.methods.base import Method, State
from fastfb_jax.methods.crifba import CRIFBA
from fastfb_jax.methods.douglas_rachford import DouglasRachford
from fastfb_jax.methods.fast_fb import FastFB
from fastfb_jax.methods.fast_km import FastKM
from fastfb_jax.methods.fast_rfb import FastRFB
from fastfb_jax.methods.fista import FISTA
from fastfb_jax.methods.flag import FLAG
from fastfb_jax.methods.forward_reflected_backward import ForwardReflectedBackward
from fastfb_jax.methods.halpern import Halpern
from fastfb_jax.methods.heavy_ball import HeavyBall
from fastfb_jax.methods.inertial_proximal_point import InertialProximalPoint
from fastfb_jax.methods.krasnoselskii_mann import KrasnoselskiiMann
from fastfb_jax.methods.lorenz_pock import LorenzPock
from fastfb_jax.methods.moudafi_oliny import MoudafiOliny
from fastfb_jax.methods.tseng import Tseng
from fastfb_jax.problems.types import QP, Composite, Inclusion
from fastfb_jax.splittings.admm import ADMM
from fastfb_jax.splittings.base import Split
from fastfb_jax.splittings.forward_backward import ForwardBackward
from fastfb_jax.splittings.primal_dual import PrimalDual
from fastfb_jax.tracing.records import Snapshot

_stored.answer_to_old_names()
_complex.accept_complex([value for value in vars().values() if isinstance(value, type)])

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "CRIFBA",
    "FISTA",
    "FLAG",
    "L1",
    "L2",
    "QP",
    "AcceleratedProximalPoint",
    "AffineSet",
    "AttouchCabot",
    "Box",
    "CappedSimplex",
    "Composite",
    "Conjugate",
    "CvxpySolver",
    "Distance",
    "DouglasRachford",
    "ElasticNet",
    "ExponentialCone",
    "FastFB",
    "FastKM",
    "FastRFB",
    "ForwardBackward",
    "ForwardReflectedBackward",
    "Function",
    "GroupLasso",
    "HalfSpace",
    "Halpern",
    "HeavyBall",
    "Hinge",
    "Huber",
    "Hyperplane",
    "Inclusion",
    "InertialProximalPoint",
    "KrasnoselskiiMann",
    "L1Ball",
    "L2Ball",
    "LInf",
    "LInfBall",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogDet",
    "Logistic",
    "LorenzPock",
    "Method",
    "MoudafiOliny",
    "NegativeEntropy",
    "NuclearNorm",
    "Orthant",
    "PSDCone",
    "PowerCone",
    "PrimalDual",
    "Projection",
    "Prox",
    "Quadratic",
    "Quantile",
    "Scaled",
    "SecondOrderCone",
    "SeparableSum",
    "Shifted",
    "Simplex",
    "Smooth",
    "Snapshot",
    "Solution",
    "SolverError",
    "SolverWarning",
    "Split",
    "SquaredL2",
    "State",
    "Status",
    "Tilted",
    "Trace",
    "Tseng",
    "cold_start",
    "cvxpy_layer",
    "differences",
    "explain",
    "optax_fastfb",
    "plot_convergence",
    "prepare",
    "progress_bar",
    "read_problem",
    "solve",
    "split",
    "trace",
]
