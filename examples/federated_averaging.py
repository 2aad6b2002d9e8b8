"""Federated averaging over the air, beside exact averaging. It needs scikit-learn, for its data alone.

Four sensors share the handwritten digits of Alpaydin and Kaynak (UCI Machine Learning Repository, CC BY 4.0),
and no sensor sees all ten. In each step they train a softmax classifier a little, and the air averages
their changes. For a long training run, give `model` as the argument.
"""

import sys

import numpy as np
from scipy.special import softmax
from sklearn.datasets import load_digits

import wpaircomp

SENSORS, STEPS = 4, 20

images, labels = load_digits(return_X_y=True)
features = np.c_[images / 16, np.ones(len(images))]
testing, training = np.split(np.random.default_rng(0).permutation(len(labels)), [400])
shares = np.array_split(training[np.argsort(labels[training])], SENSORS)


def local_change(weights, share):
    trained = weights.copy()
    for _ in range(5):
        errors = softmax(features[share] @ trained, axis=1) - np.eye(10)[labels[share]]
        trained -= 0.5 * features[share].T @ errors / len(share)
    return trained - weights


def train(average):
    weights = np.zeros((features.shape[1], 10))
    for _ in range(STEPS):
        weights += average([local_change(weights, share) for share in shares])
    return weights


with wpaircomp.Link(sensors=SENSORS, backend=sys.argv[1] if sys.argv[1:] else "loopback") as link:
    # A failed round leaves NaN, and then changes nothing.
    over_the_air = train(lambda changes: np.nan_to_num(link.compute(changes, "mean").values))
exact = train(lambda changes: np.mean(changes, axis=0))

for name, weights in (("over the air", over_the_air), ("exact", exact)):
    print(f"{name:12}  accuracy {np.mean((features[testing] @ weights).argmax(1) == labels[testing]):.1%}")
print(f"the two models differ by {np.linalg.norm(over_the_air - exact) / np.linalg.norm(exact):.2%}")
