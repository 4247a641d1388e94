"""Trains a perceptron on its compiled gradient, to tell the inside of a circle from the outside."""

from pathlib import Path

import numpy as np

import combdiff as cd

program = cd.load(Path(__file__).with_suffix(".cd"))
print(program.gradient)

rng = np.random.default_rng(0)
points = rng.uniform(-2, 2, size=(1000, 2))
inside = np.linalg.norm(points, axis=1) < 1.5
step = program.loss.value_and_grad("W", "b", "v").bind(X=points[:500], y=inside[:500])

weights = [rng.normal(size=(2, 16)), rng.normal(size=16), np.zeros(16)]
for epoch in range(1501):
    loss, gradients = step(*weights)
    weights = [weight - 0.5 * gradient for weight, gradient in zip(weights, gradients)]
    if epoch % 300 == 0:
        print(f"epoch {epoch:4}  loss {loss:.4f}")

accuracy = np.mean((program.scores(*weights, points[500:]) > 0) == inside[500:])
print(f"accuracy on points that it has not seen: {accuracy:.1%}")
assert accuracy > 0.95
