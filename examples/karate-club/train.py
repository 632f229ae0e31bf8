"""Trains a graph transformer on Zachary's karate club, and exports it for tokenloom.

    pip install torch torch_geometric safetensors networkx
    python examples/karate-club/train.py

For your own data, keep GraphTransformer and replace main().
"""

import json
from pathlib import Path

import networkx as nx
import torch
import torch.nn.functional as F
from safetensors.torch import save_file

if not hasattr(torch.jit, "script"):  # PyTorch 2.16 lacks it, and importing PyTorch Geometric 2.8 calls it.
    torch.jit.script = lambda target: target
from torch_geometric.nn import TransformerConv
from torch_geometric.utils import from_networkx

ACTIVATIONS = {"relu": F.relu, "silu": F.silu, "gelu": F.gelu, "gelu_tanh": torch.nn.GELU("tanh")}


class GraphTransformer(torch.nn.Module):
    """The model that tokenloom's GraphTransformer runs."""

    def __init__(self, input_dim, hidden_dim, output_dim, num_layers, num_heads, edge_dim=None, activation="relu",
                 layer_norm=True, layer_norm_eps=1e-5, concat=True, root_weight=True, beta=False, bias=True):
        super().__init__()
        conv = dict(edge_dim=edge_dim, concat=concat, root_weight=root_weight, beta=beta, bias=bias)
        self.config = dict(
            format="tokenloom-graph-transformer", format_version=1, input_dim=input_dim, hidden_dim=hidden_dim,
            output_dim=output_dim, num_layers=num_layers, num_heads=num_heads, activation=activation,
            layer_norm=layer_norm, layer_norm_eps=layer_norm_eps, **conv)
        head_dim = hidden_dim // num_heads if concat else hidden_dim
        widths = [input_dim] + [hidden_dim] * (num_layers - 1)
        self.convs = torch.nn.ModuleList(TransformerConv(width, head_dim, num_heads, **conv) for width in widths)
        self.norms = torch.nn.ModuleList(
            torch.nn.LayerNorm(hidden_dim, layer_norm_eps) if layer_norm else torch.nn.Identity() for _ in widths)
        self.head = torch.nn.Linear(hidden_dim, output_dim)

    def forward(self, x, edge_index, edge_attr=None):
        for conv, norm in zip(self.convs, self.norms):
            x = ACTIVATIONS[self.config["activation"]](norm(conv(x, edge_index, edge_attr)))
        return self.head(x)

    def export(self, folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        Path(folder, "config.json").write_text(json.dumps(self.config, indent=2) + "\n")
        save_file(self.state_dict(), Path(folder, "model.safetensors"))


def main():
    torch.manual_seed(0)
    club = nx.karate_club_graph()
    data = from_networkx(club)
    x = torch.eye(len(club))  # A member's only feature is who they are.
    edge_attr = data.weight.float().log().unsqueeze(1)  # The number of settings in which two members met.
    side = torch.tensor([name == "Officer" for name in data.club]).long()
    known = torch.arange(len(club)) % 3 == 0  # Training sees the side of every third member.

    model = GraphTransformer(len(club), 32, 2, num_layers=2, num_heads=2, edge_dim=1, root_weight=False)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, weight_decay=0.01)
    for _ in range(200):
        optimizer.zero_grad()
        F.cross_entropy(model(x, data.edge_index, edge_attr)[known], side[known]).backward()
        optimizer.step()
    right = (model(x, data.edge_index, edge_attr).argmax(1) == side)[~known]
    print(f"{right.sum()} of the {len(right)} other members are put on the right side")

    here = Path(__file__).parent
    model.export(here / "model")
    source = "W. W. Zachary (1977), as networkx.karate_club_graph() gives it"
    members = {"source": source, "side": side.tolist(), "known": known.tolist(),
               "ties": [list(tie) for tie in club.edges(data="weight")]}
    (here / "club.json").write_text(json.dumps(members) + "\n")


if __name__ == "__main__":
    main()
