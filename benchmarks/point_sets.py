"""Points as they come in practice, and as they strain a tree. Each function takes their number."""

from collections.abc import Callable

import numpy as np


def uniform(count: int, dimensions: int = 2) -> np.ndarray:
    return np.random.default_rng(0).random((count, dimensions))


def clusters(count: int) -> np.ndarray:
    """200 towns in the unit square, with log-normal populations and radii from 1e-4 to 0.05."""
    rng = np.random.default_rng(1)
    centres, radii = rng.random((200, 2)), 10 ** rng.uniform(-4, -1.3, (200, 1))
    populations = rng.lognormal(0, 1.5, 200)
    town = rng.choice(200, count, p=populations / populations.sum())
    return centres[town] + radii[town] * rng.standard_normal((count, 2))


def repeated(count: int) -> np.ndarray:
    """Half of them are copies of five points."""
    points = uniform(count)
    points[: count // 2] = points[np.arange(count // 2) % 5]
    return points


def helix(count: int) -> np.ndarray:
    t = uniform(count, 1)[:, 0]
    return np.c_[np.cos(12 * t) / 2, np.sin(12 * t) / 2, t]


def sphere(count: int) -> np.ndarray:
    points = np.random.default_rng(0).standard_normal((count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True) / 2


def with_stray(count: int) -> np.ndarray:
    """Far from the origin, and one is farther still from the rest."""
    points = uniform(count) + 1e6
    points[0] = -1e9
    return points


SHAPES: dict[str, Callable[[int], np.ndarray]] = {
    "line": lambda count: uniform(count, 1),
    "square": uniform,
    "cube": lambda count: uniform(count, 3),
    "clusters": clusters,
    "repeated": repeated,
    "helix": helix,
    "sphere": sphere,
    "stray": with_stray,
}
