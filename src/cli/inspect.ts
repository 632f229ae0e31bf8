import { inspectModel, type ModelReport } from '../load/estimate.js';
import type { LoadOptions } from '../load/types.js';
import { formatBytes, formatTable, withProgress } from './terminal.js';

const formatCount = (count: number) => count.toLocaleString('en-US');

function shapeTable(report: ModelReport): string {
  return formatTable([
    ['architecture', report.architecture],
    ['file format', report.format === 'config' ? 'none: judged from config.json' : report.format],
    ['parameters', formatCount(report.parameters)],
    ['layers', String(report.layers)],
    ['width', `${report.hiddenSize}, feed-forward ${report.intermediateSize}`],
    ['heads', `${report.heads} of size ${report.headDim}, with ${report.kvHeads} for keys and values`],
    ['vocabulary', formatCount(report.vocabSize)],
    ['context', `${formatCount(report.contextLength)} tokens`],
  ]);
}

function formatsTable({ tensors }: ModelReport): string {
  const valuesIn = (some: typeof tensors) =>
    some.reduce((sum, { shape }) => sum + shape.reduce((product, length) => product * length, 1), 0);
  const formats = Array.from(new Set(tensors.map(({ type }) => type)), (type) => {
    const ofType = tensors.filter((tensor) => tensor.type === type);
    return { type, count: ofType.length, share: valuesIn(ofType) / valuesIn(tensors) };
  });
  formats.sort((a, b) => b.share - a.share);
  const rows = formats.map(({ type, count, share }) => [type, String(count), `${(100 * share).toFixed(1)}%`]);
  return formatTable([['format', 'tensors', 'of all values'], ...rows]);
}

function memoryTables({ weightBytes, kvBytesPerToken, contextLength }: ModelReport): string[] {
  const weights = Object.entries(weightBytes).map(([precision, bytes]) => [
    precision === 'stored' ? 'as stored' : `--quantize ${precision}`,
    formatBytes(bytes),
  ]);
  const caches = Object.entries(kvBytesPerToken).map(([type, bytes]) => [
    `--kv-type ${type}`,
    formatBytes(bytes),
    formatBytes(bytes * contextLength),
  ]);
  return [
    formatTable([['weights', 'memory'], ...weights]),
    formatTable([['KV cache', 'per token', 'full context'], ...caches]),
  ];
}

/** `tokenloom inspect`: a model's shapes, formats and memory. */
export async function inspectCommand(
  source: string,
  options: LoadOptions,
  flags: { tensors?: boolean; json?: boolean },
): Promise<void> {
  const report = await withProgress((onProgress) => inspectModel(source, { ...options, onProgress }));
  if (flags.json) {
    process.stdout.write(`${JSON.stringify(report)}\n`);
    return;
  }
  const hasTensors = report.tensors.length > 0;
  const tables = [shapeTable(report), ...(hasTensors ? [formatsTable(report)] : []), ...memoryTables(report)];
  if (flags.tensors && hasTensors) {
    tables.push(formatTable(report.tensors.map(({ name, type, shape }) => [name, type, shape.join(' x ')])));
  }
  process.stdout.write(tables.join('\n'));
}
