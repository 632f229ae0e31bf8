import { existsSync } from 'node:fs';
import type { Command } from 'commander';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { parseReference } from '../hub/reference.js';
import { hubSettings } from '../hub/settings.js';
import { resolveSource } from '../load/source.js';
import { examples, fetching, modelCommand } from './action.js';
import { revisionFlag } from './flags.js';
import { cachedRepos, contentsOf, filesOfModel, measure, removeFromRepo, snapshotFiles } from './hub-cache.js';
import { formatBytes, formatTable, printableName, printJson, remark } from './terminal.js';

function list({ json }: { json?: boolean }): void {
  const { cache } = hubSettings();
  const models = cachedRepos(cache).map((repo) => {
    const { bytes, modifiedMs } = measure(contentsOf(repo));
    const paths = snapshotFiles(repo).flatMap(({ path, file }) => (existsSync(file) ? path : []));
    const gguf = [...new Set(paths)].filter((path) => /\.gguf$/i.test(path));
    const hasWeights = paths.some((path) => /\.(gguf|safetensors|bin|pth?)$/i.test(path));
    return {
      name: repo.name,
      bytes,
      modified: new Date(modifiedMs).toISOString(),
      hasWeights,
      gguf,
      path: repo.folder,
    };
  });
  if (json) printJson(models);
  else if (models.length === 0) remark(`there are no models in ${printableName(cache)}; \`tokenloom pull\` gets one\n`);
  else {
    const rows = models.map(({ name, bytes, modified, hasWeights, gguf }) => {
      return [
        name,
        formatBytes(bytes),
        bytes > 0 ? modified.slice(0, 10) : '',
        hasWeights ? gguf.join(' ') : 'no weights',
      ];
    });
    process.stdout.write(formatTable([['model', 'size', 'downloaded'], ...rows]));
  }
}

/** Finds what `source` takes on the disk, and returns the function that removes it. */
function planRemoval(source: string): () => void {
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
  const { bytes } = measure(files ?? contentsOf(repo));
  return () => {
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
    .addHelpText('after', examples('tokenloom list', 'HF_HOME=/mnt/models tokenloom list --json'))
    .action(list);

  program
    .command('rm')
    .description('remove downloaded models, from the cache that other Hugging Face programs share')
    .argument('<model...>', 'org/name, or org/name:Q4_K_M for one of its GGUF files')
    .addHelpText('after', examples('tokenloom rm openai-community/gpt2', 'tokenloom rm org/name:Q4_K_M'))
    .action((sources: string[]) => {
      // One wrong name removes nothing.
      for (const remove of sources.map(planRemoval)) remove();
    });
}
