// Asks the server. Every URL is relative, and so has the token.

/**
 * @param {string} path
 * @param {URLSearchParams} query
 * @param {AbortSignal} signal
 */
async function open(path, query, signal) {
  const response = await fetch(`api/${path}?${query}`, { signal });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response;
}

/**
 * @template T
 * @param {string} path
 * @param {URLSearchParams} query
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
export const ask = async (path, query, signal) => (await open(path, query, AbortSignal.any([signal, AbortSignal.timeout(15_000)]))).json();

/**
 * Yields each line of an answer.
 * @template T
 * @param {string} path
 * @param {URLSearchParams} query
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<T>}
 */
export async function* follow(path, query, signal) {
  const reader = /** @type {ReadableStream} */ ((await open(path, query, signal)).body).pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = '', chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split('\n');
    rest = lines.pop() ?? '';
    for (const line of lines) yield JSON.parse(line);
  }
}

/** @param {unknown} error */
export const reasonOf = (error) =>
  error instanceof TypeError || error instanceof DOMException ? 'The command has ended, or the forwarded port is gone.' : /** @type {Error} */ (error).message;

/** @param {number} ms */
export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
