"""Rotors and active discs in NumPy, with no code from the package."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def rotors(n, diffusivity=0.5, most_energy=40):
    """``psi(s)`` of free rotors as bosons: how many have each angular momentum, which sum to zero.

    The squares of the momenta beyond +-1 sum to at most ``most_energy``.
    """
    momenta = np.arange(-5, 6)
    high = momenta[abs(momenta) > 1]
    rare = [((), 0)]
    for square in high**2:
        rare = [
            ((*row, k), energy + k * square)
            for row, energy in rare
            for k in range((most_energy - energy) // square + 1)
        ]
    rows = [(row, up, up + high @ row) for row, _ in rare for up in range(n + 1)]
    counts = np.array(
        [[*row[:4], down, n - sum(row) - up - down, up, *row[4:]] for row, up, down in rows]
    )
    counts = counts[(counts >= 0).all(1)]
    state, level = np.nonzero(counts)
    wide, units = np.pad(counts, ((0, 0), (0, 1))), np.eye(len(momenta) + 1, dtype=int)
    _, raised = np.unique(wide[state] - units[level] + units[level + 1], False, True, axis=0)
    amplitude = np.sqrt(wide[state, level] * (wide[state, level + 1] + 1))
    up = scipy.sparse.csr_array((amplitude, (raised.ravel(), state)))
    order, energy = up.T @ up / n, scipy.sparse.diags_array(diffusivity * counts @ momenta**2)
    return np.vectorize(
        lambda s: scipy.sparse.linalg.eigsh(-s * order - energy, 1, which="LA")[0][0]
    )


def mean_active_work(position, angle, side, step, burn_in, t_max, persistence=5.0):
    """For each of many boxes, by Heun's scheme in 64 bits. ``position`` is ``(N, boxes)``, complex.

    The noise of the positions does no mean work, and is left out of the sum.
    """
    random, n, mobility = np.random.default_rng(0), len(position), 1 / (3 * persistence)
    first, second = np.triu_indices(n, 1)
    signs = np.eye(n)[:, first] - np.eye(n)[:, second]

    def velocity(position, heading):
        apart = (position[first] - position[second]).view(float)
        apart = (apart - side * np.rint(apart / side)).view(complex)
        inverse = 1 / (apart.real**2 + apart.imag**2)
        sixth = inverse * inverse * inverse
        force = 24 * sixth * inverse * np.maximum(2 * sixth - 1, 0) * apart
        return heading + mobility * (signs @ force.view(float)).view(complex)

    work, heading, skipped = 0.0, np.exp(1j * angle), round(burn_in / step)
    for turn in range(skipped + round(t_max / step)):
        kicks = random.normal(size=(3, *angle.shape)) * np.sqrt(2 * mobility * step)
        now, noise = velocity(position, heading), kicks[0] + 1j * kicks[1]
        work += (turn >= skipped) * step * (heading.conj() * now).real.sum(0)
        angle = angle + np.sqrt(3) * kicks[2]
        heading = np.exp(1j * angle)
        later = velocity(position + step * now + noise, heading)
        position = position + step * (now + later) / 2 + noise
    return work / t_max
