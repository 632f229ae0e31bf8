import { IncomingMessage } from 'node:http';
import { type Context, Hono } from 'hono';
import { show } from '../errors/validate.js';
import { ApiError, toApiError } from './api-error.js';
import { discardBody } from './body.js';
import { Exchange } from './exchange.js';
import { apiKeyGuard, hostGuard, originGuard } from './guards.js';
import { jsonResponse } from './json-writer.js';
import { Lifecycle, type Models } from './lifecycle.js';
import { createMetrics } from './metrics.js';
import { type NodeResponse, toNodeListener } from './node-listener.js';
import { type HandlerOptions, type Settings, settingsFrom } from './options.js';
import { pageResponse } from './page.js';
import type { Route } from './route.js';
import { chat, renderChat } from './routes/chat.js';
import { completions, generate, renderCompletions } from './routes/completions.js';
import { embeddings } from './routes/embeddings.js';
import { countTokens, messages } from './routes/messages/index.js';
import { findModel, listModels } from './routes/models.js';
import { rerank } from './routes/rerank.js';
import { responseRoutes } from './routes/responses/index.js';
import { detokenize, tokenize } from './routes/tokenize.js';

/** The server as a function from a web `Request` to a `Response`. */
export interface Handler {
  (request: Request): Promise<Response>;
  /** The same function, for runtimes that want an object with a `fetch` method. */
  fetch(request: Request): Promise<Response>;
  /** Resolves when requests are served, and rejects if the model did not load. */
  readonly ready: Promise<void>;
  /** The names by which requests pick a model. It is empty until {@link ready} resolves. */
  modelNames(): string[];
  /** Answers new requests with 503, and resolves when the open ones have ended or `drainTimeoutMs` has cut them. */
  drain(): Promise<void>;
}

type Env = { Bindings: { exchange: Exchange } };
type Method = 'GET' | 'POST' | 'DELETE';

/**
 * OpenAI's and Anthropic's APIs, health, metrics and a page, to mount in an app of your own. Given promises of models,
 * it answers 503 until they are there. It never disposes a model.
 *
 * @example
 * app.mount('/llm', createHandler(await loadModel('HuggingFaceTB/SmolLM2-135M-Instruct'))); // a Hono app
 */
export function createHandler(models: Models, options: HandlerOptions = {}): Handler {
  const settings = settingsFrom(options);
  const lifecycle = new Lifecycle(models, options.embeddingModel, settings);
  const metrics = createMetrics(() => lifecycle.stats());
  const app = createApp(settings, lifecycle);

  async function fetch(request: Request): Promise<Response> {
    const exchange = new Exchange(request, settings, metrics);
    lifecycle.track(exchange);
    const response = await app.fetch(request, { exchange });
    response.headers.set('X-Request-Id', exchange.id);
    if (speaksAnthropic(exchange)) response.headers.set('Request-Id', exchange.id);
    response.headers.set('X-Content-Type-Options', 'nosniff');
    if (!exchange.streaming) exchange.end(response.status);
    // It fails only if the client has gone.
    if (!response.ok) discardBody(request).catch(() => {});
    return response;
  }
  // Express's types let a handler pass for a middleware, so it must work as one.
  const listener = toNodeListener(fetch);
  const handler = (request: Request, response?: NodeResponse) =>
    request instanceof IncomingMessage && response ? listener(request, response) : fetch(request);
  return Object.assign(handler as typeof fetch, {
    fetch,
    ready: lifecycle.ready,
    modelNames: () => lifecycle.modelNames(),
    drain: () => lifecycle.drain(),
  });
}

function createApp(settings: Settings, lifecycle: Lifecycle): Hono<Env> {
  const app = new Hono<Env>({ strict: false });
  const guards = [originGuard(settings.allowedOrigins)];
  if (settings.allowedHosts) guards.unshift(hostGuard(settings.allowedHosts));
  const keyGuards = settings.apiKey === undefined ? [] : [apiKeyGuard(settings.apiKey)];
  const listing: string[] = [];

  type Answer = (exchange: Exchange, id: string) => Promise<object> | object;
  function mount(pattern: string, answers: Partial<Record<Method, Answer>>, { needsKey = true } = {}): void {
    const path = pattern === '/' ? settings.basePath || '/' : settings.basePath + pattern;
    const bare = (text: string) => text.replace(/\{.*\}$/, '');
    app.use(path, (context, next) => {
      context.env.exchange.route = bare(pattern);
      return next();
    });
    for (const guard of needsKey ? [...guards, ...keyGuards] : guards) app.use(path, guard);
    for (const [method, answer] of Object.entries(answers)) {
      listing.push(`${method} ${bare(path)}`);
      app.on(method, path, async ({ env, req }) => {
        const result = await answer(env.exchange, req.param('id') ?? '');
        return result instanceof Response ? result : jsonResponse(result);
      });
    }
    app.all(path, (context) => {
      context.header('Allow', Object.keys(answers).join(', '));
      throw new ApiError(405, 'method_not_allowed', `use ${Object.keys(answers).join(' or ')} here`);
    });
  }
  const post = (pattern: string, route: Route) =>
    mount(pattern, { POST: (exchange) => route(exchange, lifecycle.catalog()) });

  const responses = responseRoutes(settings.responseStoreBytes);
  post('/v1/chat/completions', chat);
  post('/v1/chat/completions/render', renderChat);
  post('/v1/completions', completions);
  post('/v1/completions/render', renderCompletions);
  post('/v1/responses', responses.create);
  post('/v1/responses/input_tokens', responses.countTokens);
  mount('/v1/responses/:id{resp_[^/]+}', {
    GET: (_, id) => responses.find(id),
    DELETE: (_, id) => responses.remove(id),
  });
  post('/v1/messages', messages);
  post('/v1/messages/count_tokens', countTokens);
  post('/v1/embeddings', embeddings);
  post('/v1/rerank', rerank);
  post('/tokenize', tokenize);
  post('/detokenize', detokenize);
  post('/generate', generate);
  mount('/v1/models', { GET: () => listModels(lifecycle.catalog()) });
  mount('/v1/models/:id{.+}', { GET: (_, id) => findModel(lifecycle.catalog(), id) });

  // Probes, scrapers and a browser's first request have no key.
  const health: Answer = () => {
    lifecycle.catalog();
    return Response.json({ status: 'ok' });
  };
  const scrape: Answer = async ({ metrics: { registry } }) =>
    new Response(await registry.metrics(), { headers: { 'Content-Type': registry.contentType } });
  mount('/health', { GET: health }, { needsKey: false });
  mount('/metrics', { GET: scrape }, { needsKey: false });
  mount('/', { GET: pageResponse }, { needsKey: false });

  app.notFound((context) => {
    const missing = `there is no route ${show(context.req.path)}`;
    const message = `${missing}; the API is under ${settings.basePath}/v1, and the routes are ${listing.join(', ')}`;
    return refuse(new ApiError(404, 'not_found', message), context);
  });
  app.onError(refuse);
  return app;
}

function speaksAnthropic({ route, request }: Exchange): boolean {
  return route.startsWith('/v1/messages') || request.headers.has('anthropic-version');
}

function refuse(cause: unknown, context: Context<Env>): Response {
  const { exchange } = context.env;
  const error = toApiError(cause);
  exchange.end(error.status, error);
  const body = speaksAnthropic(exchange) ? { ...error.anthropicBody, request_id: exchange.id } : error.body;
  return context.json(body, error.status, error.headers);
}
