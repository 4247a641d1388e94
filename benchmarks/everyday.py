"""Everyday objectives. Each is written once, for a library `xp`, and run by combdiff, JAX and PyTorch.

A problem is a function from a random generator to its objective and arguments. The objective is differentiated
in its first argument, or in its first few where a third result says how many.
"""

import numpy as np


def _lattice_points(rng, edge):
    points = np.indices((edge,) * 3).reshape(3, -1).T * 1.12
    return np.ascontiguousarray(points + 0.05 * rng.normal(size=points.shape))


def lennard_jones(xp, rng):
    """Lennard-Jones, 1,331 atoms"""

    def energy(x):
        r2 = xp.sum((x[:, None] - x[None, :]) ** 2, axis=-1) + xp.eye(len(x))
        inverse6 = 1 / r2**3
        return 2 * xp.sum(inverse6**2 - inverse6)

    return energy, [_lattice_points(rng, 11)]


def screened_charges(xp, rng):
    """screened charges in a periodic box, 1,000"""

    def energy(x, q):
        d = x[:, None] - x[None, :]
        d = d - 11.2 * xp.round(d / 11.2)
        r = xp.sqrt(xp.sum(d**2, axis=-1) + xp.eye(len(x)))
        return xp.sum(xp.triu(q[:, None] * q[None, :] * xp.exp(-r / 3) / r, 1))

    return energy, [_lattice_points(rng, 10), rng.normal(size=1000)]


def kernel_sum(xp, rng):
    """Gaussian kernel sum, 1,600 × 1,400"""

    def overlap(x, y):
        return xp.sum(xp.exp(-xp.sum((x[:, None] - y[None, :]) ** 2, axis=-1)))

    return overlap, [rng.normal(size=(1600, 3)), rng.normal(size=(1400, 3))]


def stress(xp, rng):
    """multidimensional scaling, 800 points in 10 dimensions"""

    def loss(x, target):
        distance = xp.sqrt(xp.sum((x[:, None] - x[None, :]) ** 2, axis=-1) + 1e-6)
        return xp.sum((distance - target) ** 2)

    return loss, [rng.normal(size=(800, 10)), rng.uniform(1, 5, (800, 800))]


def xy_model(xp, rng):
    """XY model, 900²"""

    def energy(angle):
        return -xp.sum(xp.cos(angle - xp.roll(angle, 1, 0)) + xp.cos(angle - xp.roll(angle, 1, 1)))

    return energy, [rng.uniform(0, 6, (900, 900))]


def phi_four(xp, rng):
    """φ⁴ lattice, 100³"""

    def action(phi):
        kinetic = sum((xp.roll(phi, -1, axis) - phi) ** 2 for axis in range(3))
        return xp.sum(kinetic / 2 - 0.3 * phi**2 + 0.1 * phi**4)

    return action, [rng.normal(size=(100, 100, 100))]


def ginzburg_landau(xp, rng):
    """Ginzburg-Landau, complex, 600²"""

    def energy(psi, phase):
        along = xp.abs(xp.roll(psi, -1, 0) * xp.exp(1j * phase) - psi) ** 2
        across = xp.abs(xp.roll(psi, -1, 1) - psi) ** 2
        return xp.sum(along + across + (1 - xp.abs(psi) ** 2) ** 2)

    return energy, [rng.normal(size=(600, 600, 2)) @ [1, 1j], rng.normal(size=(600, 600))]


def total_variation(xp, rng):
    """total variation, 1,000²"""

    def loss(u, image):
        down, right = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        return xp.sum((u - image) ** 2) / 2 + 0.2 * xp.sum(xp.sqrt(down**2 + right**2 + 1e-4))

    return loss, list(rng.normal(size=(2, 1000, 1000)))


def springs(xp, rng):
    """400,000 springs through index tables"""

    def energy(x, first, second, rest):
        length = xp.sqrt(xp.sum((x[first] - x[second]) ** 2, axis=-1))
        return xp.sum((length - rest) ** 2)

    first = np.repeat(np.arange(100_000), 4)
    second = (first + rng.integers(1, 2000, len(first))) % 100_000
    return energy, [rng.normal(size=(100_000, 3)), first, second, rng.uniform(1, 2, len(first))]


def finite_elements(xp, rng):
    """neo-Hookean solid, 117,649 tetrahedra"""

    def energy(x, corners, reference):
        deformation = (x[corners[:, 1:]] - x[corners[:, :1]]).mT @ reference
        log_volume = xp.log(xp.linalg.det(deformation))
        return xp.sum(xp.sum(deformation**2, axis=(1, 2)) / 2 - log_volume + 5 * log_volume**2)

    x, nodes = _lattice_points(rng, 50), np.arange(50**3).reshape(50, 50, 50)
    corners = nodes[:-1, :-1, :-1].reshape(-1, 1) + np.array([0, 2500, 50, 1])
    reference = np.linalg.inv((x[corners[:, 1:]] - x[corners[:, :1]]).mT)
    return energy, [x + 0.02 * rng.normal(size=x.shape), corners, reference]


def surface_area(xp, rng):
    """area of a mesh, 159,201 triangles"""

    def area(x, faces):
        normal = xp.linalg.cross(x[faces[:, 1]] - x[faces[:, 0]], x[faces[:, 2]] - x[faces[:, 0]])
        return xp.sum(xp.sqrt(xp.sum(normal**2, axis=-1))) / 2

    faces = np.arange(400**2).reshape(400, 400)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, 400])
    return area, [rng.normal(size=(400**2, 3)), faces]


def log_sum_exp(xp, rng):
    """log-sum-exp of 10⁶ values"""
    return lambda x: xp.logsumexp(x, 0), [rng.normal(size=10**6)]


def mixture(xp, rng):
    """Gaussian mixture, 40,000 × 12 in 6 dimensions"""

    def loss(means, log_widths, data):
        scaled = (data[:, None] - means) * xp.exp(-log_widths)
        return -xp.sum(xp.logsumexp(-xp.sum(scaled**2, axis=-1) / 2 - xp.sum(log_widths, axis=-1), 1))

    return loss, [rng.normal(size=(12, 6)), rng.normal(size=(12, 6)) / 5, rng.normal(size=(40_000, 6))], 2


def softmax_regression(xp, rng):
    """softmax regression, 20,000 × 100 × 10"""

    def loss(weights, features, targets):
        scores = features @ weights
        return xp.sum(xp.logsumexp(scores, 1)) - xp.sum(targets * scores)

    targets = np.eye(10)[rng.integers(10, size=20_000)]
    return loss, [rng.normal(size=(100, 10)) / 10, rng.normal(size=(20_000, 100)), targets]


def k_means(xp, rng):
    """k-means, 30,000 × 32 in 8 dimensions"""

    def loss(centres, data):
        return xp.sum(xp.amin(xp.sum((data[:, None] - centres) ** 2, axis=-1), 1))

    return loss, [rng.normal(size=(32, 8)), rng.normal(size=(30_000, 8))]


def attention(xp, rng):
    """attention, 1,024 × 64"""

    def loss(queries, keys, values):
        return xp.sum((xp.softmax(queries @ keys.T / 8, 1) @ values) ** 2)

    return loss, list(rng.normal(size=(3, 1024, 64))), 3


def survival(xp, rng):
    """Cox survival, 200,000 × 20"""

    def loss(weights, features, events):
        risk = features @ weights
        return -xp.sum(events * (risk - xp.log(xp.cumsum(xp.exp(risk), 0))))

    return loss, [rng.normal(size=20) / 5, rng.normal(size=(200_000, 20)), 1.0 * (rng.random(200_000) < 0.7)]


def phase_retrieval(xp, rng):
    """phase retrieval, 512²"""

    def loss(phase, aperture, measured):
        return xp.sum((xp.abs(xp.fft.fft2(aperture * xp.exp(1j * phase))) - measured) ** 2)

    return loss, [rng.normal(size=(512, 512)), *rng.uniform(size=(2, 512, 512))]


def warming_up(xp, rng):
    """not reported"""
    return lambda x: xp.sum(xp.tanh(x) ** 2), [rng.normal(size=100_000)]


LOCAL = [
    *(lennard_jones, screened_charges, kernel_sum, stress, xy_model, phi_four, ginzburg_landau),
    *(total_variation, springs, finite_elements, surface_area),
]
REDUCING = [log_sum_exp, mixture, softmax_regression, k_means, attention, survival, phase_retrieval]
