import { posix } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { invalidArgument, ModelLoadError } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { hubAddress } from './settings.js';
import { showWithoutSecrets } from './text.js';

/** A model on the hub. */
export interface HubReference {
  /** `org/name`. */
  repo: string;
  revision: string;
  /** A GGUF file or a folder inside the repository. Empty for its top. */
  path: string;
  /** The quantization that picks a GGUF file, such as `Q4_K_M`. */
  tag?: string;
}

const NAME = String.raw`\w(?:[\w.-]*\w)?`;
const HUB_ID = new RegExp(`^(${NAME}/${NAME})(?::([\\w.-]+)|/(.+\\.gguf))?/?$`, 'i');
/** What follows the repository in the address of a folder, a file's page or a download. */
const PAGE = /^([^/]+\/[^/]+)\/(tree|blob|blame|resolve|raw)\/((?:refs\/(?:pr|convert)\/)?[^/]+)\/?(.*?)\/?$/;
/** huggingface_hub's `hf://org/name@revision/path`, without its scheme. */
const URI = /^([^/@]+\/[^/@]+)(?:@(refs\/(?:pr|convert)\/[^/]+|[^/]+))?(?:\/(.*?))?\/?$/;
const FILE_OF_A_MODEL = /\.(json|safetensors|bin|pth?|model|txt|jinja|md)$/i;
const NOT_MODELS = /^(datasets|spaces|kernels|buckets|collections|papers|docs)\//;
const HUB_PREFIX = /^(?:(?:https?:\/\/)?(?:www\.)?(?:huggingface|hf)\.co\/|hf:\/\/)/i;

/** Whether `path` is relative and stays inside any folder that it is joined to, on every platform. */
export function isSafePath(path: string): boolean {
  return path.split('/').every((part) => !/^\.{0,2}$|[\\:\0]/.test(part));
}

const folderOf = (path: string) => posix.dirname(path).replace(/^\.$/, '');

function fromId(id: string): HubReference | undefined {
  const [, repo, tag, path = ''] = HUB_ID.exec(id) ?? [];
  // Two hyphens stand for the slash in the cache's folder names.
  if (repo === undefined || /--|\.\./.test(repo)) return undefined;
  return { repo, revision: 'main', path, tag };
}

/** `address` is a URL without the hub's own part. */
function fromAddress(address: string): HubReference | undefined {
  const [location = '', query] = address.replace(/#.*/, '').split('?');
  const [, repo, view, revision = 'main', path = ''] = PAGE.exec(location) ?? [];
  const reference = fromId(repo ?? location.replace(/\.git$/, ''));
  if (reference === undefined) return undefined;
  try {
    const chosen = decodeURIComponent(path || reference.path) || new URLSearchParams(query).get('show_file_info') || '';
    // The address of any other file, such as config.json, means the model that it is part of.
    const isOtherFile = view !== 'tree' && !/\.gguf$/i.test(chosen);
    const inside = isOtherFile ? folderOf(chosen) : chosen;
    return { ...reference, revision: decodeURIComponent(revision), path: inside };
  } catch {
    return undefined;
  }
}

/** Nothing in a URI says whether its path is a folder, so the name has to. */
function fromUri(uri: string): HubReference | undefined {
  const [, repo = '', revision, path = ''] = URI.exec(uri) ?? [];
  if (revision === undefined && (path === '' || PAGE.test(uri) || /\.gguf$/i.test(path))) return fromAddress(uri);
  const reference = fromId(repo);
  const inside = FILE_OF_A_MODEL.test(path) ? folderOf(path) : path;
  return reference && { ...reference, revision: percentDecode(revision ?? 'main'), path: inside };
}

function parse(source: string): HubReference | undefined {
  const isUrl = /^[a-z][a-z\d+]+:\/\//i.test(source) || HUB_PREFIX.test(source);
  if (!isUrl) {
    // `models/small.gguf` is a mistyped path far more often than it is a repository.
    return /^[^/]+\/[^/:]+\.(gguf|json|safetensors|bin|pt|model)$/i.test(source) ? undefined : fromId(source);
  }
  const url = source.replace(/^(https?:\/\/)[^/]*@/i, '$1');
  const prefix = HUB_PREFIX.exec(url)?.[0] ?? `${hubAddress().url}/`;
  if (url.slice(0, prefix.length).toLowerCase() !== prefix.toLowerCase()) {
    const advice = 'download the file and pass its path, or set HF_ENDPOINT if this is a mirror';
    throw new ModelLoadError('UNSUPPORTED', `${showWithoutSecrets(source)} is not on the Hugging Face hub; ${advice}`);
  }
  const address = url.slice(prefix.length).replace(/^models\/(?=[^/]+\/[^/])/, '');
  const read = /^hf:/i.test(prefix) ? fromUri : fromAddress;
  const reference = NOT_MODELS.test(address) ? undefined : read(address);
  if (reference === undefined) throw new ModelLoadError('NOT_FOUND', `${show(url)} is not the address of a model`);
  return reference;
}

/** Reads a hub id or a pasted hub URL. Returns undefined for a source that can only be a path. */
export function parseReference(source: string, revision: string | undefined): HubReference | undefined {
  const parsed = parse(source);
  if (parsed === undefined) return undefined;
  const reference = { ...parsed, revision: revision ?? parsed.revision };
  if (!isSafePath(reference.revision)) throw invalidArgument(`${show(reference.revision)} is not a valid revision`);
  if (reference.path && !isSafePath(reference.path))
    throw invalidArgument(`the path ${show(reference.path)} leaves its repository`);
  return reference;
}
