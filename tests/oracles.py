"""A Fourier solver on [−π, π]² that shares no code with the package."""

import numpy as np
from scipy import fft


def smooth_noise(seed, highest, modes=128):
    """Uniform noise in ±1 on a grid, less its waves above the `highest` wave number."""
    spectrum = fft.fft2(np.random.default_rng(seed).uniform(-1, 1, (modes, modes)))
    kept = np.abs(_wave_numbers(modes)) <= highest
    return fft.ifft2(spectrum * np.outer(kept, kept)).real


def interpolant(grid):
    """The trigonometric polynomial through the grid's values, as a function of points."""
    spectrum, k = fft.fft2(grid, norm="forward"), _wave_numbers(len(grid))

    def values(points):
        # A box has few distinct coordinates, so the series is summed on their grid.
        (x, i), (y, j) = (np.unique(axis.round(13), return_inverse=True) for axis in points[:2])
        x, y = (np.exp(1j * np.outer(axis + np.pi, k)) for axis in (x, y))
        return (x @ spectrum @ y.T).real[i, j]

    return values


def cahn_hilliard(phi, epsilon, dt, steps):
    """The conserved flow of ∫ ½|∇φ|² + (φ² − 1)²/(4ε²), by Cox and Matthews's ETDRK2.

    Returns the last grid, and the energy at the start and after each step.
    """
    k = _wave_numbers(len(phi))
    k2 = k[:, None] ** 2 + k[: len(k) // 2 + 1] ** 2
    z = -dt * k2**2
    z[0, 0] = -1  # the mean feels no force, so any weight serves
    first, second = dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2
    decay = np.exp(-dt * k2**2)

    def force(u):
        return -k2 * fft.rfft2(u * (u * u - 1)) / epsilon**2

    def energy(u, spectrum):
        density = u * fft.irfft2(k2 * spectrum) / 2 + (u * u - 1) ** 2 / (4 * epsilon**2)
        return 4 * np.pi**2 * density.mean()

    spectrum = fft.rfft2(phi)
    energies = [energy(phi, spectrum)]
    for _ in range(steps):
        old = force(phi)
        guess = decay * spectrum + first * old
        spectrum = guess + second * (force(fft.irfft2(guess)) - old)
        phi = fft.irfft2(spectrum)
        energies.append(energy(phi, spectrum))
    return phi, np.array(energies)


def _wave_numbers(modes):
    return fft.fftfreq(modes, 1 / modes)
