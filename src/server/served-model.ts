import { randomUUID } from 'node:crypto';
import type { Model } from '../model/types.js';
import type { Exchange } from './exchange.js';

/** A loaded model under the name that clients see. */
export interface ServedModel {
  model: Model;
  name: string;
}

/** Answers a POST. An object is sent as JSON. */
export type Route = (exchange: Exchange, served: ServedModel) => Promise<Response | object>;

/** The fields that open an answer, and each event of a streamed one. */
export function envelope(idPrefix: string, object: string, { name }: ServedModel) {
  const id = `${idPrefix}-${randomUUID().replaceAll('-', '')}`;
  return { id, object, created: Math.floor(Date.now() / 1000), model: name };
}
