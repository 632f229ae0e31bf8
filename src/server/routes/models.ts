import { show } from '../../errors/validate.js';
import { isEmbeddingModel } from '../../model/embedding-model.js';
import { ApiError } from '../api-error.js';
import type { ServedModel } from '../served-model.js';

/** `GET /v1/models` */
export function listModels(models: readonly ServedModel[]) {
  return { object: 'list', data: models.map(describe) };
}

/** `GET /v1/models/:id` */
export function findModel(models: readonly ServedModel[], id: string | undefined) {
  const served = models.find(({ name }) => name === id);
  if (served) return describe(served);
  throw new ApiError(404, 'model_not_found', `the model ${show(id)} is not served here`, { param: 'model' });
}

function describe({ model, name }: ServedModel) {
  const { architecture, parameters, contextLength } = model.info;
  const generative = model.tokenizer.chatTemplate() === undefined ? ['completion'] : ['chat', 'completion'];
  return {
    id: name,
    object: 'model',
    created: Math.floor(performance.timeOrigin / 1000),
    owned_by: 'tokenloom',
    max_model_len: contextLength,
    architecture,
    parameters,
    capabilities: isEmbeddingModel(model) ? ['embedding'] : generative,
  };
}
