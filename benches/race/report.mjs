// Turns the results of races into Markdown tables and an SVG chart.
import { rounded, table, withSpread } from '../measure.mjs';
import { PEER } from './race.mjs';

const RATES = { prompt: 'Prompt', oneStream: 'One stream', eightStreams: '8 streams' };

const ratio = (ours, other) => `${(ours.median / other.median).toFixed(1)}x`;
const ratesOf = (result) => Object.entries(RATES).filter(([name]) => result.figures[name]);

export function tables(results, threads) {
  const hasNative = results.some((result) => result.figures.prompt.native);
  const speeds = results.flatMap((result) =>
    ratesOf(result).map(([name, label], index) => {
      const figure = result.figures[name];
      const fewer = figure.peer.threads === threads ? '' : `, on ${figure.peer.threads} of ${threads} threads`;
      const cells = [withSpread(figure.ours), withSpread(figure.peer) + fewer, ratio(figure.ours, figure.peer)];
      if (hasNative)
        cells.push(...(figure.native ? [withSpread(figure.native), ratio(figure.ours, figure.native)] : ['', '']));
      return [index === 0 ? result.name : '', label, ...cells];
    }),
  );
  const costs = results.map(({ name, fileMB, figures: { startSeconds, residentMB } }) => [
    name,
    rounded(fileMB),
    ...[residentMB.ours, residentMB.peer].map(({ median }) => rounded(median)),
    ...[startSeconds.ours, startSeconds.peer].map(withSpread),
  ]);
  return [
    table(['Model', 'Tokens/s', 'tokenloom', PEER, 'Ratio', ...(hasNative ? ['llama.cpp', 'Ratio'] : [])], speeds),
    table(['Model', 'File, MB', 'Resident, MB', "The peer's", 'Import to first token, s', "The peer's"], costs),
  ].join('\n\n');
}

const escapeXml = (text) => text.replace(/[<>&]/g, (character) => `&#${character.charCodeAt(0)};`);

/** A panel for each workload and a pair of bars for each model. Each pair has its own scale: the chart shows ratios. */
export function chart(results, caption) {
  const [left, panel, bar, row, top] = [230, 240, 135, 46, 78];
  const [width, height] = [left + 3 * panel, top + results.length * row + 26];
  const [oursColour, peerColour] = ['#0b7a75', '#b4bcc4'];
  const text = (x, y, content, style = '') => `<text x="${x}" y="${y}" ${style}>${escapeXml(content)}</text>`;
  const box = (x, y, length, fill) => `<rect x="${x}" y="${y}" width="${length}" height="14" rx="2" fill="${fill}"/>`;
  const parts = [
    `<rect width="${width}" height="${height}" rx="8" fill="#fff"/>`,
    text(16, 28, 'Tokens per second', 'font-size="16" font-weight="600"'),
    box(left, 16, 14, oursColour) + text(left + 20, 28, 'tokenloom'),
    box(left + 110, 16, 14, peerColour) + text(left + 130, 28, PEER),
    ...Object.values(RATES).map((label, column) => text(left + column * panel, 64, label, 'font-weight="600"')),
    text(16, height - 12, caption, 'font-size="11" fill="#59636e"'),
  ];
  for (const [index, result] of results.entries()) {
    const y = top + index * row;
    parts.push(text(16, y + 20, result.name.slice(0, 32), 'font-size="12"'));
    for (const [column, [name]] of ratesOf(result).entries()) {
      const [x, figure] = [left + column * panel, result.figures[name]];
      const length = ({ median }) => Math.round((bar * median) / Math.max(figure.ours.median, figure.peer.median));
      const label = `${rounded(figure.ours.median)} (${ratio(figure.ours, figure.peer)})`;
      parts.push(
        box(x, y, length(figure.ours), oursColour) +
          text(x + length(figure.ours) + 6, y + 12, label, 'font-weight="600"'),
        box(x, y + 17, length(figure.peer), peerColour) +
          text(x + length(figure.peer) + 6, y + 29, rounded(figure.peer.median)),
      );
    }
  }
  const style = 'font-family="system-ui, sans-serif" font-size="13" fill="#1f2328"';
  const title = `<title>Tokens per second of tokenloom and ${PEER}</title>`;
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" ${style}>\n${title}\n${parts.join('\n')}\n</svg>\n`;
}
