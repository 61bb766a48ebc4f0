"""An app in which node 0 hangs when it is asked to train, until the test kills it."""

import json
import signal
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg
from ringsum.flower import RingsumStrategy, ringsum_mod

client = ClientApp(mods=[ringsum_mod])
server = ServerApp()


@client.train()
def train(message, context):
    node = context.node_config["partition-id"]
    if node == 0:
        Path(context.run_config["directory"], "training").touch()
        signal.pause()
    (model,) = message.content["arrays"].to_numpy_ndarrays()
    metrics = MetricRecord({"loss": float(node), "num-examples": 10**node})
    content = RecordDict({"arrays": ArrayRecord([model * node]), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid, context):
    strategy = RingsumStrategy(FedAvg(fraction_evaluate=0, min_train_nodes=4))
    model = ArrayRecord([np.linspace(-1, 1, 1000, dtype=np.float32)])
    result = strategy.start(grid, model, num_rounds=1)
    mean = result.arrays.to_numpy_ndarrays()[0].tolist()
    report = {"mean": mean, "loss": result.train_metrics_clientapp[1]["loss"]}
    path = Path(context.run_config["directory"], "unfinished")
    path.write_text(json.dumps(report))
    path.rename(path.with_name("result.json"))
