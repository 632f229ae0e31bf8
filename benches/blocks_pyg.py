"""The PyTorch Geometric side of blocks.mjs: FOLDER THREADS HIDDEN LAYERS HEADS.

Times a model on the graph in FOLDER, and leaves the model and its outputs there for tokenloom to match.
"""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

sys.path.insert(0, str(Path(__file__).parents[1] / "examples/karate-club"))
from train import GraphTransformer

folder, (threads, hidden, layers, heads) = Path(sys.argv[1]), map(int, sys.argv[2:])
torch.set_num_threads(threads)
torch.manual_seed(0)
graph = load_file(folder / "graph.safetensors")
x, edge_index, edge_attr = graph["x"], graph["edge_index"].long(), graph.get("edge_attr")
# Edges sorted by target are its faster case, and the sort is not timed.
order = edge_index[1].argsort(stable=True)
edge_index, edge_attr = edge_index[:, order], None if edge_attr is None else edge_attr[order]
model = GraphTransformer(x.shape[1], hidden, hidden, layers, heads, None if edge_attr is None else edge_attr.shape[1])

seconds = []
with torch.inference_mode():
    for _ in range(3):
        start = time.perf_counter()
        outputs = model.eval()(x, edge_index, edge_attr)
        seconds.append(time.perf_counter() - start)
model.export(folder / "model")
save_file({"outputs": outputs}, folder / "outputs.safetensors")
print(json.dumps({"ms": 1000 * min(seconds), "version": version("torch_geometric")}))
