import { type Context, Hono } from 'hono';
import { show } from '../errors/validate.js';
import type { Model } from '../model/types.js';
import { ApiError, toApiError } from './api-error.js';
import { discardBody } from './body.js';
import { Exchange } from './exchange.js';
import { apiKeyGuard, hostGuard, originGuard } from './guards.js';
import { Lifecycle } from './lifecycle.js';
import { createMetrics } from './metrics.js';
import { type HandlerOptions, type Settings, settingsFrom } from './options.js';
import { pageResponse } from './page.js';
import { chat, renderChat } from './routes/chat.js';
import { completions, generate, renderCompletions } from './routes/completions.js';
import { embeddings } from './routes/embeddings.js';
import { findModel, listModels } from './routes/models.js';
import type { Route } from './served-model.js';

/** The server as a function from a web `Request` to a `Response`. */
export interface Handler {
  (request: Request): Promise<Response>;
  /** The same function, for runtimes that want an object with a `fetch` method. */
  fetch(request: Request): Promise<Response>;
  /** Resolves when requests are served, and rejects if the model did not load. */
  readonly ready: Promise<void>;
  /** Answers new requests with 503, and resolves when the open ones have ended or `drainTimeoutMs` has cut them. */
  drain(): Promise<void>;
}

type Env = { Bindings: { exchange: Exchange } };
type Answer = (context: Context<Env>) => Response | Promise<Response>;

/**
 * An OpenAI-compatible API, health, metrics and a page, to mount in an app of your own. Given a promise of a model, it
 * answers 503 until the model is there. It never disposes the model.
 *
 * @example
 * app.mount('/llm', createHandler(await loadModel('openai-community/gpt2'))); // a Hono app
 */
export function createHandler(model: Model | Promise<Model>, options: HandlerOptions = {}): Handler {
  const settings = settingsFrom(options);
  const lifecycle = new Lifecycle(model, options.embeddingModel, settings);
  const metrics = createMetrics(() => lifecycle.stats());
  const app = createApp(settings, lifecycle);

  async function fetch(request: Request): Promise<Response> {
    const exchange = new Exchange(request, settings, metrics);
    lifecycle.track(exchange);
    const response = await app.fetch(request, { exchange });
    response.headers.set('X-Request-Id', exchange.id);
    response.headers.set('X-Content-Type-Options', 'nosniff');
    if (!exchange.streaming) exchange.end(response.status);
    // It fails only if the client has gone.
    if (!response.ok) discardBody(request).catch(() => {});
    return response;
  }
  return Object.assign(fetch, { fetch, ready: lifecycle.ready, drain: () => lifecycle.drain() });
}

function createApp(settings: Settings, lifecycle: Lifecycle): Hono<Env> {
  const app = new Hono<Env>({ strict: false });
  const guards = [originGuard(settings.allowedOrigins)];
  if (settings.allowedHosts) guards.unshift(hostGuard(settings.allowedHosts));
  const keyGuards = settings.apiKey === undefined ? [] : [apiKeyGuard(settings.apiKey)];

  function route(method: 'GET' | 'POST', pattern: string, answer: Answer, { needsKey = true } = {}): void {
    const path = pattern === '/' ? settings.basePath || '/' : settings.basePath + pattern;
    app.use(path, (context, next) => {
      context.env.exchange.route = pattern.replace(/\{.*\}$/, '');
      return next();
    });
    for (const guard of needsKey ? [...guards, ...keyGuards] : guards) app.use(path, guard);
    app.on(method, path, answer);
    app.all(path, (context) => {
      context.header('Allow', method);
      throw new ApiError(405, 'method_not_allowed', `use ${method} here`);
    });
  }

  const post = (pattern: string, answer: Route, purpose: 'generator' | 'embedder' = 'generator') =>
    route('POST', pattern, async (context) => {
      const result = await answer(context.env.exchange, lifecycle.modelFor(purpose));
      return context.env.exchange.streaming ? (result as Response) : context.json(result);
    });

  post('/v1/chat/completions', chat);
  post('/v1/chat/completions/render', renderChat);
  post('/v1/completions', completions);
  post('/v1/completions/render', renderCompletions);
  post('/v1/embeddings', embeddings, 'embedder');
  post('/generate', generate);
  route('GET', '/v1/models', (context) => context.json(listModels(lifecycle.models())));
  route('GET', '/v1/models/:id{.+}', (context) => context.json(findModel(lifecycle.models(), context.req.param('id'))));

  // Probes, scrapers and a browser's first request have no key.
  const health: Answer = (context) => {
    lifecycle.models();
    return context.json({ status: 'ok' });
  };
  const scrape: Answer = async (context) => {
    const { registry } = context.env.exchange.metrics;
    return context.body(await registry.metrics(), 200, { 'Content-Type': registry.contentType });
  };
  route('GET', '/health', health, { needsKey: false });
  route('GET', '/metrics', scrape, { needsKey: false });
  route('GET', '/', pageResponse, { needsKey: false });

  app.notFound((context) => {
    const message = `there is no route ${show(context.req.path)}; the API is under ${settings.basePath}/v1`;
    return refuse(new ApiError(404, 'not_found', message), context);
  });
  app.onError(refuse);
  return app;
}

function refuse(cause: unknown, context: Context<Env>): Response {
  const error = toApiError(cause);
  context.env.exchange.end(error.status, error);
  return context.json(error.body, error.status, error.headers);
}
