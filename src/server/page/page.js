// Text from the model or the server reaches the page as text nodes only, never as markup.
const byId = (id) => document.getElementById(id);
const [prompt, settings, turns, transcript] = ['prompt', 'settings', 'turns', 'transcript'].map(byId);
const api = `${location.origin}${location.pathname.replace(/\/$/, '')}/v1`;
const RETRY_MS = 1000;
/** Laying the text out for every token would freeze the page under a fast model. */
const PAINT_MS = 50;
const ANSWER_PARTS = ['reasoning', 'text', 'note'];

let messages = [];
/** The controller of the request that is open, if one is. */
let running;
let retry;

const modeInput = (name) => document.querySelector(`#modes [value=${name}]`);
const isChat = () => modeInput('chat').checked;

/** Leaves unchanged text alone, so that a selection in it survives. */
function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

const show = (id, text) => setText(byId(id), text);

function showError(message) {
  show('error', message);
  byId('error').hidden = message === '';
}

async function call(path, init = {}) {
  const key = byId('key').value.trim();
  const headers = { 'Content-Type': 'application/json', ...(key && { Authorization: `Bearer ${key}` }) };
  const response = await fetch(api + path, { ...init, headers });
  if (response.ok) return response;
  if (response.status === 401) byId('key-field').hidden = false;
  const body = await response.json().catch(() => undefined);
  const message = body?.error?.message ?? `the server answered ${response.status}`;
  throw Object.assign(new Error(message), { status: response.status });
}

async function* events(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = '';
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    const lines = (rest + read.value).split('\n');
    rest = lines.pop();
    for (const line of lines.filter((each) => each.startsWith('data: '))) {
      if (line === 'data: [DONE]') return;
      const event = JSON.parse(line.slice('data: '.length));
      if (event.error) throw new Error(event.error.message);
      yield event;
    }
  }
  throw new Error('the connection closed before the answer was complete');
}

async function connect() {
  clearTimeout(retry);
  try {
    const [model] = (await (await call('/models')).json()).data;
    const size = new Intl.NumberFormat('en', { notation: 'compact' }).format(model.parameters);
    show('model', `${model.id} · ${size} parameters · context of ${model.max_model_len.toLocaleString('en')}`);
    const generates = model.capabilities.includes('completion');
    showError(generates ? '' : 'This model makes embeddings only: use /v1/embeddings.');
    byId('send').disabled = !generates;
    if (!model.capabilities.includes('chat')) {
      modeInput('chat').disabled = true;
      modeInput('chat').title = 'This model has no chat template';
      modeInput('completion').checked = true;
      reset();
    }
  } catch (error) {
    show('model', error.status === 401 ? 'Enter the API key' : error.message);
    if (error.status !== 401) retry = setTimeout(connect, RETRY_MS);
  }
}

function addElement(parent, tag, className, text = '') {
  const element = Object.assign(document.createElement(tag), { className, textContent: text });
  parent.append(element);
  return element;
}

function requestBody(text) {
  const fields = [...new FormData(settings)].filter(([, value]) => value !== '');
  const body = {
    ...Object.fromEntries(fields.map(([name, value]) => [name, Number(value)])),
    stream: true,
    stream_options: { include_usage: true },
  };
  // An event may hold several tokens. Its logprobs say how many.
  if (!isChat()) return { ...body, prompt: text, logprobs: 0 };
  const system = byId('system').value.trim();
  const opening = system ? [{ role: 'system', content: system }] : [];
  return { ...body, messages: [...opening, ...messages, { role: 'user', content: text }], logprobs: true };
}

/** Shows an answer so far, and its figures. It follows the text unless the reader has scrolled up. */
function paint(turn, answer) {
  const following = transcript.scrollHeight - transcript.scrollTop - transcript.clientHeight < 60;
  for (const part of ANSWER_PARTS) setText(turn.querySelector(`.${part}`), answer[part]);
  const { tokens, first, lastAt, usage } = answer;
  show('generated', tokens);
  show('first-token', first ? `${Math.round(first.at - answer.startedAt)} ms` : '–');
  show('speed', lastAt > first?.at ? (((tokens - first.tokens) * 1000) / (lastAt - first.at)).toFixed(1) : '–');
  show('prompt-tokens', usage?.prompt_tokens ?? '–');
  show('cached', usage?.prompt_tokens_details?.cached_tokens ?? '–');
  if (following) transcript.scrollTop = transcript.scrollHeight;
}

async function streamInto(answer, question) {
  const init = { method: 'POST', body: JSON.stringify(requestBody(question)), signal: running.signal };
  for await (const { choices, usage } of events(await call(isChat() ? '/chat/completions' : '/completions', init))) {
    answer.usage ??= usage;
    for (const { delta, text, logprobs, finish_reason: reason } of choices) {
      answer.reasoning += delta?.reasoning ?? '';
      answer.text += delta?.content ?? text ?? '';
      if (reason === 'length') answer.note = 'Reached the token limit';
      const fresh = (logprobs?.content ?? logprobs?.tokens ?? []).length;
      if (fresh === 0) continue;
      answer.tokens += fresh;
      answer.lastAt = performance.now();
      answer.first ??= { at: answer.lastAt, tokens: fresh };
    }
  }
}

function setRunning(controller) {
  running = controller;
  byId('send').hidden = Boolean(controller);
  byId('stop').hidden = !controller;
  byId('clear').disabled = byId('modes').disabled = Boolean(controller);
}

async function send() {
  const text = prompt.value;
  if (running || byId('send').disabled || text.trim() === '' || !settings.reportValidity()) return;
  const added = [];
  if (isChat()) added.push(addElement(addElement(turns, 'div', 'turn user'), 'span', 'text', text).parentElement);
  const turn = isChat()
    ? addElement(turns, 'div', 'turn assistant')
    : addElement(turns, 'div', 'turn completion', text);
  for (const part of ANSWER_PARTS) addElement(turn, 'span', part);
  added.push(turn);
  turn.ariaBusy = 'true';
  prompt.value = '';
  showError('');
  byId('welcome').hidden = true;
  transcript.scrollTop = transcript.scrollHeight;

  const answer = { reasoning: '', text: '', note: '', tokens: 0, startedAt: performance.now() };
  const painter = setInterval(paint, PAINT_MS, turn, answer);
  setRunning(new AbortController());
  try {
    await streamInto(answer, text);
  } catch (error) {
    if (running.signal.aborted) answer.note = 'Stopped';
    else showError(error.message);
  }
  clearInterval(painter);
  paint(turn, answer);
  setRunning(undefined);
  turn.ariaBusy = 'false';
  if (!byId('error').hidden && answer.text === '') {
    // Nothing came of it, so the prompt goes back to be sent again.
    for (const element of added) element.remove();
    prompt.value ||= text;
  } else if (isChat()) {
    messages.push({ role: 'user', content: text }, { role: 'assistant', content: answer.text });
  }
  prompt.focus();
}

function reset() {
  messages = [];
  turns.replaceChildren();
  byId('welcome').hidden = false;
  byId('system-field').hidden = !isChat();
  prompt.placeholder = isChat() ? 'Write a message' : 'Write the start of a text';
  show('hint', `${isChat() ? 'Ask it something' : 'It continues your text'}. Enter sends; Shift+Enter adds a line.`);
}

function showSliderValues() {
  for (const slider of settings.querySelectorAll('[type=range]')) {
    slider.previousElementSibling.textContent = slider.name === 'top_k' && slider.value === '0' ? 'off' : slider.value;
  }
}

byId('composer').addEventListener('submit', (event) => {
  event.preventDefault();
  send();
});
prompt.addEventListener('keydown', (event) => {
  if (event.key !== 'Enter' || event.shiftKey || event.isComposing) return;
  event.preventDefault();
  send();
});
document.addEventListener('keydown', (event) => event.key === 'Escape' && running?.abort());
byId('stop').addEventListener('click', () => running?.abort());
byId('clear').addEventListener('click', reset);
byId('modes').addEventListener('change', reset);
byId('key').addEventListener('change', connect);
settings.addEventListener('input', showSliderValues);

show('base-url', api);
showSliderValues();
reset();
connect();
