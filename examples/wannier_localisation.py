"""Localises the Wannier functions of the two lower bands of a tight-binding chain.

The spread is ordinary NumPy. combdiff derives its gradient, and SciPy minimises it over the unitary gauge.
"""

import numpy as np
from matplotlib.figure import Figure

import combdiff as cd

CELLS, BANDS = 24, 2
POSITIONS = np.array([0.0, 0.2, 0.5, 0.75])
ENERGIES = np.array([-0.3, 0.2, 0.1, 0.4])
HOPPINGS = np.array([1.0, 0.6, 0.9, 0.5])  # from each site to the next
STEP = 2 * np.pi / CELLS


def lower_bands(k):
    """The Bloch vectors at wave number k, one a column."""
    forward = np.diag(-HOPPINGS[:-1].astype(complex), 1)
    forward[-1, 0] = -HOPPINGS[-1] * np.exp(1j * k)
    return np.linalg.eigh(np.diag(ENERGIES) + forward + forward.conj().T)[1][..., :BANDS]


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def phase_factors(U, M):
    """The mean of exp(-i STEP x) in each Wannier function. Its modulus is 1 for a function at one point."""
    return np.einsum("kmn,kmp,kpn->n", U.conj(), M, np.roll(U, -1, axis=0)) / len(U)


@cd.function("domain K periodic", U="complex[K, N, N] orthonormal", M="complex[K, N, N]")
def spread(U, M):
    """The sum of the variances of the Wannier functions, in squared lattice constants."""
    return np.sum(1 - np.abs(phase_factors(U, M)) ** 2) / STEP**2


def densities(bloch):
    """|w_n|² on every site of the ring, with the home cell in the middle."""
    return np.abs(np.fft.fftshift(np.fft.ifft(bloch, axis=0), axes=0).reshape(-1, BANDS)) ** 2


# A poor start: the projections of two random orbitals that each cover three cells.
rng = np.random.default_rng(1)
wave_numbers = STEP * np.arange(CELLS)
bloch = np.array([lower_bands(k) for k in wave_numbers])
trial = np.einsum(
    "kc,csn->ksn", np.exp(-1j * np.outer(wave_numbers, [-1, 0, 1])), rng.normal(size=(3, 4, BANDS))
)
left, _, right = np.linalg.svd(adjoint(bloch) @ trial)
bloch = bloch @ left @ right
overlaps = adjoint(bloch) @ (np.exp(-1j * STEP * POSITIONS)[:, None] * np.roll(bloch, -1, axis=0))

problem = spread.bind(M=overlaps).objective(U=np.tile(np.eye(BANDS), (CELLS, 1, 1)))
history = [problem.fun(problem.x0)]
result = problem.minimize(callback=lambda x: history.append(problem.fun(x)))
gauge = result.variables["U"]
centres = np.sort(-np.angle(phase_factors(gauge, overlaps)) / STEP % 1)
print(f"spread {history[0]:.4f} -> {result.fun:.4f} in {result.nit} steps; centres {centres.round(4)}")

# In one dimension the centres are also the phases of the Wilson loop, which needs no minimisation.
left, _, right = np.linalg.svd(overlaps)
wilson = np.sort(-np.angle(np.linalg.eigvals(np.linalg.multi_dot(left @ right))) / (2 * np.pi) % 1)
print(f"centres from the Wilson loop {wilson.round(4)}")
assert np.allclose(centres, wilson, atol=1e-3) and result.fun < history[0] / 5

figure = Figure(figsize=(9, 3.4), layout="constrained")
falling, profile = figure.subplots(1, 2)
falling.semilogy(history)
falling.set(xlabel="L-BFGS step", ylabel="total spread / $a^2$")
sites = (np.arange(CELLS)[:, None] - CELLS // 2 + POSITIONS).ravel()
profile.semilogy(sites, densities(bloch)[:, 0], color="0.6", label="start")
profile.semilogy(sites, densities(bloch @ gauge)[:, 0], label="localised")
profile.set(xlabel="position / $a$", ylabel="$|w_1|^2$", ylim=(1e-9, 1))
profile.legend()
figure.savefig("wannier_localisation.png", dpi=150)
