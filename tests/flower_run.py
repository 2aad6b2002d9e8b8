"""Runs the Flower example against flwr's own FedAvg, with clients in this process, and prints both models."""

import json
import runpy
import socket
import sys
from pathlib import Path

import numpy as np

import wpaircomp


def refuse(*_):
    sys.exit("it tried to connect")


socket.socket.connect = refuse
AirFedAvg = runpy.run_path(Path(__file__).parents[1] / "examples" / "flower_strategy.py")["AirFedAvg"]

from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict  # noqa: E402
from flwr.serverapp.strategy import FedAvg  # noqa: E402
from flwr.supercore import telemetry  # noqa: E402
from flwr.supercore.task_identity import TaskIdentity  # noqa: E402

TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1  # as a ServerApp's process sets them
OPTIMA = {node: np.random.default_rng(node).standard_normal(50) for node in (71, 12, 5, 9, 33, 40)}


class Clients:
    """Each moves halfway to its own optimum. In the second round one fails, and one is silent."""

    def get_node_ids(self):
        return list(OPTIMA)

    def send_and_receive(self, messages, timeout):
        silent = [one for one in messages if self.turn(one) == (12, 2)]
        return [self.reply(message) for message in messages if message not in silent]

    def turn(self, message):
        return message.metadata.dst_node_id, message.content["config"]["server-round"]

    def reply(self, message):
        node, old = message.metadata.dst_node_id, message.content["arrays"]
        if self.turn(message) == (71, 2):
            return Message(Error(1, "out of memory"), reply_to=message)
        new = {"w": (old["w"].numpy() + OPTIMA[node]) / 2, "steps": old["steps"].numpy() + 3}
        new["variances"] = np.maximum(OPTIMA[5], 1e-9) * node
        arrays = ArrayRecord({name: Array(value) for name, value in new.items()})
        metrics = MetricRecord({"num-examples": node})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


def train(strategy):
    first = ArrayRecord(
        {"w": Array(np.zeros(50)), "steps": Array(np.zeros(1, int)), "variances": Array(np.ones(50))}
    )
    return {
        name: array.numpy().tolist() for name, array in strategy.start(Clients(), first, 2).arrays.items()
    }


with wpaircomp.Link(sensors=6, backend="model") as link:
    models = train(AirFedAvg(link, fraction_evaluate=0.0)), train(FedAvg(fraction_evaluate=0.0))
print(json.dumps([*models, link.summary["calls"], telemetry.FLWR_TELEMETRY_ENABLED]))
