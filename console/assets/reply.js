// Reads the reply to a statement as it streams in. The columns, each row and the summary have a line each.

/** @import { Summary } from "./types.js" */

/** @typedef {{kind: "null" | "number" | "text" | "blob", text: string}} Value */

/**
 * @typedef {object} Reply
 * @property {string[] | null} columns Null for a write that returns no rows.
 * @property {string[]} kept The first rows, each as the line that `parseRow` takes.
 * @property {number} total The rows that there are, kept or not.
 * @property {Summary} summary
 */

const MAX_ROWS = 250_000;
const MAX_CHARACTERS = 64 << 20;

/**
 * Rows past the bounds are still read and counted, since only the last line says whose rows are missing.
 * @param {Response} response
 * @param {(rows: number) => void} onProgress
 * @returns {Promise<Reply>}
 */
export async function readReply(response, onProgress) {
  /** @type {string[] | null} */
  let columns = null;
  /** @type {Summary | undefined} */
  let summary;
  const kept = [];
  let [total, characters] = [0, 0];
  try {
    for await (const lines of batchesOfLines(response)) {
      for (const line of lines) {
        if (line.startsWith("[")) {
          total += 1;
          characters += line.length;
          if (total <= MAX_ROWS && characters <= MAX_CHARACTERS) kept.push(line);
        } else if (line.startsWith('{"columns":')) columns = JSON.parse(`${line}]}`).columns;
        else if (line.startsWith("],")) summary = JSON.parse(`{${line.slice(2)}`);
        else if (line) summary = JSON.parse(line);
      }
      onProgress(total);
    }
    if (!summary) throw new Error("there is no summary");
  } catch (cause) {
    throw new Error("the reply broke off before its end, so none of it is shown", { cause });
  }
  return { columns, kept, total, summary };
}

/**
 * @param {Response} response
 * @returns {AsyncGenerator<string[]>}
 */
async function* batchesOfLines({ body }) {
  if (!body) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = chunk.value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? "";
    yield lines;
  }
  yield [unfinished];
}

/**
 * `JSON.parse` would round integers to 53 bits and turn `1.0` into `1`, so the line is cut up here.
 * @param {string} line
 * @returns {Value[]}
 */
export function parseRow(line) {
  const values = [];
  let [start, isInText] = [1, false];
  for (let at = start; at < line.length; at++) {
    const character = line[at];
    if (character === "\\") at++;
    else if (character === '"') isInText = !isInText;
    else if (!isInText && (character === "," || character === "]")) {
      values.push(parseValue(line.slice(start, at)));
      if (character === "]") break;
      start = at + 1;
    }
  }
  return values;
}

/**
 * @param {string} json
 * @returns {Value}
 */
function parseValue(json) {
  if (json === "null") return { kind: "null", text: "NULL" };
  if (json.startsWith('"')) return { kind: "text", text: JSON.parse(json) };
  if (json.startsWith("{")) return { kind: "blob", text: `x'${hex(atob(JSON.parse(json).base64))}'` };
  return { kind: "number", text: json };
}

/** @param {string} octets One in each character. */
function hex(octets) {
  const digits = new Uint8Array(octets.length * 2);
  for (let at = 0; at < digits.length; at++) {
    const octet = octets.charCodeAt(at >> 1);
    digits[at] = "0123456789abcdef".charCodeAt(at % 2 ? octet & 15 : octet >> 4);
  }
  return new TextDecoder().decode(digits);
}
