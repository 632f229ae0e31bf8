// What the schemas of request bodies are made of. Everywhere, null means unset.
import { z } from 'zod';
import { isRecord, show } from '../errors/validate.js';
import { badRequest } from './api-error.js';

export const optional = <Schema extends z.ZodType>(schema: Schema) =>
  schema.nullish().transform((value) => value ?? undefined);
export const between = (min: number, max: number) => optional(z.number().min(min).max(max));
export const integer = (min: number, max = Number.MAX_SAFE_INTEGER) => optional(z.int().min(min).max(max));
export const flag = optional(z.boolean());
export const text = optional(z.string());
export const object = <Shape = Record<string, unknown>>() => z.custom<Shape>(isRecord, 'expected an object');

/** A count that vLLM and llama.cpp leave unlimited with -1. */
export const limit = integer(-1);
export const unlessUnlimited = (count: number | undefined) => (count === -1 ? undefined : count);

/** What is not a string names no model, and gets the first one like any unknown name. */
export const modelName = z
  .unknown()
  .optional()
  .transform((name) => (typeof name === 'string' ? name : undefined));

export const isString = (value: unknown) => typeof value === 'string';
export const isTokenId = (value: unknown) => Number.isInteger(value) && (value as number) >= 0;

/** Checked by hand: zod would build an issue for each of a million wrong items. */
export const listOf = <Item>(isItem: (value: unknown) => boolean, min: number, max: number, items: string) =>
  z.custom<Item[]>(
    (value) => Array.isArray(value) && value.length >= min && value.length <= max && value.every(isItem),
    `expected ${min} to ${max} ${items}`,
  );
export const oneOrList = <List extends z.ZodType>(isOne: (value: unknown) => boolean, list: List) =>
  z.preprocess((value) => (isOne(value) ? [value] : value), list);

const isEmpty = (value: unknown) => value === '' || value === false || (Array.isArray(value) && value.length === 0);

/** A field whose meaning we lack. Ignoring it would give a wrong answer, so only its neutral values pass. */
export const unsupported = (advice: string, isNeutral: (value: unknown) => boolean = isEmpty) =>
  optional(z.unknown().refine(isNeutral, `not supported${advice}`));

/** The string at `path`, for the parts of a body that are read by hand. */
export function stringAt(path: string, value: unknown): string {
  if (typeof value === 'string') return value;
  throw badRequest(`${path}: expected a string, got ${show(value)}`, path);
}

/** The objects at `path`, each with its own path. A string stands for one part of type `text`. */
export function partsAt(path: string, value: unknown): [path: string, part: Record<string, unknown>][] {
  if (typeof value === 'string') return [[path, { type: 'text', text: value }]];
  if (Array.isArray(value) && value.every(isRecord)) return value.map((part, index) => [`${path}[${index}]`, part]);
  throw badRequest(`${path}: expected a string or an array of objects, got ${show(value)}`, path);
}

/** The refusal of an image, a sound or another part that is not text. */
export function notText(path: string, { type }: Record<string, unknown>): Error {
  return badRequest(`${path}: the type ${show(type)} is not supported, since models here read text only`, path);
}
