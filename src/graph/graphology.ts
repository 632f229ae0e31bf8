import { invalidArgument } from '../errors/index.js';
import { checkChoice, checkOptionNames, show } from '../errors/validate.js';
import { isList } from '../nn/shape.js';
import type { GraphArrays } from './types.js';

type Attributes = Readonly<Record<string, unknown>>;

/** What graphology's `graph.export()` returns. */
export interface GraphologyJson {
  /** `type` is `mixed` unless it is given. */
  options?: { type?: 'directed' | 'undirected' | 'mixed' };
  /** The nodes. */
  nodes?: readonly { key: string | number; attributes?: Attributes }[];
  /** The edges, which name nodes by key. */
  edges?: readonly {
    source: string | number;
    target: string | number;
    attributes?: Attributes;
    undirected?: boolean;
  }[];
}

/** Which attributes become features. Each holds a number or an array of numbers; several are joined in order. */
export interface GraphologyOptions {
  /** Default: `features`, if any node has it. */
  nodeFeatures?: string | readonly string[];
  /** Default: `features`, if any edge has it, or else `weight`, which is 1 where it is missing. */
  edgeFeatures?: string | readonly string[];
}

/** Graphology's JSON, as an object, as text or as the bytes of a file, or a graphology graph itself. */
export type GraphologySource = GraphologyJson | string | Uint8Array | { export(): GraphologyJson };

function parse(source: string | Uint8Array): unknown {
  try {
    if (typeof source === 'string') return JSON.parse(source.replace(/^\uFEFF/, ''));
    // JSON starts with an ASCII character, so UTF-16 shows in the first two bytes, with or without its mark.
    const wide =
      source[0] === 0xfe || source[0] === 0
        ? 'utf-16be'
        : source[0] === 0xff || source[1] === 0
          ? 'utf-16le'
          : undefined;
    return JSON.parse(new TextDecoder(wide, { fatal: true }).decode(source));
  } catch (cause) {
    throw invalidArgument(`the graph is not JSON in UTF-8 or UTF-16: ${(cause as Error).message}`);
  }
}

function isObject(value: unknown): value is Attributes {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function objects(json: Attributes, name: string): Attributes[] {
  const list = json[name] ?? [];
  if (Array.isArray(list) && [...list].every(isObject)) return list;
  throw invalidArgument(`the graph's ${name} must be an array of objects, got ${show(list)}`);
}

function keyOf(place: string, key: unknown): string {
  if (typeof key === 'string' || typeof key === 'number') return String(key);
  throw invalidArgument(`${place} must be a string or a number, got ${show(key)}`);
}

const attribute = (item: Attributes, name: string) => (isObject(item.attributes) ? item.attributes[name] : undefined);

/** The features of each item. `fallback` names the attributes to use where no item has `features`. */
function featuresOf(kind: 'node' | 'edge', items: Attributes[], chosen: unknown, fallback: string[]): number[][] {
  const standard = items.some((item) => attribute(item, 'features') !== undefined) ? ['features'] : fallback;
  const names = [chosen ?? standard].flat();
  if (!names.every((name) => typeof name === 'string')) {
    throw invalidArgument(`${kind}Features must be one or more attribute names, got ${show(chosen)}`);
  }
  let width: number | undefined;
  return items.map((item, index) => {
    const place = () => `${kind} ${show(item.key ?? index)}`;
    const features = names.flatMap((name) => {
      const value = attribute(item, name) ?? (kind === 'edge' && name === 'weight' ? 1 : undefined);
      const values = isList(value) ? Array.from(value) : [value];
      if (values.every((each) => typeof each === 'number')) return values;
      throw invalidArgument(`${place()}: attribute ${show(name)} must be a number or numbers, got ${show(value)}`);
    });
    width ??= features.length;
    if (features.length === width) return features;
    throw invalidArgument(`ragged features: ${place()} has ${features.length}, and those before it have ${width}`);
  });
}

/** The arrays of a graphology graph, and its node keys. */
export function readGraphology(source: GraphologySource, options: GraphologyOptions): [GraphArrays, string[]] {
  checkOptionNames('the options of fromGraphology', options, ['nodeFeatures', 'edgeFeatures']);
  const given: unknown = typeof source === 'string' || source instanceof Uint8Array ? parse(source) : source;
  const json: unknown = isObject(given) && typeof given.export === 'function' ? given.export() : given;
  if (!isObject(json) || json.nodes === undefined || (json.edges === undefined && json.links !== undefined)) {
    throw invalidArgument(`expected graphology's JSON, an object with nodes and edges, got ${show(json)}`);
  }
  const declared = (isObject(json.options) ? json.options.type : undefined) ?? 'mixed';
  const type = checkChoice('options.type', declared, ['directed', 'undirected', 'mixed']);
  const [nodes, edges] = [objects(json, 'nodes'), objects(json, 'edges')];

  const rows = new Map<string, number>();
  for (const [row, node] of nodes.entries()) {
    const key = keyOf(`the key of node ${row}`, node.key);
    if (rows.has(key)) throw invalidArgument(`two nodes have the key ${show(key)}`);
    rows.set(key, row);
  }
  const ends = (end: 'source' | 'target') =>
    edges.map((edge, index) => {
      const row = rows.get(keyOf(`the ${end} of edge ${index}`, edge[end]));
      if (row === undefined) throw invalidArgument(`the ${end} of edge ${index}, ${show(edge[end])}, is no node's key`);
      return row;
    });
  const [sources, targets] = [ends('source'), ends('target')];
  const edgeFeatures = featuresOf('edge', edges, options.edgeFeatures, ['weight']);

  const bothWays = edges.map((edge) => type === 'undirected' || edge.undirected === true);
  const directed = type === 'directed' || (type === 'mixed' && (edges.length === 0 || bothWays.includes(false)));
  // Among directed edges, an undirected one becomes two. The reversed ones go last, so that edge i keeps the handle i.
  for (const [edge, undirected] of bothWays.entries()) {
    if (!directed || !undirected || sources[edge] === targets[edge]) continue;
    sources.push(targets[edge] as number);
    targets.push(sources[edge] as number);
    edgeFeatures.push(edgeFeatures[edge] as number[]);
  }
  const features = featuresOf('node', nodes, options.nodeFeatures, []);
  return [{ features, sources, targets, edgeFeatures, directed }, [...rows.keys()]];
}
