"""Federated averaging of a logistic regression over the air, beside exact averaging.

Each sensor holds its own made-up samples. In every round it trains the current model a little, and sends
the change as its readings; the air averages the changes.
"""

import threading

import numpy as np

import wpaircomp

SENSORS, FEATURES, ROUNDS = 4, 16, 12

rng = np.random.default_rng(0)
truth = rng.standard_normal(FEATURES)
features = rng.standard_normal((SENSORS + 1, 200, FEATURES))  # the last set is kept for testing
features[:SENSORS] += 0.5 * rng.standard_normal((SENSORS, 1, FEATURES))  # no two sensors see the same
labels = features @ truth + 0.5 * rng.standard_normal((SENSORS + 1, 200)) > 0


def local_change(model: np.ndarray, sensor: int) -> np.ndarray:
    trained = model.copy()
    for _ in range(5):
        predicted = 1 / (1 + np.exp(-features[sensor] @ trained))
        trained -= 0.5 * features[sensor].T @ (predicted - labels[sensor]) / 200
    return np.clip(trained - model, -1, 1)


models = [np.zeros(FEATURES)]
ready = threading.Condition()


def readings(sensor: int, round_number: int) -> np.ndarray:
    with ready:  # a sensor may get here before the last round's result has
        if not ready.wait_for(lambda: len(models) > round_number, timeout=30):
            raise TimeoutError("the last round's model did not come")
    return local_change(models[round_number], sensor)


def on_round(round_number: int, mean_change: np.ndarray) -> None:
    with ready:
        models.append(models[-1] + np.nan_to_num(mean_change[:, 0]))  # a failed round changes nothing
        ready.notify_all()


wpaircomp.run(
    {"data": {"range": [-1, 1], "readings_per_round": FEATURES}},
    sensors=SENSORS,
    rounds=ROUNDS,
    profile="free-running",
    readings=readings,
    on_round=on_round,
)

exact = np.zeros(FEATURES)
for _ in range(ROUNDS):
    exact += np.mean([local_change(exact, sensor) for sensor in range(SENSORS)], axis=0)

for name, model in (("over the air", models[-1]), ("exact", exact)):
    print(f"{name:12}  accuracy {np.mean((features[-1] @ model > 0) == labels[-1]):.1%}")
print(f"the two models differ by {np.linalg.norm(models[-1] - exact) / np.linalg.norm(exact):.2%}")
