// Each failure has a class and a code, and a signal puts a time limit on a request.
import { loadModel, TokenloomError } from 'tokenloom';
import { openModel } from './open-model.mjs';

async function attempt(work) {
  try {
    await work();
    console.log('succeeded');
  } catch (error) {
    if (error instanceof TokenloomError) console.log(`${error.name} ${error.code}: ${error.message}`);
    else if (error.name === 'TimeoutError') console.log('timed out, and the model stopped working on it');
    else throw error;
  }
}

const model = await openModel();
await attempt(() => loadModel('./no-such-folder'));
await attempt(() => model.generate('Hello', { temperature: -1 }));
await attempt(() => model.generate(Array(model.info.contextLength + 1).fill(1)));
await attempt(() => model.generate('Hello', { ignoreEos: true, signal: AbortSignal.timeout(1) }));
await attempt(() => model.generate('Hello', { maxNewTokens: 4, signal: AbortSignal.timeout(60_000) }));
await model.dispose();
await attempt(() => model.generate('Hello'));
