import { posix } from 'node:path';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { show } from '../errors/validate.js';
import type { HubReference } from './reference.js';

const SPLIT_SUFFIX = /-(\d{5})-of-(\d{5})(\.gguf)$/i;
const QUANTIZATION = /(?<![a-z\d])(?:UD-)?(?:[IT]?Q\d\w*|B?FP?(?:16|32)|(?:MX|NV)FP4\w*|F8_E4M3)(?![a-z\d])/gi;
/** Vision projectors and importance matrices, which are never models. */
const NO_MODEL = /mmproj|(^|[/.])imatrix[^-]*$/i;
/** What llama.cpp passes over by its name, such as the heads that draft for a model. Some models are named so too. */
const COMPANION = /imatrix|(mtp|dflash|eagle3|dspark)-/;
const ADAPTER = /(?<![a-z])(lora|adapter)(?![a-z])/i;

const withoutSplit = (path: string) => path.replace(SPLIT_SUFFIX, '$3');
const tagOf = (path: string) => withoutSplit(path).match(QUANTIZATION)?.at(-1)?.toUpperCase();

/** One path for each GGUF model: its only file, or else its first part. */
export function ggufModels(paths: string[]): string[] {
  const models = paths.filter((path) => /\.gguf$/i.test(path) && !NO_MODEL.test(path));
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
  const word = `(^|[-_./])${tag.replaceAll('.', '\\.')}`;
  const matching = (pattern: string) => models.filter((path) => new RegExp(pattern, 'i').test(withoutSplit(path)));
  const exact = models.filter((path) => tagOf(path) === tag.toUpperCase());
  return [exact, matching(`${word}(\\.gguf)?$`), matching(`${word}[.-]`)].find((found) => found.length > 0) ?? [];
}

/** The paths whose file names pass the test, or all of them if none does. */
function preferring(paths: string[], test: (name: string) => boolean): string[] {
  const preferred = paths.filter((path) => test(posix.basename(path)));
  return preferred.length > 0 ? preferred : paths;
}

/** The parts of the GGUF model or adapter that a reference means. For a tokenizer, the first part of any will do. */
export function chooseGguf(
  paths: string[],
  { repo, path, tag }: HubReference,
  wanted: 'model' | 'adapter' | 'tokenizer',
): string[] {
  const likeliest = (candidates: string[]) => {
    const main = preferring(candidates, (name) => !COMPANION.test(name));
    return wanted === 'adapter' ? preferring(main, (name) => ADAPTER.test(name)) : main;
  };
  const models = ggufModels(paths);
  const inFolder = models.filter((model) => path === '' || model.startsWith(`${path}/`));
  const named = paths.filter((other) => other === path);
  const matches = /\.gguf$/i.test(path) ? named : likeliest(tag ? withTag(models, tag) : inFolder);
  const [chosen] = matches;
  const kind = wanted === 'adapter' ? 'adapter' : 'model';
  if (chosen === undefined) {
    const others = models.length > 0 ? `it has ${choices(repo, likeliest(models))}` : 'it has no GGUF files';
    throw new ModelLoadError('NOT_FOUND', `${repo} has no GGUF ${kind} for ${show(tag ?? path)}; ${others}`);
  }
  if (matches.length > 1 && wanted !== 'tokenizer') {
    throw invalidArgument(`${repo} has several GGUF ${kind}s; choose one of ${choices(repo, matches)}`);
  }
  const count = wanted === 'tokenizer' ? 1 : Number(SPLIT_SUFFIX.exec(chosen)?.[2] ?? 1);
  const part = (index: number) => chosen.replace(SPLIT_SUFFIX, `-${String(index + 1).padStart(5, '0')}-of-$2$3`);
  return Array.from({ length: Math.max(count, 1) }, (_, index) => part(index));
}
