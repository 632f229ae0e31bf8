import fc from 'fast-check';
import { Graph } from 'tokenloom/graph';
import { DenseTensor } from 'tokenloom/nn';
import { describe, expect, test } from 'vitest';
import { expectRefusal, readFixture } from '../nn/helpers.js';

const ascending = (list) => list.toSorted((a, b) => a - b);

describe.each(readFixture('graph/algorithms.json'))('against networkx: $name', (expected) => {
  const graph = expected.directed ? Graph.directed() : Graph.undirected();
  const [nodes, edges] = [[], []];
  for (const [step, a, b, weight] of expected.steps) {
    if (step === 'addNode') nodes.push(graph.addNode());
    else if (step === 'addEdge') edges.push(graph.addEdge(nodes[a], nodes[b], weight));
    else graph[step](step === 'removeNode' ? nodes[a] : edges[a]);
  }
  const start = nodes[expected.start];
  const numbered = (handles) => handles.map((node) => nodes.indexOf(node));
  const byNumber = (entries) => Object.fromEntries([...entries].map(([node, value]) => [nodes.indexOf(node), value]));
  const forEachNode = (value) => byNumber([...graph].map((node) => [node, value(node)]));

  test('structure', () => {
    expect(ascending(graph.edges().map((edge) => edges.indexOf(edge)))).toEqual(expected.edges);
    expect(forEachNode((node) => graph.degree(node))).toEqual(expected.degrees);
    for (const [direction, wanted] of [
      ['out', expected.neighbors],
      ['in', expected.predecessors],
    ]) {
      expect(forEachNode((node) => ascending(numbered(graph.neighbors(node, direction))))).toEqual(wanted);
      const csr = graph.toCsr(direction);
      const entries = (list, node) => [
        ...list.subarray(csr.offsets[graph.rowOf(node)], csr.offsets[graph.rowOf(node) + 1]),
      ];
      const neighbors = (node) => [...new Set(entries(csr.neighbors, node))].map((row) => graph.nodes()[row]);
      expect(forEachNode((node) => ascending(numbered(neighbors(node))))).toEqual(wanted);
      for (const node of graph) expect(entries(csr.edges, node)).toEqual(graph.edgesOf(node, direction));
    }
  });

  test('searches', () => {
    // New edges fill the gaps of removed ones, which changes the order among equals but not the levels.
    const order = expected.refilled ? ascending : (list) => list;
    expect(order(numbered(graph.bfs(start)))).toEqual(order(expected.bfs));
    expect(order(numbered(graph.dfs(start)))).toEqual(order(expected.dfs));
    expect(numbered(graph.bfs(start)).map((node) => expected.hops[node])).toEqual(
      ascending(Object.values(expected.hops)),
    );
  });

  test('shortest paths', () => {
    expect(byNumber(graph.dijkstra(start))).toEqual(expected.distances);
    const lightest = (from, to) => {
      const between = graph.edgesOf(from).filter((edge) => graph.endpoints(edge).includes(to));
      return Math.min(...between.map((edge) => graph.edgeFeatures(edge)[0]));
    };
    for (const target of graph) {
      const path = graph.shortestPath(start, target);
      expect(path?.distance).toBe(expected.distances[nodes.indexOf(target)]);
      if (path === undefined) continue;
      expect([path.nodes[0], path.nodes.at(-1)]).toEqual([start, target]);
      expect(path.nodes.slice(1).reduce((sum, node, step) => sum + lightest(path.nodes[step], node), 0)).toBe(
        path.distance,
      );
    }
  });

  test('components', () => {
    const sorted = (groups) => groups.map((group) => ascending(numbered(group))).sort(([a], [b]) => a - b);
    expect(sorted(graph.connectedComponents())).toEqual(expected.components);
    expect(sorted(graph.stronglyConnectedComponents())).toEqual(expected.strongComponents);
  });

  test('topological sort', () => {
    if (!expected.acyclic)
      return expectRefusal(() => graph.topologicalSort(), [expected.directed ? 'cycle' : 'directed']);
    const order = graph.topologicalSort();
    expect(ascending(order)).toEqual(ascending(graph.nodes()));
    for (const [from, to] of graph.edges().map((edge) => graph.endpoints(edge))) {
      expect(order.indexOf(from)).toBeLessThan(order.indexOf(to));
    }
  });

  test('searches by row', () => {
    const [start] = graph.nodes();
    for (const search of ['bfs', 'dfs']) {
      expect([...graph[`${search}Rows`](start)]).toEqual(graph[search](start).map((node) => graph.rowOf(node)));
    }
  });

  test('PageRank', () => {
    const close = (ranks) =>
      Object.fromEntries(Object.entries(ranks).map(([node, rank]) => [node, expect.closeTo(rank, 8)]));
    expect(byNumber(graph.pageRank())).toEqual(close(expected.pageRank));
    expect(byNumber(graph.pageRank({ damping: 0.6, weighted: false }))).toEqual(close(expected.unweightedPageRank));
  });
});

test('any steps leave the graph equal to a plain model of it, and every old handle refused', () => {
  const steps = fc.array(fc.tuple(fc.nat(6), fc.nat(), fc.nat()), { minLength: 20, maxLength: 60 });
  const property = fc.property(fc.boolean(), steps, (directed, steps) => {
    const graph = directed ? Graph.directed() : Graph.undirected();
    const [nodes, edges, everNodes, everEdges] = [new Map(), new Map(), [], []];
    const pick = (map, index) => [...map.keys()][index % map.size];
    for (const [time, [kind, i, j]] of steps.entries()) {
      if (kind < 2 || nodes.size === 0) {
        everNodes.push(graph.addNode([time, -1]));
        nodes.set(everNodes.at(-1), [time, -1]);
      } else if (kind < 5) {
        everEdges.push(graph.addEdge(pick(nodes, i), pick(nodes, j), [time, 0.1]));
        edges.set(everEdges.at(-1), [pick(nodes, i), pick(nodes, j), time, 0.1]);
      } else if (kind === 5) {
        const node = pick(nodes, i);
        graph.removeNode(node);
        nodes.delete(node);
        for (const [edge, [from, to]] of edges) if (from === node || to === node) edges.delete(edge);
      } else if (edges.size > 0) {
        graph.removeEdge(pick(edges, i));
        edges.delete(pick(edges, i));
      }
      const loops = [...edges.values()].filter(([from, to]) => from === to).length;
      expect(graph.toCsr().neighbors.length).toBe(directed ? edges.size : 2 * edges.size - loops);
    }
    expect(new Map(graph.nodes().map((node) => [node, graph.features(node)]))).toEqual(nodes);
    expect(graph.featureMatrix().toArray()).toEqual(graph.nodes().map((node) => nodes.get(node)));
    expect(
      new Map(graph.edges().map((edge) => [edge, [...graph.endpoints(edge), ...graph.edgeFeatures(edge)]])),
    ).toEqual(edges);
    expect(everNodes.filter((node) => graph.hasNode(node))).toEqual([...nodes.keys()]);
    expect(everEdges.filter((edge) => graph.hasEdge(edge))).toEqual([...edges.keys()]);
  });
  fc.assert(property, { seed: 11, numRuns: 50 });
});

test('a chain of 100,000 nodes overflows no stack', () => {
  const sources = Uint32Array.from({ length: 99_999 }, (_, node) => node);
  const graph = Graph.fromArrays({ sources, targets: sources.map((node) => node + 1) });
  for (const order of [graph.bfs(0), graph.dfs(0), graph.topologicalSort(), graph.shortestPath(0, 99_999).nodes]) {
    expect([order.length, order.every((node, index) => node === index)]).toEqual([100_000, true]);
  }
  graph.addEdge(99_999, 0);
  expect([graph.stronglyConnectedComponents().length, graph.connectedComponents().length]).toEqual([1, 1]);
  expect([...graph.pageRank().values()].every((rank) => Math.abs(rank - 1e-5) < 1e-15)).toBe(true);
});

test('handles past 32 bits arrive whole, and typed results go by row', () => {
  const graph = Graph.directed();
  const [, second] = [graph.addNode(), graph.addNode()];
  let first = 0;
  for (let turn = 0; turn < 40; turn++) {
    graph.removeNode(first);
    first = graph.addNode();
  }
  graph.addEdge(first, second);
  expect(first).toBeGreaterThan(2 ** 32);
  for (const order of [graph.bfs(first), graph.dfs(first), graph.nodes()]) expect(order).toEqual([first, second]);
  for (const rows of [graph.bfsRows(first), graph.dfsRows(first)]) expect(rows).toEqual(Uint32Array.of(0, 1));
  // With damping d, the source's rank is 1 / (2 + d).
  const ranks = [expect.closeTo(0.4, 8), expect.closeTo(0.6, 8)];
  expect([...graph.pageRankArray({ damping: 0.5 })]).toEqual(ranks);
  expect(graph.pageRank({ damping: 0.5 }).get(first)).toEqual(ranks[0]);
});

test('an empty graph has empty answers', () => {
  const graph = Graph.directed();
  expect([graph.topologicalSort(), graph.connectedComponents(), [...graph.pageRank()]]).toEqual([[], [], []]);
  expect(graph.toDot()).toBe('digraph {\n}\n');
});

test('fromArrays takes plain arrays, typed arrays and tensors', () => {
  const [features, edgeFeatures] = [
    [[1], [2], [3]],
    [
      [0.5, 7],
      [0.25, 9],
    ],
  ];
  for (const arrays of [
    { features, sources: [0, 1], targets: new Int32Array([1, 2]), edgeFeatures },
    {
      features: DenseTensor.from(features),
      sources: new BigInt64Array([0n, 1n]),
      targets: DenseTensor.from([1, 2]),
      edgeFeatures: DenseTensor.from(edgeFeatures),
    },
  ]) {
    const graph = Graph.fromArrays(arrays);
    expect([graph.directed, graph.featureMatrix().toArray(), graph.endpoints(1)]).toEqual([true, features, [1, 2]]);
    expect([...graph.dijkstra(0, { weightFeature: 1 }).values()]).toEqual([0, 7, 16]);
  }
});

test('DOT labels stay text', () => {
  const graph = Graph.undirected();
  const [a, b] = [graph.addNode([], { label: 'say "hi"\\N <b>&amp;\r\n\0é\\' }), graph.addNode()];
  graph.addEdge(a, b);
  graph.addEdge(b, b, 0.1);
  const label = String.raw`say \"hi\"\\N <b>&amp;amp;\n${'\uFFFD'}é\\`;
  expect(graph.toDot()).toBe(`graph {\n  0 [label="${label}"];\n  1;\n  0 -- 1;\n  1 -- 1 [label="0.1"];\n}\n`);
  expect(graph.toDot({ nodeLabel: (node) => `n${node}`, edgeLabel: () => '"];' })).toContain(
    '1 [label="n1"];\n  0 -- 1 [label="\\"];"];',
  );
});

describe('fromGraphology', () => {
  const json = {
    options: { type: 'mixed', multi: true },
    nodes: [
      { key: 'Zoë', attributes: { age: 30, at: [1, 2] } },
      { key: '__proto__', attributes: { age: 4, at: [3, 4] } },
      { key: 7, attributes: { age: 5, at: [5, 6] } },
    ],
    edges: [
      { source: 'Zoë', target: '__proto__', undirected: true, attributes: { weight: 0.1 } },
      { source: '__proto__', target: '7' },
    ],
  };

  test('reads objects, text, bytes and live graphs alike', () => {
    const text = `\uFEFF${JSON.stringify(json)}`;
    const wide = Buffer.from(text, 'utf16le');
    for (const source of [json, text, Buffer.from(text), wide, Buffer.from(wide).swap16(), { export: () => json }]) {
      const graph = Graph.fromGraphology(source, { nodeFeatures: ['age', 'at'] });
      expect(graph.nodes().map((node) => graph.label(node))).toEqual(['Zoë', '__proto__', '7']);
      expect(graph.features(graph.findNode('__proto__'))).toEqual([4, 3, 4]);
      expect(graph.edges().map((edge) => [...graph.endpoints(edge), ...graph.edgeFeatures(edge)])).toEqual([
        [0, 1, 0.1],
        [1, 2, 1],
        [1, 0, 0.1],
      ]);
    }
  });

  test('a graph of undirected edges is undirected, and labels follow removals', () => {
    const graph = Graph.fromGraphology({ ...json, options: { type: 'undirected' } });
    expect([graph.directed, graph.edgeCount, graph.findNode('7')]).toEqual([false, 2, 2]);
    graph.removeNode(2);
    expect(graph.findNode('7')).toBeUndefined();
    const again = graph.addNode([], { label: '7' });
    expect(graph.findNode('7')).toBe(again);
  });

  test.each([
    ['{"nodes": [', {}, 'JSON'],
    [{ nodes: [{ id: 1 }], links: [] }, {}, 'graphology'],
    [{ nodes: [{ key: 1 }, { key: '1' }] }, {}, 'two nodes'],
    [{ nodes: [{ key: 1 }], edges: [{ source: 1, target: 'x' }] }, {}, "'x'"],
    [json, { nodeFeatures: 'height' }, 'height'],
    [
      {
        nodes: [
          { key: 1, attributes: { features: [1] } },
          { key: 'b', attributes: { features: [1, 2] } },
        ],
      },
      {},
      "ragged features: node 'b'",
    ],
  ])('refuses %j %j', (source, options, part) => expectRefusal(() => Graph.fromGraphology(source, options), [part]));
});

describe('refusals', () => {
  const graph = Graph.directed();
  const [gone, a, b] = [1, 2, 3].map((value) => graph.addNode([value, 0]));
  const goneEdge = graph.addEdge(gone, a);
  graph.removeNode(gone);
  const reused = graph.addNode([4, 0]);
  graph.addEdge(a, b, -2);
  graph.addEdge(b, a);
  graph.addEdge(b, reused);
  const before = [graph.toDot(), graph.featureMatrix()];
  const one = { sources: [0], targets: [1] };

  test.each([
    ...['removeNode', 'features', 'label', 'rowOf', 'neighbors', 'edgesOf', 'degree', 'bfs', 'dfs'].map((method) => [
      () => graph[method](gone),
      ['stale'],
    ]),
    ...['removeEdge', 'endpoints', 'edgeFeatures'].map((method) => [() => graph[method](goneEdge), ['stale']]),
    [() => graph.addEdge(a, gone), ['stale']],
    [() => graph.setFeatures(gone, [1, 2]), ['stale']],
    [() => graph.bfs(99), ['no node 99']],
    ...[-1, 1.5, '1', undefined].map((handle) => [() => graph.bfs(handle), ['handle']]),
    [() => graph.addNode([1, 2, 3]), ['ragged', 'has 2, got 3']],
    [() => graph.setFeatures(a, [1]), ['ragged']],
    [() => graph.addEdge(a, b, [1, 2]), ['ragged']],
    [() => graph.addNode([1, Number.NaN]), ['NaN']],
    [() => graph.addEdge(a, b, Infinity), ['finite']],
    [() => graph.addNode('12'), ['numbers']],
    [() => graph.dijkstra(reused), ['negative weight -2', `from node ${a} to node ${b}`]],
    [() => graph.pageRank(), ['negative']],
    [() => graph.pageRank({ weighted: false, maxIterations: 1 }), ['1 iterations']],
    [() => graph.pageRank({ alpha: 0.5 }), ['alpha']],
    [() => graph.topologicalSort(), [/node [12] is on a cycle/]],
    [() => Graph.fromArrays({ ...one, features: [[1, 2], [3]] }), ['ragged']],
    [() => Graph.fromArrays({ ...one, features: [[1]] }), ['edge 0', '1 nodes']],
    [() => Graph.fromArrays({ ...one, features: DenseTensor.ones([2]) }), ['[2]']],
    [() => Graph.fromArrays({ ...one, edgeFeatures: [1, 2] }), ['[1, width]', '[2]']],
    [() => Graph.fromArrays({ ...one, edgeFeatures: [[1, 2]] }).dijkstra(0), ['weightFeature']],
    [() => Graph.fromArrays({ sources: [0, 1], targets: [1] }), ['2 sources', '1 targets']],
    [() => Graph.fromArrays({ sources: new Int32Array([-1]), targets: [1] }), ['sources[0]']],
    [() => Graph.fromArrays({ ...one, nodeCount: 1e12 }), ['nodeCount']],
    [() => Graph.fromArrays({ sources: new Uint32Array([4e9]), targets: [0] }), ['at most']],
  ])('%s', (call, parts) => {
    expectRefusal(call, parts);
    expect([graph.toDot(), graph.featureMatrix()]).toEqual(before);
  });
});
