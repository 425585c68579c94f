"""PyTorch's seconds per training sample, with weights that neurolake trained: `peer_eeg.py WEIGHTS MODEL BATCH`.

Its batch is noise and is ready, while neurolake's times include reading and preparing theirs.
"""

import json
import sys

import torch
from safetensors import safe_open
from torch_eeg import Eegnet, ElpgDtfs, Mddnet
from torch_layers import step_seconds


def step(path: str, model: str, batch: int) -> float:
    file = safe_open(path, "pt")
    facts, labels = json.loads(file.metadata()["neurolake"]), torch.randint(2, (batch,))
    config, layout = facts["config"], facts["layout"]

    def source(name: str, rows: int, columns: int) -> torch.Tensor:
        return file.get_tensor(name) if name in file.keys() else torch.zeros(rows, columns)

    if model == "elpg_dtfs":
        graph, reading, channels = ElpgDtfs(config, source), layout["reading"], config["channels"]
        x, edges = torch.randn(batch, channels, reading["length"], len(reading["columns"])), torch.rand(batch, channels, channels)
        return step_seconds(graph.parameters, lambda: sum(graph.losses(x, edges, labels).values())) / batch
    shape = layout["shape"]
    network = Mddnet(config, shape, source) if model == "mddnet" else Eegnet(config, shape, source)
    x = torch.randn(batch, shape["channels"], shape["samples"])
    return (
        step_seconds(network.parameters, lambda: sum(network.losses(x, labels, labels, 0.5).values()), network.constrain) / batch
    )


if __name__ == "__main__":
    # Fading gradients turn subnormal, which would slow the LSTM several times.
    torch.set_flush_denormal(True)
    print(step(sys.argv[1], sys.argv[2], int(sys.argv[3])))
