import type { Command } from 'commander';
import { checkpointDefaults } from '../generation/defaults.js';
import { inspectModel, type ModelReport } from '../load/estimate.js';
import { examples, fetching, modelCommand } from './action.js';
import { addLoadFlags, kebabCase, loadOptionsOf } from './flags.js';
import { formatBytes, formatTable, printJson } from './terminal.js';

const formatCount = (count: number) => count.toLocaleString('en-US');

function samplingOf({ generationDefaults }: ModelReport): string {
  const defaults = checkpointDefaults(generationDefaults);
  const settings = Object.entries(defaults).map(([name, value]) => `${kebabCase(name)} ${JSON.stringify(value)}`);
  if (defaults.doSample) return settings.join(', ');
  return settings.length > 0 ? `greedy; the checkpoint has ${settings.join(', ')}` : 'greedy';
}

function shapeTable(report: ModelReport): string {
  const { capabilities, experts, expertsPerToken } = report;
  return formatTable([
    ['architecture', report.architecture],
    ['capabilities', capabilities.join(', ')],
    ...(capabilities.includes('completion') ? [['sampling', samplingOf(report)]] : []),
    ['file format', report.format === 'config' ? 'none: judged from config.json' : report.format],
    ['parameters', formatCount(report.parameters)],
    ['layers', String(report.layers)],
    ['width', `${report.hiddenSize}, feed-forward ${report.intermediateSize}`],
    ['heads', `${report.heads} of size ${report.headDim}, with ${report.kvHeads} for keys and values`],
    ...(experts > 0 ? [['experts', `${experts}, of which a token uses ${expertsPerToken}`]] : []),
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

function memoryTables({ weightBytes, kvBytesPerToken, stateBytes, contextLength }: ModelReport): string[] {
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
    ...(kvBytesPerToken.f16 > 0 ? [formatTable([['KV cache', 'per token', 'full context'], ...caches])] : []),
    ...(stateBytes > 0 ? [formatTable([['recurrent state', `${formatBytes(stateBytes)} for each sequence`]])] : []),
  ];
}

function describe(report: ModelReport, listsTensors: boolean): string {
  const hasTensors = report.tensors.length > 0;
  const tables = [shapeTable(report), ...(hasTensors ? [formatsTable(report)] : []), ...memoryTables(report)];
  if (listsTensors && hasTensors) {
    tables.push(formatTable(report.tensors.map(({ name, type, shape }) => [name, type, shape.join(' x ')])));
  }
  return tables.join('\n');
}

/** `tokenloom show`: what a model can do, and its shapes, formats and memory. */
export function addShowCommand(program: Command): void {
  const command = modelCommand(program, 'show', 'describe a model, without reading or downloading its weights')
    .alias('inspect')
    .option('--tensors', 'list every tensor')
    .option('--json', 'print JSON')
    .addHelpText('after', examples('tokenloom show HuggingFaceTB/SmolLM2-360M-Instruct --context-length 4096'))
    .action(async (source: string, flags: { tensors?: boolean; json?: boolean }) => {
      const options = loadOptionsOf(command);
      const report = await fetching((watched) => inspectModel(source, { ...options, ...watched }, true));
      if (flags.json) printJson(report);
      else process.stdout.write(describe(report, flags.tensors ?? false));
    });
  addLoadFlags(command);
}
