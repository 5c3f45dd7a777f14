"""The time of a solve through an `External`, over that of the same model traced.

Both models have 12 states. The quadrotor's outside code is NumPy, and the arm's is CasADi's.
"""

import sys
from functools import partial
from pathlib import Path

import timing  # isort: skip
import casadi
import numpy as np
import sympy

import pmpframe as pmp
from pmpframe._calculus.evaluator import _operations
from pmpframe._calculus.traced import remembered
from pmpframe.plugin import Model

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import robot_arm

RTOL, HOVER = 1e-6, 9.81 / 4


def flight(x, a, sin, cos):
    """Position, velocity, Euler's angles and the body's rates, under four thrusts."""
    (roll, pitch, yaw), (p, q, r), thrust = x[6:9], x[9:], sum(a)
    turning = q * sin(roll) + r * cos(roll)
    return [
        *x[3:6],
        thrust * (cos(yaw) * sin(pitch) * cos(roll) + sin(yaw) * sin(roll)),
        thrust * (sin(yaw) * sin(pitch) * cos(roll) - cos(yaw) * sin(roll)),
        thrust * cos(pitch) * cos(roll) - 9.81,
        p + turning * sin(pitch) / cos(pitch),
        q * cos(roll) - r * sin(roll),
        turning / cos(pitch),
        10 * (a[1] - a[3]) - 0.8 * q * r,
        10 * (a[2] - a[0]) + 0.8 * p * r,
        a[0] - a[1] + a[2] - a[3],
    ]


def quadrotor(rates):
    return pmp.Problem(
        dynamics=lambda x, a, t: rates(x, a),
        running_cost=lambda x, a, t: (a - HOVER) @ (a - HOVER) + 0.1 * x[9:] @ x[9:],
        terminal_constraints=lambda x, t: x - np.r_[3, 2, 1, np.zeros(5), 1, np.zeros(3)],
        initial_state=np.zeros(12),
        horizon=2.0,
        controls=pmp.Box(np.zeros(4), 5),
    )


def quadrotor_code():
    """Its values and its Jacobian, each for one point or for many."""
    x, a = sympy.symbols("x:12"), sympy.symbols("a:4")
    rates = sympy.Matrix(flight(x, a, sympy.sin, sympy.cos))

    def filling(matrix):
        places, entries = zip(*matrix.todok().items(), strict=True)
        function = sympy.lambdify([x, a], list(entries), cse=True)

        def filled(x, a):
            found = np.zeros((*matrix.shape, *x.shape[:-1]))
            for place, entry in zip(places, function(x.T, a.T), strict=True):
                found[place] = entry
            return found.transpose(2, 0, 1) if x.ndim > 1 else found

        return filled

    values = filling(rates)
    return lambda x, a: values(x, a)[..., 0], filling(rates.jacobian([*x, *a]))


def arm_code():
    """The same for the arm, from its trace."""
    w = casadi.SX.sym("w", 18)
    tape = Model.of(robot_arm.problem(robot_arm.in_numpy())).arc.stage.tape
    rates = casadi.vcat(tape.replay(w.elements(), _operations())[6:12])

    def compiled(expression, shape):
        function = casadi.Function("own", [w], [casadi.densify(expression.T)], {"cse": True})
        point, result = np.zeros(18), np.zeros(shape)
        buffer, run = function.buffer()
        buffer.set_arg(0, point.data)
        buffer.set_res(0, result.data)

        def called(*parts, kept=buffer):
            points = np.hstack(parts)
            found = np.empty((*points.shape[:-1], *shape))
            for own, place in zip(points.reshape(-1, 18), found.reshape(-1, *shape), strict=True):
                point[:] = own
                run()
                place[:] = result
            return found

        return called

    return compiled(rates, (6,)), compiled(casadi.jacobian(rates, w), (6, 18))


MODELS = {
    "quadrotor": (quadrotor, lambda x, a: flight(x, a, np.sin, np.cos), quadrotor_code),
    "arm": (robot_arm.problem, robot_arm.in_numpy(), arm_code),
}
WAYS = {
    "batched, with a Jacobian": lambda f, jacobian: pmp.External(f, jacobian, batched=True),
    "batched, without": lambda f, jacobian: pmp.External(f, batched=True),
    "point by point, with": lambda f, jacobian: pmp.External(f, jacobian),
    "point by point, without": lambda f, jacobian: pmp.External(f),
}


ROUNDS = {"quadrotor": 20, "arm": 3}


def cold(problem):
    remembered.cache_clear()
    return pmp.solve(problem, rtol=RTOL)


if __name__ == "__main__":
    print("| Model | Way | Seconds | Over traced | Value's distance |\n|---|---|--:|--:|--:|")
    for name in sys.argv[1:] or MODELS:
        stated, plain, code = MODELS[name]
        pair = code()
        ways = {"traced": plain} | {way: wrapped(*pair) for way, wrapped in WAYS.items()}
        works = {way: partial(cold, stated(own)) for way, own in ways.items()}
        found = timing.in_turns(works, ROUNDS[name])
        least, first = found["traced"]
        for way, (seconds, solution) in found.items():
            apart = abs(solution.value / first.value - 1)
            print(f"| {name} | {way} | {seconds:.3f} | {seconds / least:.1f} | {apart:.0e} |")
