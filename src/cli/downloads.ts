import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { type Command, Option } from 'commander';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { parseReference } from '../hub/reference.js';
import { hubSettings } from '../hub/settings.js';
import { expandHome, resolveSource } from '../load/source.js';
import { weightCacheFolder } from '../load/weight-cache.js';
import { examples, fetching, modelCommand } from './action.js';
import { revisionFlag } from './flags.js';
import { cachedRepos, contentsOf, filesOfModel, measure, removeFromRepo, snapshotFiles } from './hub-cache.js';
import { type PackedFile, packedFiles, packedFrom, removePacked } from './packed-weights.js';
import { formatBytes, formatTable, printableName, printJson, remark } from './terminal.js';

const weightCacheFlag = () =>
  new Option('--weight-cache <folder>', 'where packed weights are, if not in the usual place');
const packedIn = (folder: string | undefined) => packedFiles(weightCacheFolder(folder ?? true) as string);

/** The entries for packed weights whose models are in none of `folders`. */
function otherEntries(packed: readonly PackedFile[], folders: string[]) {
  const claimed = packedFrom(packed, ...folders);
  const others = packed.filter(({ path }) => !claimed.includes(path));
  return [...new Set(others.map(({ source }) => source))].sort().map((name) => {
    const { bytes, modifiedMs } = measure(others.flatMap(({ path, source }) => (source === name ? path : [])));
    const modified = new Date(modifiedMs).toISOString();
    return { name, bytes: 0, packedBytes: bytes, modified, hasWeights: true, gguf: [], path: name };
  });
}

function list({ json, weightCache }: { json?: boolean; weightCache?: string }): void {
  const [{ cache }, packed] = [hubSettings(), packedIn(weightCache)];
  const downloads = cachedRepos(cache).map((repo) => {
    const { bytes, modifiedMs } = measure(contentsOf(repo));
    const paths = snapshotFiles(repo).flatMap(({ path, file }) => (existsSync(file) ? path : []));
    const gguf = [...new Set(paths)].filter((path) => /\.gguf$/i.test(path));
    const hasWeights = paths.some((path) => /\.(gguf|safetensors|bin|pth?)$/i.test(path));
    return {
      name: repo.name,
      bytes,
      packedBytes: measure(packedFrom(packed, repo.folder)).bytes,
      modified: new Date(modifiedMs).toISOString(),
      hasWeights,
      gguf,
      path: repo.folder,
    };
  });
  const models = [
    ...downloads,
    ...otherEntries(
      packed,
      downloads.map(({ path }) => path),
    ),
  ];
  if (json) printJson(models);
  else if (models.length === 0) remark(`there are no models in ${printableName(cache)}; \`tokenloom pull\` gets one\n`);
  else {
    const ifPacked = (cell: string) => (packed.length > 0 ? [cell] : []);
    const rows = models.map(({ name, bytes, packedBytes, modified, hasWeights, gguf }) => {
      return [
        name,
        formatBytes(bytes),
        ...ifPacked(packedBytes > 0 ? formatBytes(packedBytes) : ''),
        bytes > 0 ? modified.slice(0, 10) : '',
        hasWeights ? gguf.join(' ') : 'no weights',
      ];
    });
    process.stdout.write(formatTable([['model', 'size', ...ifPacked('packed'), 'downloaded'], ...rows]));
  }
}

/** Finds what `source` takes on the disk, and returns the function that removes it. */
function planRemoval(source: string, packed: readonly PackedFile[]): () => void {
  const own = source === '' ? [] : packedFrom(packed, resolve(expandHome(source)));
  if (own.length > 0) {
    const size = formatBytes(measure(own).bytes);
    return () => {
      removePacked(own);
      process.stdout.write(`removed the packed weights of ${printableName(source)} (${size})\n`);
    };
  }
  const { cache } = hubSettings();
  const reference = parseReference(source, undefined);
  const repos = cachedRepos(cache);
  const wanted = reference?.repo ?? source;
  const repo =
    repos.find(({ name }) => name === wanted) ?? repos.find(({ name }) => name.toLowerCase() === wanted.toLowerCase());
  if (repo === undefined) {
    const advice = existsSync(source) ? 'rm leaves your own files alone' : '`tokenloom list` shows those that are';
    throw new ModelLoadError('NOT_FOUND', `${printableName(source)} is not a downloaded model; ${advice}`);
  }
  const isOneFile = reference?.tag !== undefined || /\.gguf$/i.test(reference?.path ?? '');
  if (reference && ((reference.path && !isOneFile) || reference.revision !== 'main')) {
    throw invalidArgument(`rm takes a whole repository, such as ${repo.name}, or one of its GGUF models`);
  }
  const files = reference && isOneFile ? filesOfModel(repo, reference) : undefined;
  const derived = packedFrom(packed, ...(files ?? [repo.folder]));
  const { bytes } = measure([...(files ?? contentsOf(repo)), ...derived]);
  return () => {
    removePacked(derived);
    removeFromRepo(repo, files);
    process.stdout.write(`removed ${printableName(files ? source : repo.name)} (${formatBytes(bytes)})\n`);
  };
}

/** `tokenloom pull`, `list` and `rm`: the models on this machine. */
export function addDownloadCommands(program: Command): void {
  modelCommand(program, 'pull', 'download or update a hub model, and print its path')
    .addOption(revisionFlag())
    .addHelpText(
      'after',
      examples('tokenloom pull HuggingFaceTB/SmolLM2-360M-Instruct', 'tokenloom pull org/name:Q4_K_M'),
    )
    .action(async (source: string, { revision }: { revision?: string }) => {
      const path = await fetching((watched) => resolveSource(source, { revision, ...watched, refresh: true }));
      process.stdout.write(`${printableName(path)}\n`);
    });

  program
    .command('list')
    .alias('ls')
    .description('list the downloaded models and their sizes')
    .option('--json', 'print JSON')
    .addOption(weightCacheFlag())
    .addHelpText('after', examples('tokenloom list', 'HF_HOME=/mnt/models tokenloom list --json'))
    .action(list);

  program
    .command('rm')
    .description('remove downloaded models, from the cache that other Hugging Face programs share')
    .argument('<model...>', 'org/name, or org/name:Q4_K_M for one of its GGUF files; a path for its packed weights')
    .addOption(weightCacheFlag())
    .addHelpText('after', examples('tokenloom rm openai-community/gpt2', 'tokenloom rm org/name:Q4_K_M'))
    .action((sources: string[], { weightCache }: { weightCache?: string }) => {
      const packed = packedIn(weightCache);
      // One wrong name removes nothing.
      for (const remove of sources.map((source) => planRemoval(source, packed))) remove();
    });
}
