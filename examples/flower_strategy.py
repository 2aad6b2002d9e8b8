"""A Flower strategy that averages the clients' updates over the air. It is tested with flwr 1.42.

Use it in a ServerApp in place of `FedAvg`:

    with wpaircomp.Link(sensors=20, backend="model") as link:
        result = AirFedAvg(link, fraction_train=0.5).start(grid=grid, initial_arrays=arrays, num_rounds=10)

Flower still carries each client's arrays to the server, where the link's sensors stand in for the clients. So
this shows what the air would do to the training, and saves no traffic.
"""

import logging
import os

os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")  # Flower reads this when it is imported

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp.strategy import FedAvg

warn = logging.getLogger("flwr").warning


class AirFedAvg(FedAvg):
    def __init__(self, link, **options):
        super().__init__(**options)
        self.link = link
        self.sensor_of = {}  # by node, so that a client keeps its place in the room

    def configure_train(self, server_round, arrays, config, grid):
        self.model = {name: array.numpy() for name, array in arrays.items()}
        messages = list(super().configure_train(server_round, arrays, config, grid))
        self.asked = [message.metadata.dst_node_id for message in messages]
        return messages

    def aggregate_train(self, server_round, replies):
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        for node in self.asked:
            if node not in by_node or by_node[node].has_error():
                cause = by_node[node].error.reason if node in by_node else "it did not reply"
                warn("round %d leaves out node %d: %s", server_round, node, cause)
        answered = [reply for reply in by_node.values() if not reply.has_error()]
        if not answered:
            return None, None
        changes, weights = [None] * self.link.sensors, np.zeros(self.link.sensors)
        signed = set()  # the entries in which some client has a negative number
        for reply in answered:
            sensor = self.sensor_of.setdefault(reply.metadata.src_node_id, len(self.sensor_of))
            if sensor >= self.link.sensors:
                raise ValueError(f"there are more clients than the link's {self.link.sensors} sensors")
            (arrays,), (metrics,) = (
                reply.content.array_records.values(),
                reply.content.metric_records.values(),
            )
            trained = {name: arrays[name].numpy() for name in self.model}
            changes[sensor] = {name: trained[name] - old for name, old in self.model.items()}
            signed |= {name for name, array in trained.items() if (array < 0).any()}
            weights[sensor] = metrics[self.weighted_by_key]

        result = self.link.compute(changes, "mean", weights=weights)
        for warning in result.warnings:
            warn(warning)
        updated = ArrayRecord()
        for name, old in self.model.items():
            new = old + np.nan_to_num(result.values[name])  # a failed round leaves NaN
            if name not in signed:  # such as BatchNorm's variances, which noise could take below zero
                new = np.maximum(new, 0)
            updated[name] = Array(np.asarray(new if old.dtype.kind == "f" else np.rint(new), old.dtype))
        contents = [reply.content for reply in answered]
        return updated, self.train_metrics_aggr_fn(contents, self.weighted_by_key)
