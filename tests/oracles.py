"""Independent values of ``psi(s)``, in NumPy and SciPy. Nothing here imports the package.

Every function takes ``s`` as a number or an array, and returns float64 of the same shape.
"""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats


def _each(function, s):
    return np.vectorize(function, otypes=[float])(np.asarray(s, float))[()]


def _leading(matrix):
    """The largest real part among the eigenvalues."""
    if scipy.sparse.issparse(matrix):
        if matrix.shape[0] > 200:
            start = np.ones(matrix.shape[0]) + np.linspace(0, 0.1, matrix.shape[0])
            values, _ = scipy.sparse.linalg.eigs(matrix, 1, which="LR", v0=start, ncv=40)
            return values.real.max()
        matrix = matrix.toarray()
    return np.linalg.eigvals(matrix).real.max()


def chain_matrix(rates, b, a, s, discrete=False):
    """The tilted matrix at one ``s``, with sources in rows. ``b`` and ``a`` may be None."""
    rates = np.array(rates, float)
    b = np.zeros(len(rates)) + (0 if b is None else np.asarray(b, float))
    a = 0 if a is None else np.asarray(a, float)
    if discrete:
        return rates * np.exp(-s * (b[:, None] + a))
    np.fill_diagonal(rates, 0)
    return rates * np.exp(-s * a) - np.diag(rates.sum(axis=1) + s * b)


def chain_psi(rates, b, a, s, discrete=False):
    value = _each(lambda s: _leading(chain_matrix(rates, b, a, s, discrete)), s)
    return np.log(value) if discrete else value


# Each model yields (sites that flip, rate, what A gains) for the configuration n.


def _asep(n, p, q, observable="current"):
    for i in range(len(n)):
        j = (i + 1) % len(n)
        yield (i, j), p * n[i] * (1 - n[j]), 1
        yield (i, j), q * n[j] * (1 - n[i]), {"current": -1, "activity": 1}[observable]


def _ssep(n, observable="activity"):
    return _asep(n, 1, 1, observable)


def _open_asep(n, p, q, alpha, beta, gamma, delta):
    for i in range(len(n) - 1):
        yield (i, i + 1), p * n[i] * (1 - n[i + 1]) + q * n[i + 1] * (1 - n[i]), 0
    yield (0,), gamma if n[0] else alpha, -1 if n[0] else 1
    yield (len(n) - 1,), beta if n[-1] else delta, 0


def _flips(rate):
    def moves(n, **parameters):
        for i in range(len(n)):
            yield (i,), rate(n[i - 1], n[i], n[(i + 1) % len(n)], **parameters), 1

    return moves


_MOVES = {
    "ssep": _ssep,
    "asep": _asep,
    "open_asep": _open_asep,
    "east": _flips(lambda left, n, right, c: (1 - c if n else c) * left),
    "fa": _flips(lambda left, n, right, c: (1 - c if n else c) * (left + right)),
    "contact": _flips(lambda left, n, right, lam, h: 1 if n else lam * (left + right) + h),
    "glauber": _flips(
        lambda left, n, right, g: (1 - g * (2 * n - 1) * (2 * left + 2 * right - 2) / 2) / 2
    ),
}


def lattice_matrix(name, n_sites, n_particles=None, **parameters):
    """The sparse tilted generator as a function of ``s``; states by increasing sum of 2^i n_i."""
    states = [n[::-1] for n in itertools.product((0, 1), repeat=n_sites)]
    if n_particles is not None:
        states = [n for n in states if sum(n) == n_particles]
    if name in ("east", "fa"):
        states = states[1:]
    index = {n: i for i, n in enumerate(states)}
    moves = [
        (index[n], index[tuple(x ^ (i in sites) for i, x in enumerate(n))], rate, gain)
        for n in states
        for sites, rate, gain in _MOVES[name](n, **parameters)
        if rate > 0
    ]
    source, target, rate, gain = map(np.array, zip(*moves, strict=True))
    escape = scipy.sparse.diags_array(np.bincount(source, rate, len(states)))
    return lambda s: (
        scipy.sparse.csr_array((rate * np.exp(-s * gain), (source, target)), escape.shape) - escape
    )


def lattice_psi(name, s, **parameters):
    """A catalogue lattice of up to about 14 sites, by brute force."""
    matrix = lattice_matrix(name, **parameters)
    return _each(lambda s: _leading(matrix(s)), s)


def glauber_psi(n_sites, g, s):
    """Free fermions."""
    z = np.exp(-np.asarray(s, float))[..., None]
    k = np.pi * (2 * np.arange(n_sites) + 1) / n_sites
    energies = np.sqrt((g - z * np.cos(k)) ** 2 + z**2 * (1 - g**2) * np.sin(k) ** 2)
    return (energies.sum(axis=-1) - n_sites) / 2


def tasep_psi(n_sites, n_particles, s):
    """The total current of ``asep(L, N, 1, 0)`` at ``s < 0``, by Bethe ansatz.

    With ``z`` the ``N`` roots of ``z^N = B (1 + z)^L`` that vanish with ``B < 0``,
    ``s`` is the mean of ``log(1 + z)`` and ``psi = -sum z / (1 + z)``.
    """
    n = min(n_particles, n_sites - n_particles)
    power, phases = n_sites / n, np.exp(1j * np.pi * (2 * np.arange(n) + 1) / n)

    def roots(log_radius):
        z = 0 * phases
        for radius in np.exp(np.linspace(-8, log_radius, 200)):
            for _ in range(4):
                image = radius * phases * (1 + z) ** power
                z = z - (z - image) / (1 - power * image / (1 + z))
        return z

    def at(s):
        assert s < 0
        log_radius = scipy.optimize.brentq(lambda r: np.log1p(roots(r)).real.mean() - s, -30, 10)
        z = roots(log_radius)
        return -(z / (1 + z)).real.sum()

    return _each(at, s)


def zero_range_psi(s, n_sites, p, q, alpha, beta, gamma, delta):
    """The current through the left end, for unbounded ``w(n)``; also for ``p = q``."""
    s, ratio = np.asarray(s, float), p / q
    r = ratio ** (n_sites - 1)
    bulk = sum(ratio**i for i in range(n_sites - 1)) / q  # (r - 1) / (p - q)
    flow = alpha * beta * r * np.exp(-s) - gamma * delta
    return -np.expm1(s) * flow / (gamma + beta * r + beta * gamma * bulk)


def ou_psi(s, gamma, sigma, power):
    """Ornstein-Uhlenbeck as the step tends to zero."""
    s = np.asarray(s, float)
    if power == 1:
        return (sigma * s / gamma) ** 2 / 2
    assert power == 2
    square = gamma**2 + 2 * sigma**2 * s
    return np.where(square >= 0, (gamma - np.sqrt(abs(square))) / 2, np.inf)[()]


def ou_euler_psi(s, gamma, sigma, power, step):
    """The chain ``x' = (1 - gamma step) x + sigma dW``, where ``A`` gains ``step x' ** power``."""
    if power == 1:
        return ou_psi(s, gamma, sigma, 1)  # the sum of x has the same variance at any step
    assert power == 2
    # A Gaussian integral: -1/2 the mean over k of log(1 + 2 s step spectrum(k)).
    rho = 1 - gamma * step
    middle = 1 + rho**2 + 2 * np.asarray(s, float) * (sigma * step) ** 2
    root = (abs(middle) + np.sqrt(abs(middle**2 - 4 * rho**2))) / 2
    return np.where(middle >= 2 * abs(rho), -np.log(root) / (2 * step), np.inf)[()]


def ring_diffusion_psi(s, force, amplitude, sigma):
    """The step tends to zero: ``drift (d/dx - s) + sigma^2 (d/dx - s)^2 / 2`` in Fourier modes."""
    k = np.arange(-40, 41)
    drift = force * np.eye(len(k)) + amplitude * (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) / 2j
    return _each(
        lambda s: _leading(drift * (1j * k - s) + np.diag(sigma**2 * (1j * k - s) ** 2 / 2)), s
    )


def birth_death_psi(up, down, potential):
    """The top eigenvalue of a chain on a line, which reflects at both ends."""
    up, down = np.append(up[:-1], 0), np.append(0, down[1:])
    top = (len(up) - 1,) * 2
    diagonal, beside = potential - up - down, np.sqrt(up[:-1] * down[1:])
    return scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", top)[0]


def line_diffusion_psi(drift, noise, b, s, low, high, count=4000):
    """For one Ito coordinate: two grids, with the square of their spacing removed."""

    def on_grid(count):
        x, h = np.linspace(low, high, count + 1, retstep=True)
        spread = noise(x) ** 2 / 2 + 0 * x
        up, down = (spread / h**2 * np.exp(k * drift(x) * h / 2 / spread) for k in (1, -1))
        return birth_death_psi(up, down, -s * b(x))

    return (4 * on_grid(2 * count) - on_grid(count)) / 3


def linear_diffusion_psi(drift, noise, s, b=None, a=None):
    """For the drift ``drift @ x``, ``b = x @ b @ x`` and ``a = a @ x``: ``log h`` is quadratic."""
    b, a = (np.zeros_like(drift) if x is None else np.asarray(x, float) for x in (b, a))
    spread = noise @ noise.T
    cost = 2 * s * b + s * (drift.T @ a + a.T @ drift) - s**2 * a.T @ spread @ a
    pull = scipy.linalg.solve_continuous_are(
        drift - s * spread @ a, noise, cost, np.eye(len(noise.T))
    )
    return -np.trace(spread @ (pull + s * a)) / 2


def noisy_map_psi(mean, width, increment, s, low, high, count=1500):
    """For ``x' = mean(x) + width * normal``, by the trapezoid rule."""
    x, h = np.linspace(low, high, count, retstep=True)
    kernel = h * scipy.stats.norm.pdf(x, mean(x)[:, None], width) * np.exp(-s * increment(x))
    return np.log(np.linalg.eigvals(kernel).real.max())


def counts_psi(rates, changes, b, s, shape):
    """For counts within ``shape``. ``rates(*counts)`` has a rate for each of the ``changes``."""
    counts = np.indices(shape).reshape(len(shape), -1)
    matrix, here = scipy.sparse.diags(-s * b(*counts)), np.arange(counts.shape[1])
    for rate, change in zip(rates(*(1.0 * counts)), changes, strict=True):
        there = np.ravel_multi_index(counts + np.array(change)[:, None], shape, "clip")
        moves = scipy.sparse.csr_matrix((rate + 0 * here, (here, there)), matrix.shape)
        matrix = matrix + moves - scipy.sparse.diags(rate + 0.0 * here)
    above = (-s * b(*counts)).max() + 1e-3
    return scipy.sparse.linalg.eigs(matrix.tocsc(), 1, sigma=above)[0][0].real


def finite_time_psi(matrix, start, t):
    """``(1 / t) log`` of the weight that ``start`` has after a time ``t`` under a tilted matrix."""
    matrix = scipy.sparse.csr_array(matrix)
    ahead = scipy.sparse.linalg.expm_multiply(t * matrix, np.ones(matrix.shape[0]))
    return np.log(start @ ahead) / t


def ou_finite_time_psi(s, t):
    """``b = x^2`` from ``x = 0``, with unit rate and noise: Cameron and Martin's formula."""
    root = np.sqrt(1 + 2 * s + 0j)
    return 0.5 - np.log((np.cosh(root * t) + np.sinh(root * t) / root).real) / (2 * t)
