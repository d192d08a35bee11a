"""Independent values of psi for sites in any geometry. Nothing here imports the package."""

import itertools

import numpy as np
import scipy.sparse
from oracles import _leading


def steps(shape, periodic):
    """(site, next site, axis) for each edge of a grid."""
    sites = list(itertools.product(*map(range, shape)))
    for (i, site), axis in itertools.product(enumerate(sites), range(len(shape))):
        ahead = list(site)
        ahead[axis] += 1
        if periodic and shape[axis] > 2:
            ahead[axis] %= shape[axis]
        if tuple(ahead) in sites:
            yield i, sites.index(tuple(ahead)), axis


def psi(moves, start, s, b=lambda x: 0):
    """``moves(x)`` yields (changes by site, rate, a). Over the states that ``start`` reaches."""
    states, entries = [tuple(start)], []
    index = {states[0]: 0}
    for k, x in enumerate(states):
        entries.append((-s * b(x), k, k))
        for changes, rate, a in moves(x):
            if rate > 0:
                y = tuple(changes.get(i, value) for i, value in enumerate(x))
                if y not in index:
                    index[y] = len(states)
                    states.append(y)
                entries += [(rate * np.exp(-s * a), k, index[y]), (-rate, k, k)]
    values, *ends = zip(*entries, strict=True)
    return _leading(scipy.sparse.csr_array((values, ends), (len(states),) * 2))


def around(edges, x, i):
    return [x[j + k - i] for j, k, *_ in edges if i in (j, k)]


def east(edges, c):
    def moves(x):
        for i, j, _ in edges:
            yield {j: 1 - x[j]}, x[i] * (1 - c if x[j] else c), 1

    return moves


def fa(edges, c, held=()):
    def moves(x):
        for i in set(range(len(x))) - set(held):
            yield {i: 1 - x[i]}, sum(around(edges, x, i)) * (1 - c if x[i] else c), 1

    return moves


def contact(edges, lam, h):
    def moves(x):
        for i in range(len(x)):
            yield {i: 1 - x[i]}, 1 if x[i] else lam * sum(around(edges, x, i)) + h, 1

    return moves


def asep(edges, p, q, current):
    def moves(x):
        for i, j, axis in edges:
            yield {i: 0, j: 1}, p[axis] * x[i] * (1 - x[j]), axis == 0 if current else 1
            yield {i: 1, j: 0}, q[axis] * x[j] * (1 - x[i]), -int(axis == 0) if current else 1

    return moves


def energy(edges, field):
    def of(x):
        spins = 2 * np.array(x) - 1
        return -sum(spins[i] * spins[j] for i, j, *_ in edges) - field * spins.sum()

    return of


def ising(edges, beta, field, a):
    def moves(x):
        for i in range(len(x)):
            rise = 2 * (2 * x[i] - 1) * (sum(2 * y - 1 for y in around(edges, x, i)) + field)
            yield {i: 1 - x[i]}, 1 / (1 + np.exp(beta * rise)), a

    return moves


def zero_range_psi(side, s):
    """Between reservoirs of 0.5 and 0.2, with all events counted. The eigenvector is a product."""
    links = np.zeros((side**2,) * 2)
    for i, j, _ in steps((side, side), False):
        links[i, j] = links[j, i] = 1
    column, weight = np.arange(side**2) % side, np.exp(-s)
    gain, loss = 0.5 * (column == 0) + 0.2 * (column == side - 1), np.isin(column, (0, side - 1))
    h = np.linalg.solve(np.diag(loss + links.sum(1)) - weight * links, loss * weight)
    return gain @ (weight * h - 1)
