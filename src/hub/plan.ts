import { posix } from 'node:path';
import { ModelLoadError } from '../errors/index.js';
import type { ResolveOptions } from '../load/source.js';
import { chooseGguf, ggufModels } from './gguf-choice.js';
import type { HubReference } from './reference.js';

/** The files of a repository that a model needs. */
export interface Plan {
  /** The folder or file that the loader is given. */
  entry: string;
  /** Small files that are always fetched whole. */
  settings: string[];
  weights: string[];
  /** A file among `settings` that names further weight files. */
  shardIndex?: string;
}

const CHAT_FILES = /^(chat_template\.(jinja|json)|additional_chat_templates\/[^/]+\.jinja)$/;
const TOKENIZER_SETTINGS = ['config.json', 'tokenizer_config.json', 'special_tokens_map.json', 'added_tokens.json'];
const MODEL_SETTINGS = /^(generation_config|modules|sentence_[\w-]+_config|config_sentence_transformers)\.json$/;
/** Each list is in the loader's order of preference, and only the first that a repository has is fetched. */
const VOCABULARIES = [['tokenizer.json'], ['tokenizer.model'], ['vocab.json', 'merges.txt'], ['vocab.txt']];
const WEIGHTS = [
  'model.safetensors',
  'model.safetensors.index.json',
  'pytorch_model.bin',
  'pytorch_model.bin.index.json',
];
const ADAPTER_CONFIG = 'adapter_config.json';
const ADAPTER_WEIGHTS = ['adapter_model.safetensors', 'adapter_model.bin'];

type Need = ResolveOptions['need'];

/** Whether weight files are fetched whole. */
export const needsWeights = (need: Need): boolean => need !== 'tokenizer' && need !== 'headers';

/** The paths under a folder, relative to it. */
function namesIn(paths: string[], folder: string): string[] {
  const prefix = folder && `${folder}/`;
  return paths.filter((path) => path.startsWith(prefix)).map((path) => path.slice(prefix.length));
}

const under = (folder: string, names: string[]) => names.map((name) => posix.join(folder, name));

/** The settings of a model, with the folders of its sentence-transformers modules, such as `1_Pooling`. */
function modelSettings(names: string[]): string[] {
  return names.filter((name) => {
    const [, folder, file] = /^(\d+_\w+)\/(config\.json|model\.safetensors|pytorch_model\.bin)$/.exec(name) ?? [];
    if (file === undefined) return MODEL_SETTINGS.test(name);
    return file !== 'pytorch_model.bin' || !names.includes(`${folder}/model.safetensors`);
  });
}

function planFolder(paths: string[], folder: string, tokenizerOnly: boolean): Plan | undefined {
  const names = namesIn(paths, folder);
  const has = (name: string) => names.includes(name);
  const vocabulary = VOCABULARIES.find((files) => files.every(has)) ?? [];
  const tokenizer = [
    ...TOKENIZER_SETTINGS.filter(has),
    ...names.filter((name) => CHAT_FILES.test(name)),
    ...vocabulary,
  ];
  if (tokenizerOnly)
    return vocabulary.length > 0 ? { entry: folder, settings: under(folder, tokenizer), weights: [] } : undefined;

  const only = (pattern: RegExp) =>
    [names.filter((name) => pattern.test(name) && !ADAPTER_WEIGHTS.includes(name))].find(
      (found) => found.length === 1,
    )?.[0];
  const found = WEIGHTS.find(has) ?? only(/^[^/]+\.safetensors$/) ?? only(/^[^/]+\.pth?$/);
  if (found === undefined || !has('config.json')) return undefined;
  const [settings, weights] = [under(folder, [...tokenizer, ...modelSettings(names)]), posix.join(folder, found)];
  if (!weights.endsWith('.json')) return { entry: folder, settings, weights: [weights] };
  return { entry: folder, settings: [...settings, weights], weights: [], shardIndex: weights };
}

/** A sentence-transformers model that keeps its transformer in a folder such as `0_Transformer`. */
function planModules(paths: string[], folder: string, tokenizerOnly: boolean): Plan | undefined {
  const names = namesIn(paths, folder);
  const first = names.map((name) => /^(0_\w+)\/config\.json$/.exec(name)?.[1]).find(Boolean);
  if (first === undefined || !names.includes('modules.json')) return undefined;
  const plan = planFolder(paths, posix.join(folder, first), tokenizerOnly);
  if (plan === undefined || tokenizerOnly) return plan;
  const others = modelSettings(names.filter((name) => !name.startsWith(`${first}/`)));
  return { ...plan, entry: folder, settings: [...under(folder, others), ...plan.settings] };
}

function planAdapter(paths: string[], folder: string): Plan | undefined {
  const names = namesIn(paths, folder);
  const weights = ADAPTER_WEIGHTS.find((name) => names.includes(name));
  if (weights === undefined || !names.includes(ADAPTER_CONFIG)) return undefined;
  return { entry: folder, settings: under(folder, [ADAPTER_CONFIG]), weights: under(folder, [weights]) };
}

function nothingToFetch(paths: string[], { repo, path }: HubReference, need: Need): ModelLoadError {
  const place = posix.join(repo, path);
  if (need === 'tokenizer') return new ModelLoadError('NOT_FOUND', `${place} has no tokenizer files`);
  const adapter = paths.find((name) => posix.basename(name) === ADAPTER_CONFIG);
  if (need === 'adapter') {
    const folder = posix.dirname(adapter ?? '.');
    const hint = ['.', path].includes(folder) ? '' : `; there is one at hf://${repo}/${folder}`;
    const lack = `neither a GGUF file, nor ${ADAPTER_CONFIG} with ${ADAPTER_WEIGHTS.join(' or ')}`;
    return new ModelLoadError('NOT_FOUND', `${place} has no adapter: ${lack}${hint}`);
  }
  const lack = `${place} has neither a GGUF file, nor config.json with safetensors or PyTorch weights`;
  if (adapter !== undefined) {
    const advice = 'load its base model, and pass this to loadAdapter';
    return new ModelLoadError('UNSUPPORTED', `${lack}; ${adapter} makes it an adapter: ${advice}`);
  }
  const other = paths.find((name) => /\.(onnx|h5|msgpack|tflite|mlmodel|npz)$/.test(name));
  if (other === undefined) return new ModelLoadError('NOT_FOUND', lack);
  return new ModelLoadError('UNSUPPORTED', `${lack}; models in the form of ${other} are not supported`);
}

/** Picks what to fetch from the paths of a repository. */
export function planFiles(paths: string[], reference: HubReference, need: Need = 'model'): Plan {
  const { path, tag } = reference;
  if (tag === undefined && !/\.gguf$/i.test(path)) {
    const tokenizerOnly = need === 'tokenizer';
    const plan =
      need === 'adapter'
        ? planAdapter(paths, path)
        : (planFolder(paths, path, tokenizerOnly) ?? planModules(paths, path, tokenizerOnly));
    if (plan !== undefined) return plan;
    if (ggufModels(paths).length === 0) throw nothingToFetch(paths, reference, need);
  }
  const weights = chooseGguf(paths, reference, need === 'headers' ? 'model' : need);
  return { entry: weights[0] ?? path, settings: [], weights };
}

/** The weight files that a shard index names. */
export function shardsIn(indexPath: string, text: string): string[] {
  try {
    const { weight_map } = JSON.parse(text.replace(/^\ufeff/, '')) as { weight_map: Record<string, string> };
    return Array.from(new Set(Object.values(weight_map)), (name) => posix.join(posix.dirname(indexPath), name));
  } catch {
    throw new ModelLoadError('CORRUPT_FILE', `${indexPath} is not JSON with a weight_map of file names`);
  }
}
