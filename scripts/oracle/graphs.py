"""Expected values for tokenloom/graph, from networkx and PyTorch Geometric. Writes __test__/fixtures/graph."""

import json
import random
import sys
from pathlib import Path

import networkx as nx
import torch
from safetensors.torch import load_file, save_file

ROOT = Path(__file__).parents[2]
OUT = ROOT / "__test__/fixtures/graph"
sys.path.insert(0, str(ROOT / "examples/karate-club"))
from train import GraphTransformer  # First, because it makes PyTorch Geometric importable.
from torch_geometric.data import Batch, Data
from torch_geometric.nn import global_add_pool, global_max_pool, global_mean_pool
from torch_geometric.utils import from_networkx


def algorithms(seed, directed, acyclic, refill):
    """Random steps that build a multigraph, and what networkx finds in it. Nodes and edges are numbered as added."""
    rng, graph, steps, added = random.Random(seed), nx.MultiDiGraph() if directed else nx.MultiGraph(), [], [0, 0]

    def grow(nodes, edges):
        for _ in range(nodes):
            graph.add_node(added[0])
            steps.append(["addNode"])
            added[0] += 1
        for _ in range(edges):
            a, b = rng.sample(list(graph), 2)
            kind = rng.random()
            if kind < 0.15 and graph.number_of_edges():
                a, b = rng.choice(list(graph.edges()))
            elif acyclic:
                a, b = sorted((a, b), key=lambda node: node * 7 % 31 + node / 100)
            elif kind < 0.25:
                b = a
            weight = 0 if rng.random() < 0.1 else round(rng.uniform(0.1, 9), 1)
            graph.add_edge(a, b, added[1], weight=weight)
            steps.append(["addEdge", a, b, weight])
            added[1] += 1

    grow(26, 60 if directed else 40)
    for node in rng.sample(list(graph), 4):
        graph.remove_node(node)
        steps.append(["removeNode", node])
    for a, b, edge in rng.sample(list(graph.edges(keys=True)), 5):
        graph.remove_edge(a, b, edge)
        steps.append(["removeEdge", edge])
    if refill:
        grow(6, 10)
    start = max(graph, key=lambda node: len(nx.descendants(graph, node)))
    weak = nx.weakly_connected_components(graph) if directed else list(nx.connected_components(graph))
    strong = nx.strongly_connected_components(graph) if directed else weak

    # networkx keeps a neighbour's place when the oldest of parallel edges is removed; tokenloom goes by edge.
    by_edge_age = nx.DiGraph()
    by_edge_age.add_nodes_from(graph)
    by_edge_age.add_edges_from((a, b) for a in graph for b in sorted(graph[a], key=lambda b: min(graph[a][b])))
    rank = dict(tol=1e-14, max_iter=10000)
    return {
        "name": f"{'directed' if directed else 'undirected'}{', acyclic' * acyclic}{', refilled' * refill} {seed}",
        "directed": directed, "refilled": refill, "steps": steps, "start": start,
        "edges": sorted(edge for _, _, edge in graph.edges(keys=True)),
        "degrees": dict(graph.degree), "neighbors": {node: sorted(graph[node]) for node in graph},
        "predecessors": {node: sorted(graph.pred[node] if directed else graph[node]) for node in graph},
        "bfs": list(nx.bfs_tree(by_edge_age, start)), "dfs": list(nx.dfs_preorder_nodes(by_edge_age, start)),
        "hops": nx.single_source_shortest_path_length(graph, start),
        "distances": nx.single_source_dijkstra_path_length(graph, start),
        "acyclic": nx.is_directed_acyclic_graph(graph),
        "components": sorted(map(sorted, weak)), "strongComponents": sorted(map(sorted, strong)),
        "pageRank": nx.pagerank(graph, **rank), "unweightedPageRank": nx.pagerank(graph, 0.6, weight=None, **rank),
    }


MODELS = {
    "plain": dict(hidden_dim=32, num_heads=2, num_layers=3),
    "weights": dict(hidden_dim=15, num_heads=3, edge_dim=1, layer_norm=False, activation="silu"),
    "edge-features": dict(hidden_dim=40, num_heads=2, edge_dim=19, beta=True, activation="gelu", layer_norm_eps=0.01),
    "averaged": dict(hidden_dim=7, num_heads=3, edge_dim=3, concat=False, beta=True, activation="gelu_tanh"),
    "bare": dict(hidden_dim=4, num_heads=1, edge_dim=3, root_weight=False, bias=False, layer_norm=False),
}


def random_graph(nodes, edges, edge_dim):
    """Has a hub, parallel edges, self-loops, and two isolated nodes at the end."""
    ends = torch.randint(0, max(nodes - 2, 1), (2, edges))
    ends[1, : edges // 3] = 0
    if edges:
        ends[:, -1], ends[0, -3] = ends[:, -2], ends[1, -3]
    return Data(torch.randn(nodes, 9), ends, torch.randn(edges, edge_dim) if edge_dim else None)


def both_ways(graph):
    """As from_networkx gives an undirected graph: each edge twice, and a self-loop once."""
    twice = graph.edge_index[0] != graph.edge_index[1]
    features = None if graph.edge_attr is None else torch.cat([graph.edge_attr, graph.edge_attr[twice]])
    return Data(graph.x, torch.cat([graph.edge_index, graph.edge_index[:, twice].flip(0)], 1), features)


def transformer(name, settings):
    model = GraphTransformer(**{"input_dim": 9, "output_dim": 5, "num_layers": 2, **settings})
    for key, weight in model.named_parameters():
        noise = torch.randn_like(weight)
        weight.copy_(1.3 * noise / weight.shape[1] ** 0.5 if weight.dim() == 2 else ("weight" in key) + 0.3 * noise)
    model.export(OUT / name)
    graphs = [random_graph(*size, settings.get("edge_dim")) for size in [(30, 120), (3, 0), (6, 8)]]
    tensors = {}
    for index, graph in enumerate(graphs):
        tensors.update({f"{index}.{key}": value for key, value in graph})
        for kind, data in [("directed", graph), ("undirected", both_ways(graph))]:
            tensors[f"{index}.{kind}"] = model(data.x, data.edge_index, data.edge_attr)
    batch = Batch.from_data_list(graphs)
    outputs = model(batch.x, batch.edge_index, batch.edge_attr)
    for pool, function in [("mean", global_mean_pool), ("sum", global_add_pool), ("max", global_max_pool)]:
        tensors[pool] = function(outputs, batch.batch)
    return {f"{name}.{key}": value.contiguous() for key, value in tensors.items()}


def karate():
    folder = ROOT / "examples/karate-club/model"
    config = json.loads((folder / "config.json").read_text())
    model = GraphTransformer(**{key: value for key, value in config.items() if not key.startswith("format")})
    model.load_state_dict(load_file(folder / "model.safetensors"))
    data = from_networkx(nx.karate_club_graph())
    return model(torch.eye(34), data.edge_index, data.weight.float().log().unsqueeze(1))


def main():
    torch.manual_seed(0)
    OUT.mkdir(parents=True, exist_ok=True)
    kinds = [(True, False), (True, True), (False, False)]
    cases = [algorithms(seed, *kind, seed % 2 == 1) for kind in kinds for seed in range(4)]
    (OUT / "algorithms.json").write_text(json.dumps(cases, separators=(",", ":")) + "\n")
    tensors = {"karate": karate()}
    for name, settings in MODELS.items():
        tensors.update(transformer(name, settings))
    save_file(tensors, OUT / "expected.safetensors")


if __name__ == "__main__":
    with torch.no_grad():
        main()
