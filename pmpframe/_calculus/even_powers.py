"""Recognise a sum of even powers, which is convex however flat it is."""

from collections.abc import Iterable

from .tape import LEAVES, Tape


def is_sum_of_even_powers(tape: Tape, output: int, variables: Iterable[int]) -> bool:
    """Whether this output is affine in these inputs, plus Σ c uᵏ with u affine, k even and c > 0.

    c and k must be numbers on the tape, since a parameter could have either sign.
    """
    nodes = tape.nodes
    degrees = tape.node_degrees(variables)
    positive = {
        i: own[0] for i, (name, own) in enumerate(nodes) if name == "constant" and own[0] > 0
    }
    # The base and the exponent of each node that is a positive multiple of a power.
    powers = {i: (i, 1.0) for i, degree in enumerate(degrees) if degree == 1}
    sums = {i for i, degree in enumerate(degrees) if degree <= 1}
    for i, (name, operands) in enumerate(nodes):
        if i in sums or name in LEAVES:
            continue
        u, v = operands[0], operands[-1]
        if name == "multiply" and u in positive:
            u, v = v, u
        if name in ("multiply", "divide") and v in positive:
            sums |= {i} if u in sums else set()
            powers |= {i: powers[u]} if u in powers else {}
        elif name == "multiply" and u in powers and v in powers and powers[u][0] == powers[v][0]:
            powers[i] = powers[u][0], powers[u][1] + powers[v][1]
        elif name == "power" and degrees[u] == 1 and v in positive:
            powers[i] = u, positive[v]
        elif u in sums and (
            (name == "add" and v in sums) or (name == "subtract" and degrees[v] <= 1)
        ):
            sums.add(i)
        if i in powers and powers[i][1] % 2 == 0:
            sums.add(i)
    return tape.outputs[output] in sums
