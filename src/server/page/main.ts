import { Answer } from './answer.js';
import { BASE_URL, KeyError, listModels, type ServedModel } from './api.js';
import { byId, element, setText } from './dom.js';
import { ExchangeView, submitOnEnter } from './exchange-view.js';
import { settingOf, showSettings } from './settings.js';
import { type Exchange, type Mode, savedKey, saveKey, saveState, state } from './state.js';

const RETRY_MS = 1000;
/** Laying the text out for every token would freeze the page under a fast model. */
const PAINT_MS = 50;

const [turns, transcript] = [byId('turns'), byId('transcript')];
const [prompt, system] = [byId<'textarea'>('prompt'), byId<'textarea'>('system')];
const [picker, key] = [byId<'select'>('model'), byId<'input'>('key')];
const modeInput = (mode: Mode) => byId<'input'>(`mode-${mode}`);

/** The served models that generate text. */
let models: ServedModel[] = [];
/** The controller of the request that is open, if one is. */
let running: AbortController | undefined;
let retry: number | undefined;

function showError(message: string): void {
  setText(byId('error'), message);
  byId('error').hidden = message === '';
}

function showControls(): void {
  const isBusy = running !== undefined;
  byId('send').hidden = isBusy;
  byId('stop').hidden = !isBusy;
  byId('welcome').hidden = state[state.mode].length > 0;
  for (const id of ['clear', 'modes', 'model']) byId<'button'>(id).disabled = isBusy;
  for (const control of document.querySelectorAll<HTMLButtonElement>('.asks')) {
    control.disabled = isBusy || models.length === 0;
  }
}

const viewOf = (exchange: Exchange, index: number) =>
  new ExchangeView(exchange, state.mode, (text) => ask(text, index));

/** Draws everything from the state. */
function showPage(): void {
  const model = models.find(({ id }) => id === picker.value);
  const lacksTemplate = model !== undefined && !model.capabilities.includes('chat');
  if (lacksTemplate) state.mode = 'completion';
  modeInput('chat').disabled = lacksTemplate;
  modeInput('chat').title = lacksTemplate ? 'This model has no chat template' : '';
  modeInput(state.mode).checked = true;
  if (model) {
    const size = new Intl.NumberFormat('en', { notation: 'compact' }).format(model.parameters);
    setText(byId('status'), `${size} parameters · context of ${model.max_model_len.toLocaleString('en')}`);
  }
  const isChat = state.mode === 'chat';
  prompt.placeholder = isChat ? 'Write a message' : 'Write the start of a text';
  setText(
    byId('hint'),
    `${isChat ? 'Ask it something' : 'It continues your text'}. Enter sends; Shift+Enter adds a line.`,
  );
  turns.replaceChildren(...state[state.mode].map((exchange, index) => viewOf(exchange, index).element));
  showSettings(model);
  showControls();
  transcript.scrollTop = transcript.scrollHeight;
}

async function connect(): Promise<void> {
  clearTimeout(retry);
  try {
    models = (await listModels()).filter(({ capabilities }) => capabilities.includes('completion'));
  } catch (error) {
    setText(byId('status'), error instanceof KeyError ? 'Enter the API key' : (error as Error).message);
    if (!(error instanceof KeyError)) retry = setTimeout(connect, RETRY_MS);
    return;
  }
  picker.replaceChildren(
    ...models.map(({ id }) => element('option', { value: id, selected: id === state.model }, [id])),
  );
  picker.hidden = models.length === 0;
  setText(byId('status'), '');
  showError(models.length > 0 ? '' : 'No model here generates text. Use /v1/embeddings or /v1/rerank.');
  if (!running) showPage();
}

/** Paints the answer until it ends. The view follows the text, unless the reader has scrolled up. */
async function paintWhile(streaming: Promise<void>, view: ExchangeView, answer: Answer): Promise<void> {
  const paint = (isRunning: boolean) => {
    const isFollowing = transcript.scrollHeight - transcript.scrollTop - transcript.clientHeight < 60;
    view.paint(isRunning);
    answer.showFigures();
    if (isFollowing) transcript.scrollTop = transcript.scrollHeight;
  };
  const painter = setInterval(paint, PAINT_MS, true);
  paint(true);
  await streaming;
  clearInterval(painter);
  paint(false);
}

/** Answers `text` as the exchange at `index`, in the place of that one and all after it. */
async function ask(text: string, index: number): Promise<void> {
  if (running || models.length === 0 || text.trim() === '' || !byId<'form'>('settings').reportValidity()) return;
  const exchanges = state[state.mode];
  // The note stays if the page is left before the answer ends.
  const exchange: Exchange = { prompt: text, text: '', reasoning: '', note: 'Stopped' };
  const replaced = exchanges.splice(index, Number.POSITIVE_INFINITY, exchange);
  const replacedViews = Array.from(turns.children).slice(index);
  const [view, answer] = [viewOf(exchange, index), new Answer(exchange)];
  for (const each of replacedViews) each.remove();
  turns.append(view.element);
  if (replaced.length === 0) setDraft('');
  running = new AbortController();
  showError('');
  showControls();
  transcript.scrollTop = transcript.scrollHeight;

  const { signal } = running;
  const streaming = answer.stream(picker.value, exchanges.slice(0, index), signal).then(
    () => {
      const isSame = replaced[0]?.prompt === text && replaced[0].text === exchange.text;
      if (isSame && Number(settingOf('temperature')) === 0)
        exchange.note ||= 'Raise the temperature for another answer';
    },
    (error: Error) => showError(signal.aborted ? '' : error.message),
  );
  await paintWhile(streaming, view, answer);
  if (exchange.note === 'Stopped' && exchange.text + exchange.reasoning === '') {
    // Nothing came of it, so everything goes back to where it was.
    exchanges.splice(index, 1, ...replaced);
    view.element.replaceWith(...replacedViews);
    if (replaced.length === 0) setDraft([text, prompt.value].filter(Boolean).join('\n'));
  }
  running = undefined;
  showControls();
  saveState();
  if (document.activeElement === document.body || document.activeElement === byId('stop')) prompt.focus();
}

function setDraft(text: string): void {
  prompt.value = state.draft = text;
}

/** Has a control change the state. */
function on(id: string, event: string, change: () => void): void {
  byId(id).addEventListener(event, () => {
    change();
    saveState();
  });
}

const send = () => ask(prompt.value, state[state.mode].length);
submitOnEnter(prompt, send);
on('send', 'click', send);
on('stop', 'click', () => running?.abort());
on('prompt', 'input', () => {
  state.draft = prompt.value;
});
on('system', 'input', () => {
  state.system = system.value;
});
on('clear', 'click', () => {
  state[state.mode] = [];
  showError('');
  showPage();
});
on('modes', 'change', () => {
  state.mode = modeInput('chat').checked ? 'chat' : 'completion';
  showPage();
});
on('model', 'change', () => {
  state.model = picker.value;
  if (modeInput('chat').disabled) state.mode = 'chat';
  showPage();
});
on('key', 'change', () => {
  saveKey(key.value);
  void connect();
});
document.addEventListener('keydown', (event) => event.key === 'Escape' && running?.abort());
window.addEventListener('pagehide', () => running && saveState());

setText(byId('base-url'), BASE_URL);
[prompt.value, system.value, key.value] = [state.draft, state.system, savedKey()];
byId('key-field').hidden = key.value === '';
showPage();
void connect();
