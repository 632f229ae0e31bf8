import { awaitNative, native } from '../addon/index.js';
import { invalidArgument } from '../errors/index.js';
import { show } from '../errors/validate.js';
import { checkTensor, DenseTensor } from './dense-tensor.js';
import { localPath } from './path.js';

/**
 * All tensors of a file, or of a model's folder with its shards, converted to f32 and sorted by name. PyTorch stores
 * a linear layer as `[out, in]`: transpose it for the layers here.
 */
export async function loadSafetensors(path: string | URL): Promise<Map<string, DenseTensor>> {
  const tensors = await awaitNative(() => native().readSafetensors(localPath(path)));
  return new Map(tensors.map(({ name, tensor }) => [name, DenseTensor.wrap(tensor.data, tensor.shape)]));
}

/** Writes the tensors, as they are now, in f32. An old file is replaced only once the new one is whole. */
export async function saveSafetensors(
  path: string | URL,
  tensors: ReadonlyMap<string, DenseTensor> | Readonly<Record<string, DenseTensor>>,
): Promise<void> {
  if (typeof tensors !== 'object' || tensors === null || Array.isArray(tensors) || tensors instanceof DenseTensor) {
    throw invalidArgument(`saveSafetensors: expected a Map or an object of tensors, got ${show(tensors)}`);
  }
  const entries: [unknown, unknown][] = tensors instanceof Map ? [...tensors] : Object.entries(tensors);
  const named = entries.map(([name, tensor]) => {
    // A lone surrogate would be saved as U+FFFD, and two names could become one.
    if (typeof name !== 'string' || /\p{Surrogate}/u.test(name)) {
      throw invalidArgument(`saveSafetensors: a name must be a well-formed string, got ${show(name)}`);
    }
    return { name, tensor: checkTensor(`saveSafetensors: ${show(name)}`, tensor) };
  });
  await awaitNative(() => native().writeSafetensors(localPath(path), named));
}
