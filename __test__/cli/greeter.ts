import { loadModel } from 'tokenloom';
import { afterAll } from 'vitest';
import { writeTinyModel } from '../../scripts/tiny-model.mjs';
import { folderWith } from '../text/helpers.js';

/** A model that answers every message with `Hello there`. What it was sent shows in the size of its prompt. */
export const folder = await writeTinyModel(folderWith(), { says: ['Hello', ' there'], contextLength: 200_000 });
export const model = await loadModel(folder, { threads: 1 });
afterAll(() => model.dispose());
export const MODEL = [folder, '--threads', '1'];
export const promptSizes = (stderr) => Array.from(stderr.matchAll(/prompt of (\d+)/g), ([, size]) => Number(size));
export const chatSize = (...contents) => {
  const roles = ['user', 'assistant'];
  const turns = contents.map((content, index) => ({ role: roles[index % 2], content }));
  return model.tokenizer.encodeChat([{ role: 'system', content: 'S' }, ...turns]).length;
};
