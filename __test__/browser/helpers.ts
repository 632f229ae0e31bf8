import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import axe from 'axe-core';
import { chromium } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';
import { eventually } from '../server/helpers.js';

const candidates = ['chromium', 'google-chrome', 'chromium-browser'].flatMap((name) =>
  process.env.PATH.split(delimiter).map((folder) => join(folder, name)),
);
const executablePath = process.env.CHROMIUM_PATH ?? candidates.find(existsSync);
if (!executablePath) throw new Error('put chromium on the PATH, or set CHROMIUM_PATH');
const browser = await chromium.launch({ executablePath, args: ['--disable-quic'] });
afterAll(() => browser.close());

/** Opens the page. The test fails if a script throws, the policy blocks something or anything but the API is asked. */
export async function visit({ url }, { path = '/', ...options } = {}) {
  const page = await browser.newPage({ permissions: ['clipboard-read', 'clipboard-write'], ...options });
  const faults = [];
  const bodies = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => message.text().includes('Content Security') && faults.push(message.text()));
  page.on('request', (request) => {
    const isExpected = request.url() === url + path || request.url().startsWith(`${url}${path.replace(/\/$/, '')}/v1/`);
    if (!isExpected) faults.push(request.url());
    if (request.method() === 'POST') bodies.push(request.postDataJSON());
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.goto(url + path);

  const click = (name) => page.getByRole('button', { name, exact: true }).last().click();
  const idle = () => page.getByRole('button', { name: 'Send', exact: true }).waitFor();
  const send = async (text) => {
    await page.getByLabel('Prompt', { exact: true }).fill(text);
    await click('Send');
  };
  return {
    page,
    bodies,
    click,
    idle,
    send,
    ask: (text) => send(text).then(idle),
    shows: (selector, text) => eventually(async () => expect(await page.textContent(selector)).toMatch(text)),
    texts: () => page.locator('.turn .text').allTextContents(),
    clipboard: () => page.evaluate(() => navigator.clipboard.readText()),
    /** What axe finds wrong, by all of its rules. With `SCREENSHOTS` set to a folder, the page is saved there. */
    async audit(name) {
      if (process.env.SCREENSHOTS)
        await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
      await page.evaluate(axe.source);
      const { violations } = await page.evaluate(() => window.axe.run());
      return violations.map(({ id, nodes }) => `${id}: ${nodes.map(({ target }) => target).join(' ')}`);
    },
  };
}
