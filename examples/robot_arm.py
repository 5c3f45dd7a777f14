"""A six-joint arm moves with the least effort: in NumPy, and through Pinocchio and MuJoCo.

For the last two, run: pip install pin mujoco
"""

import importlib.util

import numpy as np

import pmpframe as pmp

AXES = np.eye(3)[[2, 1, 1, 1, 2, 1]]
OFFSETS = np.array([[0, 0, 89], [0, 136, 0], [425, -120, 0], [392, 0, 0], [0, 93, 0], [0, 0, -95]])
CENTRES = np.array([[0, 0, 0], [210, 0, 0], [200, 0, 0], [0, 50, 0], [0, 0, -50], [0, 60, 0]])
OFFSETS, CENTRES, MASSES = OFFSETS / 1000, CENTRES / 1000, [3.7, 8.4, 2.3, 1.2, 1.2, 1.2]
INERTIAS = np.array([[10, 10, 7], [15, 227, 227], [4, 49, 49], *[[3, 3, 3]] * 3]) / 1000
LINKS, ARMATURE = list(zip(AXES, OFFSETS, CENTRES, MASSES, INERTIAS, strict=True)), 0.1
TORQUES, SPEEDS = np.array([150, 150, 150, 28, 28, 28.0]), np.repeat([np.inf, 3.15], 6)
START, END = (
    np.r_[-1, -0.8, 1.2, -0.4, np.zeros(8)],
    np.r_[1, -0.6, 0.9, 0.3, 0.8, -0.5, np.zeros(6)],
)


def problem(accelerations):
    return pmp.Problem(
        dynamics=lambda x, a, t: [x[6:], accelerations(x[:6], x[6:], a)],
        running_cost=lambda x, a, t: (a / TORQUES) @ (a / TORQUES),
        terminal_constraints=lambda x, t: x - END,
        initial_state=START,
        horizon=1.2,
        controls=pmp.Box(-TORQUES, TORQUES),
        state_bounds=pmp.Box(-SPEEDS, SPEEDS),
    )


def cross(u, v):
    return np.array([u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)])


def torques(turns, v, dv, gravity):
    """Newton and Euler's recursion, in each link's own frame."""
    w, dw, acceleration, loads = np.zeros(3), np.zeros(3), np.array([0, 0, gravity]), []
    for turn, speed, rise, (axis, offset, centre, mass, inertia) in zip(
        turns, v, dv, LINKS, strict=True
    ):
        acceleration = (acceleration + cross(dw, offset) + cross(w, cross(w, offset))) @ turn
        dw = dw @ turn + cross(w @ turn, axis) * speed + axis * rise
        w = w @ turn + axis * speed
        force = mass * (acceleration + cross(dw, centre) + cross(w, cross(w, centre)))
        loads.append((force, inertia * dw + cross(w, inertia * w) + cross(centre, force)))
    force, moment, found = np.zeros(3), np.zeros(3), []
    for i in reversed(range(6)):
        force, moment = force + loads[i][0], moment + loads[i][1]
        found.insert(0, moment @ AXES[i] + ARMATURE * dv[i])
        force = turns[i] @ force
        moment = turns[i] @ moment + cross(OFFSETS[i], force)
    return np.array(found)


def in_numpy():
    def accelerations(q, v, tau):
        turns = []
        for angle, axis in zip(q, AXES, strict=True):
            along, across = np.outer(axis, axis), np.cross(np.eye(3), axis)
            turns.append(along + (np.eye(3) - along) * np.cos(angle) + across * np.sin(angle))
        mass = np.array([torques(turns, np.zeros(6), unit, 0.0) for unit in np.eye(6)])
        return np.linalg.solve(mass, tau - torques(turns, v, np.zeros(6), 9.81))

    return accelerations


def in_pinocchio():
    import pinocchio as pin

    model, parent = pin.Model(), 0
    for i, (axis, offset, centre, mass, inertia) in enumerate(LINKS):
        joint = pin.JointModelRZ() if axis[2] else pin.JointModelRY()
        parent = model.addJoint(parent, joint, pin.SE3(np.eye(3), offset), f"joint {i}")
        body = pin.Inertia(mass, centre, np.diag(inertia))
        model.appendBodyToJoint(parent, body, pin.SE3.Identity())
    model.armature[:] = ARMATURE
    data = model.createData()
    return pmp.External(
        lambda q, v, tau: pin.aba(model, data, q, v, tau),
        jacobian=lambda q, v, tau: pin.computeABADerivatives(model, data, q, v, tau),
    )


def in_mujoco():
    import mujoco

    spec = mujoco.MjSpec()
    body = spec.worldbody
    for axis, offset, centre, mass, inertia in LINKS:
        body = body.add_body(pos=offset, ipos=centre, mass=mass, inertia=inertia)
        body.explicitinertial = True
        body.add_joint(axis=axis, armature=ARMATURE)
    model = spec.compile()
    data = mujoco.MjData(model)

    def accelerations(q, v, tau):
        data.qpos, data.qvel, data.qfrc_applied = q, v, tau
        mujoco.mj_forward(model, data)
        return data.qacc

    return pmp.External(accelerations)


if __name__ == "__main__":
    for library, make in ("numpy", in_numpy), ("pinocchio", in_pinocchio), ("mujoco", in_mujoco):
        if importlib.util.find_spec(library):
            solution = pmp.solve(problem(make()), rtol=1e-4)
            print(f"{library:<10} {solution!r} in {solution.seconds:.2f} s")
