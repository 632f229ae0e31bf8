import { errorFor, ModelLoadError, TokenloomError } from '../errors/index.js';
import type { ResolveOptions } from '../load/source.js';
import { RepoCache } from './cache.js';
import { HubConnection } from './http.js';
import { fetchListing, fetchRevision, type Revision } from './listing.js';
import { needsWeights, planFiles } from './plan.js';
import type { HubReference } from './reference.js';
import { hubSettings } from './settings.js';
import { type HubTask, Snapshot } from './snapshot.js';
import { harmless } from './text.js';

/**
 * The model's path, if the cache holds it. Only a saved listing can show that no file is missing;
 * with `trustFiles`, the files that are there stand in for one.
 */
async function findCached(task: HubTask, trustFiles: boolean): Promise<string | undefined> {
  const { cache, reference, options } = task;
  const commit = await cache.commitOf(reference.revision);
  if (commit === undefined) return undefined;
  const listing = await cache.listingOf(commit);
  const paths = trustFiles ? await cache.filesOf(commit) : Array.from(listing?.keys() ?? []);
  try {
    return await new Snapshot(task, commit, listing).find(planFiles(paths, reference, options.need));
  } catch (error) {
    if (error instanceof TokenloomError) return undefined;
    throw error;
  }
}

async function resolve(task: HubTask): Promise<string> {
  const { cache, reference, settings, options } = task;
  const cached = options.refresh ? undefined : await findCached(task, false);
  if (cached !== undefined) return cached;
  const fallback = options.refresh && !settings.offline ? undefined : await findCached(task, true);
  if (settings.offline) {
    if (fallback !== undefined) return fallback;
    const advice = 'and HF_HUB_OFFLINE is set; unset it to download the model';
    throw new ModelLoadError('NOT_FOUND', `${reference.repo} is not in the cache at ${settings.cache}, ${advice}`);
  }

  const connection = new HubConnection(settings, reference, options.signal ?? new AbortController().signal);
  const askForRevision = () => fetchRevision(connection, reference);
  let revision: Revision;
  try {
    revision = await (fallback === undefined ? connection.retrying(askForRevision) : askForRevision());
  } catch (error) {
    if (fallback !== undefined && error instanceof ModelLoadError) return fallback;
    throw error;
  }
  const { commit, names } = revision;
  const tree = await fetchListing(connection, reference.repo, commit);
  const listing = tree ?? (await cache.listingOf(commit)) ?? names;
  if (listing === undefined) {
    if (fallback !== undefined) return fallback;
    const advice = 'download the model with `hf download`, and name its folder';
    throw new ModelLoadError(
      'DOWNLOAD_FAILED',
      `${settings.endpoint} does not list the files of ${reference.repo}; ${advice}`,
    );
  }
  const plan = planFiles(Array.from(listing.keys()), reference, options.need);
  const snapshot = new Snapshot(task, commit, listing);
  const path = await snapshot.fetch(plan);
  // The revision moves only once its files are here, so an update that fails leaves the old model in use.
  const isWhole = needsWeights(options.need);
  if (isWhole || (plan.settings.length > 0 && [undefined, commit].includes(await cache.commitOf(reference.revision)))) {
    const savingListing = cache.saveListing(commit, listing, tree === undefined ? 'names' : 'tree');
    // A read-only cache that holds the files is still of use.
    await Promise.allSettled([savingListing, cache.saveCommit(reference.revision, commit)]);
  }
  return path;
}

/** The local path of a model on the hub, from the cache if it is there. */
export async function fetchFromHub(reference: HubReference, options: ResolveOptions): Promise<string> {
  const settings = hubSettings();
  try {
    return await resolve({ reference, settings, options, cache: new RepoCache(settings, reference.repo) });
  } catch (error) {
    // Messages quote the names of files and the words of servers.
    if (error instanceof TokenloomError && harmless(error.message) !== error.message) {
      throw errorFor(error.code, harmless(error.message));
    }
    if (!(error instanceof Error && 'syscall' in error)) throw error;
    const advice = 'free some space there, or set HF_HOME to a folder that can be written';
    const message = `cannot save ${reference.repo} in ${settings.cache} (${error.message}); ${advice}`;
    throw new ModelLoadError('DOWNLOAD_FAILED', harmless(message), { cause: error });
  }
}
