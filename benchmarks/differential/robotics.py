"""Contact forces and inverse kinematics."""

import numpy as np

from benchmarks.differential.cases import Case, log_uniform
from benchmarks.differential.qp import qp_case

JOINTS = 7


def contact_forces(rng: np.random.Generator) -> Case:
    """Forces in newtons on four feet, inside friction pyramids, that best give a wanted wrench."""
    mass, friction = log_uniform(rng, 5, 150), rng.uniform(0.3, 1)
    load = 9.81 * mass
    feet = np.array([[x, y, -0.4] for x in (-0.35, 0.35) for y in (-0.2, 0.2)]) + rng.normal(0, 0.05, (4, 3))
    grasp = np.hstack([np.vstack([np.eye(3), np.cross(foot, np.eye(3)).T]) for foot in feet])
    wrench = load * (np.eye(6)[2] + rng.uniform(0.1, 1) * rng.normal(0, np.repeat([0.3, 0.05], 3)))
    weights, ridge = np.repeat([1, log_uniform(rng, 1, 10)], 3), log_uniform(rng, 1e-5, 1e-2)
    pyramid = np.column_stack([np.vstack([np.eye(2), -np.eye(2)]), np.full(4, -friction)])
    data = {
        "P": grasp.T @ (weights[:, None] * grasp) + ridge * np.eye(12),
        "q": -(weights * wrench) @ grasp,
        "G": np.kron(np.eye(4), pyramid),
        "h": np.zeros(16),
        # With no least normal force, a foot that lifts sits at the degenerate apex of its pyramid.
        "lb": np.tile([-np.inf, -np.inf, rng.choice([0, 0.02 * load])], 4),
        "ub": np.tile([np.inf, np.inf, rng.uniform(0.4, 1) * load], 4),
    }
    note = f"{mass:.0f} kg, ridge {ridge:.0e}"
    return qp_case(rng, data, x_unit=load / 4, cost_unit=ridge * (load / 4) ** 2, note=note)


def _jacobian(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The Jacobian of an arm whose wrist axes are nearly aligned, and its least singular value."""
    axes, levers = rng.normal(size=(JOINTS, 3)), rng.normal(0, 0.4, (JOINTS, 3))
    gap = log_uniform(rng, 1e-4, 1e-1)
    for joint, twin in ((6, 4), (2, 0)):
        axes[joint] = axes[twin] + gap * rng.normal(size=3)
        levers[joint] = levers[twin] + gap * rng.normal(size=3)
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    J = np.hstack([np.cross(axes, levers), axes]).T
    return J, np.linalg.svd(J, compute_uv=False)[-1]


def damped_kinematics(rng: np.random.Generator) -> Case:
    """Damped least squares for joint velocities in rad/s, within their limits."""
    (J, least), damping = _jacobian(rng), log_uniform(rng, 1e-5, 1e-2)
    twist = J @ rng.normal(0, 0.5, JOINTS) + log_uniform(rng, 1e-4, 0.3) * rng.normal(size=6)
    lower, upper = rng.uniform(0.1, 2, (2, JOINTS))
    data = {"P": J.T @ J + damping * np.eye(JOINTS), "q": -twist @ J, "lb": -lower, "ub": upper}
    note = f"least singular value {least:.0e}, damping {damping:.0e}"
    return qp_case(rng, data, x_unit=1.0, cost_unit=damping, note=note)


def exact_kinematics(rng: np.random.Generator) -> Case:
    """The joint velocities nearest to a wish that give a twist exactly."""
    J, least = _jacobian(rng)
    lower, upper = rng.uniform(0.3, 2, (2, JOINTS))
    inertia = log_uniform(rng, 0.3, 3, JOINTS)
    data = {
        "P": np.diag(inertia),
        "q": -inertia * rng.normal(size=JOINTS),
        "A": J,
        # Well inside the limits, so that rounding the data leaves the problem feasible.
        "b": J @ (0.8 * rng.uniform(-lower, upper)),
        "lb": -lower,
        "ub": upper,
    }
    return qp_case(rng, data, x_unit=1.0, cost_unit=1.0, note=f"least singular value {least:.0e}")
