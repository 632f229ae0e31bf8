import { TokenloomError } from '../errors/index.js';

/** How `APICallError.isInstance` knows its errors across copies of the SDK. We cannot import it: it is optional. */
const API_CALL_ERROR = Symbol.for('vercel.ai.error.AI_APICallError');

/** Runs `work`. The SDK retries only its own `APICallError`, so the error of a full queue is marked as one too. */
export async function retryable<Result>(work: () => Promise<Result>): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof TokenloomError && error.code === 'QUEUE_FULL') {
      Object.assign(error, { [API_CALL_ERROR]: true, isRetryable: true, statusCode: 429 });
    }
    throw error;
  }
}
