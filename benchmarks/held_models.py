"""Problems with held controls, and their answers by other means."""

import casadi as ca
import numpy as np
from collocation import POINTS, SLOPES, STAGES, WEIGHTS
from scipy.linalg import expm

import pmpframe as pmp


class Linear:
    """A random linear-quadratic problem on these pieces, stated in units that span `decades`."""

    def __init__(self, seed, states, controls, starts, horizon, decades=0.0):
        random, d, m = np.random.default_rng(seed), states, controls
        self.starts, self.horizon = np.asarray(starts, dtype=float), horizon
        self.flow = np.hstack([random.normal(size=(d, d)) / d**0.5, random.normal(size=(d, m))])
        root = random.normal(size=(d + m, d + m))
        self.weight = root @ root.T / (d + m) + 0.1 * np.eye(d + m)
        self.final, self.start = np.diag(random.uniform(0, 2, d)), random.normal(size=d) + 0.1
        self.x, self.a, (self.t, self.cost) = np.split(
            10 ** random.uniform(-decades / 2, decades / 2, d + m + 2), [d, d + m]
        )

    def problem(self, bound=np.inf, max_move=np.inf, move_cost=0.0, previous=None):
        """Those four are in plain units."""

        def plain(x, a):
            return np.concatenate([x / self.x, a / self.a])

        return pmp.Problem(
            dynamics=lambda x, a, t: self.x / self.t * (self.flow @ plain(x, a)),
            running_cost=lambda x, a, t: (
                self.cost / self.t * (plain(x, a) @ self.weight @ plain(x, a))
            ),
            terminal_cost=lambda x, t: self.cost * ((x / self.x) @ self.final @ (x / self.x)),
            initial_state=self.x * self.start,
            horizon=self.t * self.horizon,
            controls=pmp.Box(-bound * self.a, bound * self.a),
            hold=pmp.Hold(
                times=self.t * self.starts,
                max_move=max_move * self.a,
                move_cost=move_cost * self.cost / self.a**2,
                previous=None if previous is None else previous * self.a,
            ),
        )

    def pieces(self):
        """Each one's map from (x, a) to the next x, and its cost's matrix, as Van Loan has them."""
        d, n = self.flow.shape
        flow = np.vstack([self.flow, np.zeros((n - d, n))])
        generator = np.block([[-flow.T, self.weight], [0 * flow, flow]])
        for step in np.diff(self.starts, append=self.horizon):
            both = expm(step * generator)
            yield both[n : n + d, n:], both[n:, n:].T @ both[:n, n:]

    def riccati(self):
        """The value, and the gains (K, m, d), in the problem's units."""
        d, to_go, gains = len(self.x), self.final, []
        for onward, weight in list(self.pieces())[::-1]:
            whole = weight + onward.T @ to_go @ onward
            gains.append(-np.linalg.solve(whole[d:, d:], whole[d:, :d]))
            to_go = whole[:d, :d] + whole[:d, d:] @ gains[-1]
        value = self.cost * self.start @ to_go @ self.start
        return value, np.array(gains[::-1]) * self.a[:, None] / self.x

    def programme(self, bound, max_move, move_cost, previous):
        """The value and the controls (K, m) of that `problem`, by a quadratic programme."""
        import quadprog

        m, count = len(self.a), len(self.starts) * len(self.a)
        every = np.eye(count + 1)  # All is linear in the controls and a 1.
        x, form = np.outer(self.start, every[-1]), np.zeros((count + 1, count + 1))
        for k, (onward, weight) in enumerate(self.pieces()):
            w = np.vstack([x, every[m * k : m * (k + 1)]])
            x, form = onward @ w, form + w.T @ weight @ w
        first = every[:m] if previous is None else previous * every[[-1] * m]
        moves = every[:count] - np.vstack([first, every[: count - m]])
        form += x.T @ self.final @ x + move_cost * moves.T @ moves
        rows = [
            limit * every[-1] + sign * own
            for own, limit in ((every[:count], bound), (moves, max_move))
            for sign in (-1, 1)
            if limit < np.inf
        ]
        rows = np.vstack([*rows, every[-1:]])
        a = quadprog.solve_qp(form[:-1, :-1], -form[-1, :-1], rows[:, :-1].T, -rows[:, -1])[0]
        return self.cost * np.append(a, 1) @ form @ np.append(a, 1), a.reshape(-1, m) * self.a


def collocated(problem, intervals, solver="ipopt", tolerance=1e-8):
    """The value and the controls of a held problem, by CasADi with so many intervals to a piece.

    The problem has equal pieces, a `Box`, a previous control, and no constraint but on its moves.
    Each node carries the last control, which is the order that fatrop needs.
    """
    hold, box, d, m = (
        problem.hold,
        problem.controls,
        problem.initial_state.size,
        len(problem.hold.previous),
    )
    pieces = hold.pieces or round(problem.horizon / hold.period)
    node, a, step = ca.SX.sym("x", d + m), ca.SX.sym("a", m), problem.horizon / pieces / intervals
    point = np.array(ca.vertsplit(node[:d])), np.array(ca.vertsplit(a)), 0.0
    rates = ca.vcat(list(problem.dynamics(*point))), problem.running_cost(*point)
    stage = ca.Function("stage", [node[:d], a], [step * each for each in rates]).map(STAGES)
    inner, x, defects = ca.SX.sym("s", d, STAGES * intervals), node[:d], []
    cost = ca.sum1(hold.move_cost * (a - node[d:]) ** 2)
    for own in ca.horzsplit(inner, STAGES):
        drift, running = stage(own, a)
        defects.append(ca.vec(ca.horzcat(x, own) @ SLOPES - drift))
        x, cost = own[:, len(POINTS) - 1], cost + running @ WEIGHTS
    after, own = ca.SX.sym("y", d + m), ca.vertcat(node, a, ca.vec(inner))
    rows = ca.vertcat(after - ca.vertcat(x, a), *defects, a - node[d:])
    piece = ca.Function("piece", [own, after], [cost, rows]).map(pieces)

    w = ca.MX.sym("w", own.numel() * pieces + d + m)
    blocks = ca.reshape(w[: -d - m], -1, pieces)
    costs, rows = piece(blocks, ca.horzcat(blocks[: d + m, 1:], w[-d - m :]))
    first = np.append(problem.initial_state, hold.previous)
    guess = np.concatenate(
        [first, hold.previous, np.tile(problem.initial_state, STAGES * intervals)]
    )
    lower, upper = np.full((2, pieces, len(guess)), [[[-np.inf]], [[np.inf]]])
    lower[:, d + m : d + 2 * m], upper[:, d + m : d + 2 * m] = box.lower, box.upper
    lower[0, : d + m] = upper[0, : d + m] = first
    limits = np.tile(np.append(np.zeros(rows.size1() - m), hold.max_move + np.zeros(m)), pieces)
    options = {"print_time": False, "expand": True}
    if solver == "ipopt":
        options["ipopt"] = {
            "print_level": 0,
            "sb": "yes",
            "tol": tolerance,
            "bound_relax_factor": 0,
        }
    else:
        options |= {"structure_detection": "auto", "equality": (limits == 0).tolist()}
        options["fatrop"] = {"print_level": 0, "tol": tolerance}
    nlp = ca.nlpsol("held", solver, {"x": w, "f": ca.sum2(costs), "g": ca.vec(rows)}, options)
    found = nlp(
        x0=np.append(np.tile(guess, pieces), first),
        lbx=np.append(lower, np.full(d + m, -np.inf)),
        ubx=np.append(upper, np.full(d + m, np.inf)),
        lbg=-limits,
        ubg=limits,
    )
    controls = np.reshape(found["x"].full()[: -d - m], (pieces, -1))[:, d + m : d + 2 * m]
    return float(found["f"]) if nlp.stats()["success"] else np.nan, controls
