import { show } from '../../errors/validate.js';
import { ApiError } from '../api-error.js';
import type { Catalog, ServedModel } from '../catalog.js';
import { layered, withDefaults } from '../defaults.js';

/** `GET /v1/models`, with the fields of both OpenAI's list and Anthropic's. */
export function listModels({ all }: Catalog) {
  return {
    object: 'list',
    data: all.map(describe),
    has_more: false,
    first_id: all[0]?.name,
    last_id: all.at(-1)?.name,
  };
}

/** `GET /v1/models/:id`. A model also goes by its architecture. */
export function findModel(catalog: Catalog, id: string) {
  const served = catalog.named(id) ?? catalog.all.find(({ model }) => model.info.architecture === id);
  if (served) return describe(served);
  throw new ApiError(404, 'model_not_found', `the model ${show(id)} is not served here`, { param: 'model' });
}

function describe(served: ServedModel) {
  const { architecture, parameters, contextLength } = served.model.info;
  const capabilities = served.model.info.capabilities.toSorted();
  return {
    id: served.name,
    object: 'model',
    type: 'model',
    display_name: served.name,
    created: Math.floor(performance.timeOrigin / 1000),
    created_at: new Date(performance.timeOrigin).toISOString(),
    owned_by: 'tokenloom',
    max_model_len: contextLength,
    architecture,
    parameters,
    capabilities,
    defaults: capabilities.includes('completion') ? samplingDefaults(served) : {},
  };
}

/** What a chat request gets for the fields that it leaves unset. */
function samplingDefaults({ model, defaults }: ServedModel) {
  const config = layered(model.defaults, withDefaults({}, defaults));
  return {
    temperature: config.doSample ? (defaults.temperature ?? (model.defaults.temperature || 1)) : 0,
    top_p: config.topP,
    top_k: config.topK,
    min_p: config.minP,
    repetition_penalty: config.repetitionPenalty,
    max_tokens: config.maxNewTokens,
    seed: config.seed,
    reasoning_effort: config.reasoningEffort,
  };
}
