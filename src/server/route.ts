import { randomUUID } from 'node:crypto';
import type { Catalog, ServedModel, Task } from './catalog.js';
import type { Exchange } from './exchange.js';

/** Answers a request. Anything but a `Response` is sent as JSON. */
export type Route = (exchange: Exchange, catalog: Catalog) => Promise<object> | object;

/** The model for a request whose body asks for `name`. */
export function modelFor(exchange: Exchange, catalog: Catalog, task: Task, name: string | undefined): ServedModel {
  const served = catalog.pick(task, name);
  exchange.model = served.name;
  return served;
}

/** An id that nobody can guess. */
export const newId = (prefix: string) => prefix + randomUUID().replaceAll('-', '');

export const nowInSeconds = () => Math.floor(Date.now() / 1000);

/** The fields that open an answer of chat or completions, and each event of a streamed one. */
export function envelope(idPrefix: string, object: string, { name }: ServedModel) {
  return { id: newId(`${idPrefix}-`), object, created: nowInSeconds(), model: name };
}
