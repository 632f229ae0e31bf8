import { posix } from 'node:path';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { show } from '../errors/validate.js';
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
const MODEL_SETTINGS = [
  'generation_config.json',
  'modules.json',
  'sentence_bert_config.json',
  'config_sentence_transformers.json',
];
/** Each list is in the loader's order of preference, and only the first that a repository has is fetched. */
const VOCABULARIES = [['tokenizer.json'], ['tokenizer.model'], ['vocab.json', 'merges.txt'], ['vocab.txt']];
const WEIGHTS = [
  'model.safetensors',
  'model.safetensors.index.json',
  'pytorch_model.bin',
  'pytorch_model.bin.index.json',
];
const SPLIT_SUFFIX = /-(\d{5})-of-(\d{5})(\.gguf)$/i;
const QUANTIZATION = /(?<![a-z\d])(?:UD-)?(?:[IT]?Q\d\w*|B?FP?(?:16|32)|MXFP4\w*)(?![a-z\d])/gi;

const withoutSplit = (path: string) => path.replace(SPLIT_SUFFIX, '$3');
const tagOf = (path: string) => withoutSplit(path).match(QUANTIZATION)?.at(-1)?.toUpperCase();

/** One path for each GGUF model: its only file, or else its first part. */
function ggufModels(paths: string[]): string[] {
  const models = paths.filter((path) => /\.gguf$/i.test(path) && !/mmproj|(^|[/.])imatrix[^-]*$/i.test(path));
  return models.filter((path) => {
    const part = SPLIT_SUFFIX.exec(path)?.[1];
    return part === undefined || (Number(part) === 1 && !models.includes(withoutSplit(path)));
  });
}

function choices(repo: string, models: string[]): string {
  const isUnique = (tag?: string) => tag && models.filter((other) => tagOf(other) === tag).length === 1;
  return models.map((path) => (isUnique(tagOf(path)) ? `${repo}:${tagOf(path)}` : `${repo}/${path}`)).join(', ');
}

function withTag(models: string[], tag: string): string[] {
  const exact = models.filter((path) => tagOf(path) === tag.toUpperCase());
  const ending = new RegExp(`(^|[-_./])${tag.replaceAll('.', '\\.')}(\\.gguf)?$`, 'i');
  return exact.length > 0 ? exact : models.filter((path) => ending.test(withoutSplit(path)));
}

function planGguf(paths: string[], { repo, path, tag }: HubReference, tokenizerOnly: boolean): Plan {
  const models = ggufModels(paths);
  const isFile = /\.gguf$/i.test(path);
  const inFolder = models.filter((model) => path === '' || model.startsWith(`${path}/`));
  const matches = isFile ? paths.filter((other) => other === path) : tag ? withTag(models, tag) : inFolder;
  const [chosen] = matches;
  if (chosen === undefined) {
    const others = models.length > 0 ? `it has ${choices(repo, models)}` : 'it has no GGUF files';
    throw new ModelLoadError('NOT_FOUND', `${repo} has no GGUF model for ${show(tag ?? path)}; ${others}`);
  }
  // The quantizations of one model share their tokenizer.
  if (matches.length > 1 && !tokenizerOnly) {
    throw invalidArgument(`${repo} has several GGUF models; choose one of ${choices(repo, matches)}`);
  }
  const count = Number(SPLIT_SUFFIX.exec(chosen)?.[2] ?? 1);
  const part = (index: number) => chosen.replace(SPLIT_SUFFIX, `-${String(index + 1).padStart(5, '0')}-of-$2$3`);
  const weights = Array.from({ length: tokenizerOnly ? 1 : count }, (_, index) => part(index));
  return { entry: part(0), settings: [], weights };
}

/** The folders of a sentence-transformers model, such as `1_Pooling`. */
function moduleFiles(names: string[]): string[] {
  return names.filter((name) => {
    const [, folder, file] = /^(\d+_\w+)\/(config\.json|model\.safetensors|pytorch_model\.bin)$/.exec(name) ?? [];
    return file !== undefined && (file !== 'pytorch_model.bin' || !names.includes(`${folder}/model.safetensors`));
  });
}

function planFolder(paths: string[], folder: string, tokenizerOnly: boolean): Plan | undefined {
  const prefix = folder && `${folder}/`;
  const names = paths.filter((path) => path.startsWith(prefix)).map((path) => path.slice(prefix.length));
  const has = (name: string) => names.includes(name);
  const inFolder = (chosen: string[]) => chosen.map((name) => prefix + name);
  const vocabulary = VOCABULARIES.find((files) => files.every(has)) ?? [];
  const tokenizer = [
    ...TOKENIZER_SETTINGS.filter(has),
    ...names.filter((name) => CHAT_FILES.test(name)),
    ...vocabulary,
  ];
  if (tokenizerOnly)
    return vocabulary.length > 0 ? { entry: folder, settings: inFolder(tokenizer), weights: [] } : undefined;

  const only = (pattern: RegExp) =>
    [names.filter((name) => pattern.test(name))].find((found) => found.length === 1)?.[0];
  const weights = WEIGHTS.find(has) ?? only(/^[^/]+\.safetensors$/) ?? only(/^[^/]+\.pth?$/);
  if (weights === undefined || !has('config.json')) return undefined;
  const settings = inFolder([...tokenizer, ...MODEL_SETTINGS.filter(has), ...moduleFiles(names)]);
  if (!weights.endsWith('.json')) return { entry: folder, settings, weights: [prefix + weights] };
  return { entry: folder, settings: [...settings, prefix + weights], weights: [], shardIndex: prefix + weights };
}

/** Picks what to fetch from the paths of a repository. */
export function planFiles(paths: string[], reference: HubReference, tokenizerOnly: boolean): Plan {
  const { repo, path, tag } = reference;
  if (tag !== undefined || /\.gguf$/i.test(path)) return planGguf(paths, reference, tokenizerOnly);
  const plan = planFolder(paths, path, tokenizerOnly);
  if (plan !== undefined) return plan;
  if (ggufModels(paths).length > 0) return planGguf(paths, reference, tokenizerOnly);

  const place = posix.join(repo, path);
  if (tokenizerOnly) throw new ModelLoadError('NOT_FOUND', `${place} has no tokenizer files`);
  const other = paths.find((name) => /\.(onnx|h5|msgpack|tflite|mlmodel|npz)$|adapter_config\.json$/.test(name));
  const lack = `${place} has neither a GGUF file, nor config.json with safetensors or PyTorch weights`;
  if (other === undefined) throw new ModelLoadError('NOT_FOUND', lack);
  throw new ModelLoadError('UNSUPPORTED', `${lack}; models in the form of ${other} are not supported`);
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
