"""Federated averaging of a PyTorch model over the air: python examples/federated_pytorch.py [STEPS [BACKEND]]

It needs torch, and scikit-learn for the handwritten digits of Alpaydin and Kaynak (UCI Machine Learning
Repository, CC BY 4.0). Twenty clients have unequal shares of them, and each sees mostly two or three of the
ten digits. In each step, twelve clients are chosen anew.
"""

import copy
import sys
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import wpaircomp

SCENARIO = Path(__file__).with_name("clients.toml")
CLIENTS, CHOSEN = 20, 12
torch.set_num_threads(1)  # more only slow so small a model

digits = load_digits()
images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
shuffle = np.random.default_rng(0)
testing, training = np.split(shuffle.permutation(len(labels)), [400])
by_digit = training[np.argsort(digits.target[training] + shuffle.normal(0, 0.6, len(training)))]
sizes = shuffle.permutation(np.geomspace(1, 10, CLIENTS))
shares = np.split(by_digit, (np.cumsum(sizes)[:-1] / sizes.sum() * len(training)).astype(int))
counts = [len(share) for share in shares]


def local_change(model, share):
    """What five steps on a client's own data add to each entry of the state, BatchNorm's included."""
    own = copy.deepcopy(model).train()
    for _ in range(5):
        own.zero_grad()
        nn.functional.cross_entropy(own(images[share]), labels[share]).backward()
        with torch.no_grad():
            for parameter in own.parameters():
                parameter -= 0.1 * parameter.grad
    return {name: value - model.state_dict()[name] for name, value in own.state_dict().items()}


def train(average, steps, seed=0):
    """Yields the accuracy after each step. `average(changes, chosen)` gives the change of the whole state."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    model = nn.Sequential(nn.Linear(64, 256), nn.BatchNorm1d(256), nn.ReLU(), nn.Linear(256, 10)).eval()
    for _ in range(steps):
        chosen = rng.choice(CLIENTS, CHOSEN, replace=False)
        changes = [local_change(model, shares[k]) if k in chosen else None for k in range(CLIENTS)]
        for name, change in average(changes, chosen).items():
            value, change = (
                model.state_dict()[name],
                torch.as_tensor(change).nan_to_num(),
            )  # NaN: a failed round
            value += change if value.is_floating_point() else change.round().long()
        model[1].running_var.clamp_(min=1e-4)  # noise may take a small variance below zero
        yield float((model(images[testing]).argmax(1) == labels[testing]).float().mean())


def over_the_air(link):
    return lambda changes, chosen: link.compute(changes, "mean", weights=counts, participants=chosen).values


def exactly(changes, chosen):
    total = sum(counts[k] for k in chosen)
    return {name: sum(counts[k] / total * changes[k][name] for k in chosen) for name in changes[chosen[0]]}


if __name__ == "__main__":
    steps, backend = int(sys.argv[1]) if sys.argv[1:] else 20, sys.argv[2] if sys.argv[2:] else "model"
    with wpaircomp.Link(SCENARIO, backend=backend) as link:
        *_, accuracy = train(over_the_air(link), steps)
    *_, exact = train(exactly, steps)
    summary = link.summary
    print(f"accuracy {accuracy:.1%} over the air, and {exact:.1%} with exact averaging")
    print(f"error {summary['nmse_all_sensors_db']:.1f} dB, in {summary['air_time_s']:.1f} s of simulated air")
    for warning in summary["warnings"]:
        print("warning:", warning)
