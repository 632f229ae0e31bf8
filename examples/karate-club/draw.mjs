import { Graph } from 'tokenloom/graph';

const [WIDTH, HEIGHT, RADIUS] = [820, 600, 13];
const SIDES = [
  { name: "Instructor's side", colour: '#1f63a8' },
  { name: "Officer's side", colour: '#b8500a' },
];

/** Stress majorization: moves each node to where its distance to each other one is closest to their distance in hops. */
function layOut(graph) {
  const ends = graph.edges().map((edge) => graph.endpoints(edge));
  const unweighted = Graph.fromArrays({
    sources: ends.map(([a]) => a),
    targets: ends.map(([, b]) => b),
    directed: false,
  });
  const hops = graph.nodes().map((node) => unweighted.dijkstra(node));
  // The two leaders start at opposite ends, and the others between them.
  const places = graph.nodes().map((node) => [hops[0].get(node) - hops.at(-1).get(node), 2 * Math.sin(node * 2.4)]);
  for (let round = 0; round < 200; round++) {
    for (const [node, [x, y]] of places.entries()) {
      let [sumX, sumY, total] = [0, 0, 0];
      for (const [other, [otherX, otherY]] of places.entries()) {
        if (other === node) continue;
        const wanted = hops[node].get(other);
        const [weight, stretch] = [wanted ** -2, wanted / Math.hypot(x - otherX, y - otherY)];
        sumX += weight * (otherX + stretch * (x - otherX));
        sumY += weight * (otherY + stretch * (y - otherY));
        total += weight;
      }
      places[node] = [sumX / total, sumY / total];
    }
  }
  const fit = (axis, from, to) => {
    const values = places.map((place) => place[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return values.map((value) => Math.round(from + ((value - low) / (high - low)) * (to - from)));
  };
  return [fit(0, 45, WIDTH - 45), fit(1, 100, HEIGHT - 75)];
}

function marker(x, y, colour, { known = false, wrong = false } = {}) {
  const [side, ring] = [
    2 * RADIUS - 2,
    `r="${RADIUS + 5}" fill="none" stroke="#111" stroke-width="2" stroke-dasharray="4 3"`,
  ];
  const shape = known
    ? `<rect x="${x - side / 2}" y="${y - side / 2}" width="${side}" height="${side}" rx="3" fill="${colour}"/>`
    : `<circle cx="${x}" cy="${y}" r="${RADIUS}" fill="${colour}"/>`;
  return wrong ? `${shape}<circle cx="${x}" cy="${y}" ${ring}/>` : shape;
}

/** The club as an SVG. Colour is the predicted side, and a line's width the strength of the tie. */
export function drawClub(graph, { predicted, side, known, summary }) {
  const [xs, ys] = layOut(graph);
  const ties = graph.edges().map((edge) => {
    const [[a, b], [strength]] = [graph.endpoints(edge), graph.edgeFeatures(edge)];
    return `<path d="M${xs[a]} ${ys[a]}L${xs[b]} ${ys[b]}" stroke="#b4bac2" stroke-width="${(0.6 + strength).toFixed(1)}"/>`;
  });
  const members = graph.nodes().map((node) => {
    const style = { known: known[node], wrong: predicted[node] !== side[node] };
    const label = `<text x="${xs[node]}" y="${ys[node] + 4}" text-anchor="middle" font-size="12" fill="#fff">${node}</text>`;
    return marker(xs[node], ys[node], SIDES[predicted[node]].colour, style) + label;
  });
  const entries = [...SIDES, { name: 'Side seen in training', known: true }, { name: 'Wrong prediction', wrong: true }];
  const legend = entries.map(({ name, colour = '#6b7280', ...style }, index) => {
    const [x, y] = [45 + 190 * index, HEIGHT - 28];
    return `${marker(x, y, colour, style)}<text x="${x + 24}" y="${y + 5}">${name}</text>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="14" role="img">`,
    "<title>Zachary's karate club, coloured by predicted side</title>",
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    `<text x="30" y="36" font-size="20" font-weight="bold">Zachary's karate club, by predicted side</text>`,
    `<text x="30" y="60" fill="#444">${summary}</text>`,
    ...ties,
    ...members,
    ...legend,
    '</svg>\n',
  ].join('\n');
}
