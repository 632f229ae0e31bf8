// Serves a model over HTTP, and calls it. `tokenloom serve MODEL` starts the same server.
import { serve } from 'tokenloom/server';
import { openModel } from './open-model.mjs';

const model = await openModel();
const server = await serve(model, { host: '127.0.0.1', port: 0, logger: false });

async function post(path, body) {
  const headers = { 'content-type': 'application/json' };
  const response = await fetch(new URL(path, server.url), { method: 'POST', headers, body: JSON.stringify(body) });
  console.log(path, response.status, await response.text());
}
await post('/generate', { prompt: 'The future of AI', max_tokens: 16, temperature: 0.7 });
await post('/v1/completions', { model: model.info.architecture, prompt: 'The future of AI', max_tokens: 16 });

await server.close();
await model.dispose();
