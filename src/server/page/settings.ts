import type { ServedModel } from './api.js';
import { byId, setText } from './dom.js';
import { saveState, state } from './state.js';

/** The values at which a slider does nothing. */
const NEUTRAL: Record<string, number> = { temperature: 0, top_p: 1, top_k: 0, min_p: 0, repetition_penalty: 1 };

const form = byId<'form'>('settings');
const fields = Array.from(form.querySelectorAll<HTMLInputElement | HTMLSelectElement>('[name]'));
let model: ServedModel | undefined;

const reasons = () => state.mode === 'chat' && Boolean(model?.capabilities.includes('reasoning'));

/** The value that a request would get. */
export const settingOf = (name: string) => state.settings[name] ?? model?.defaults?.[name] ?? NEUTRAL[name] ?? '';

function showValues(): void {
  for (const { type, name, previousElementSibling: label } of fields) {
    if (type !== 'range' || label === null) continue;
    const isNeutral = Number(settingOf(name)) === NEUTRAL[name];
    setText(label, isNeutral ? (name === 'temperature' ? 'greedy' : 'off') : settingOf(name));
  }
  byId<'button'>('defaults').disabled = Object.keys(state.settings).length === 0;
}

/** Shows the server's defaults for a model, wherever the user has not chosen otherwise. */
export function showSettings(chosen: ServedModel | undefined): void {
  model = chosen;
  for (const field of fields) {
    if (field instanceof HTMLInputElement && field.type === 'number') {
      field.value = state.settings[field.name] ?? '';
      field.placeholder = String(model?.defaults?.[field.name] ?? field.dataset.unset);
    } else field.value = String(settingOf(field.name));
  }
  byId('effort-field').hidden = !reasons();
  byId('system-field').hidden = state.mode !== 'chat';
  showValues();
}

/** Only what the user changed is sent, so the rest is the server's to decide. */
export function requestSettings(): Record<string, string | number> {
  const { reasoning_effort, ...numbers } = state.settings;
  return {
    ...Object.fromEntries(Object.entries(numbers).map(([name, value]) => [name, Number(value)])),
    ...(reasoning_effort && reasons() && { reasoning_effort }),
  };
}

for (const field of fields) {
  field.addEventListener('input', () => {
    if (field.value === '') delete state.settings[field.name];
    else state.settings[field.name] = field.value;
    showValues();
    saveState();
  });
}
byId('defaults').addEventListener('click', () => {
  state.settings = {};
  showSettings(model);
  saveState();
});
form.addEventListener('submit', (event) => event.preventDefault());
