import { join } from 'node:path';
import { errorFor, invalidArgument, TokenloomError } from './errors.js';
import { platformName } from './platform.js';

let addon: unknown;

/** The addon, loaded on first use. Each caller declares the part of it that it needs. */
export function native<Part>(): Part {
  addon ??= require(join(__dirname, '..', `tokenloom.${platformName()}.node`));
  return addon as Part;
}

/** The addon's errors are `[CODE] message`; any other comes from napi's conversion of an argument. */
function typed(error: unknown): unknown {
  if (error instanceof TokenloomError || !(error instanceof Error)) return error;
  const [, code, message] = /^\[([A-Z_]+)\] (.*)$/s.exec(error.message) ?? [];
  return code === undefined ? invalidArgument(error.message) : errorFor(code, message ?? '');
}

/** Calls into the addon, and throws its failure as a typed error. */
export function callNative<Result>(call: () => Result): Result {
  try {
    return call();
  } catch (error) {
    throw typed(error);
  }
}

/** Like {@link callNative}, for a call that returns a promise. */
export async function awaitNative<Result>(call: () => Promise<Result>): Promise<Result> {
  try {
    return await call();
  } catch (error) {
    throw typed(error);
  }
}
