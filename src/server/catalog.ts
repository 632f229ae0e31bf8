import { invalidArgument } from '../errors/index.js';
import { checkOptionNames, isRecord, show } from '../errors/validate.js';
import { checkGenerationConfig } from '../generation/options.js';
import type { GenerationConfig } from '../generation/types.js';
import { isEmbeddingModel } from '../model/embedding-model.js';
import type { Model } from '../model/types.js';
import { ApiError } from './api-error.js';
import { layered } from './defaults.js';
import { checkName, type Settings } from './options.js';

/** A model with a name or defaults of its own. One model may be listed several times, such as once for each adapter. */
export interface ModelEntry {
  model: Model;
  /** What a request's `model` picks it by. Default: `model.info.name`. */
  name?: string;
  /** Values for the fields that a request leaves unset, over those of the server. */
  defaults?: Omit<GenerationConfig, 'signal'>;
}

/** A loaded model under the name that clients see. @internal */
export type ServedModel = Required<ModelEntry>;

/** What a route needs of a model. @internal */
export type Task = 'chat' | 'completion' | 'embedding' | 'rerank' | 'tokenize';

const LACKS: Record<Task, string> = {
  chat: 'no model that generates text; use /v1/embeddings or /v1/rerank',
  completion: 'no model that generates text; use /v1/embeddings or /v1/rerank',
  embedding: 'no embedding model; start it with one as a further MODEL',
  rerank: 'no reranking model; start it with one as a further MODEL',
  tokenize: 'no model',
};

/** Whether a model is of the kind for a task. One that lacks only a chat template says so itself. */
function isFor(task: Task, model: Model): boolean {
  if (task === 'tokenize') return true;
  if (task === 'embedding') return isEmbeddingModel(model);
  return model.info.capabilities.includes(task === 'chat' ? 'completion' : task);
}

function checkEntry(given: unknown): ModelEntry {
  const isEntry = isRecord(given) && 'model' in given;
  const entry = (isEntry ? (given as unknown) : { model: given }) as ModelEntry;
  if (typeof entry.model?.submit !== 'function') {
    throw invalidArgument(`expected a model from loadModel, or a promise of one, got ${show(entry.model)}`);
  }
  checkOptionNames('a listed model', entry, ['model', 'name', 'defaults']);
  const name = checkName("a model's name", entry.name);
  return { model: entry.model, name, defaults: checkGenerationConfig(entry.defaults ?? {}) };
}

/** The models that a server offers, and which of them answers a request. @internal */
export class Catalog {
  readonly all: ServedModel[] = [];
  /** The model of the option `embeddingModel`. With one, clients may send one name to every route. */
  readonly #embedder: ServedModel | undefined;

  constructor(models: readonly unknown[], embeddingModel: unknown, settings: Settings) {
    if (models.length === 0) throw invalidArgument('the list of models is empty');
    for (const [index, given] of models.entries()) {
      this.#add(checkEntry(given), index === 0 ? settings.modelName : undefined, settings);
    }
    if (embeddingModel === undefined) return;
    this.#embedder = this.#add(checkEntry(embeddingModel), settings.embeddingModelName, settings);
    const { model } = this.#embedder;
    if (!isFor('embedding', model)) {
      throw invalidArgument(`the embedding model is a ${model.info.architecture}, which makes no embeddings`);
    }
  }

  #add(entry: ModelEntry, givenName: string | undefined, settings: Settings): ServedModel {
    const { model, defaults = {} } = entry;
    const wanted = givenName ?? entry.name ?? model.info.name;
    let name = wanted;
    for (let copy = 2; this.named(name); copy++) name = `${wanted}-${copy}`;
    const served = { model, name, defaults: layered(settings.defaults, defaults) };
    this.all.push(served);
    return served;
  }

  named(name: string | undefined): ServedModel | undefined {
    return this.all.find((served) => served.name === name);
  }

  /** The model of that name. An unknown name gets the first that can answer. */
  pick(task: Task, name: string | undefined): ServedModel {
    const named = this.named(name);
    const fitting = this.all.filter(({ model }) => isFor(task, model));
    if (named && fitting.includes(named)) return named;
    if (task === 'embedding' && this.#embedder) return this.#embedder;
    const first = fitting.find(({ model }) => (model.info.capabilities as string[]).includes(task)) ?? fitting[0];
    if (!first) throw new ApiError(400, 'unsupported', `this server has ${LACKS[task]}`);
    if (!named || this.#embedder) return first;
    const message = `the model ${show(name)} cannot answer this route; ${show(first.name)} can`;
    throw new ApiError(400, 'unsupported', message, { param: 'model' });
  }
}
