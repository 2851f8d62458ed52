// Tells amounts, which a chart may draw unasked, from numbers that only name something.

/** @import { Value } from "./reply.js" */

const AGGREGATE = /\b(count|sum|total|avg)\s*\(/i;
/** Words that make an amount of any name, as in `orders_per_year` and `key_count`. */
const AMOUNT = /^(count|sum|total|avg|mean|per|n)$/;
const IDENTIFIER = /(id|key|code)$|^(no|nr|pk|fk|number|zip|phone|sku|ean|isbn|timestamp)$/;
const ENDS_LIKE_ID = /(paid|valid|void|liquid)$|^bid$/;
const CALENDAR = /^(year|yr|quarter|month|week|weekday|day|hour|minute)$|date$/;
const [FIRST_YEAR, LAST_YEAR] = [1900, 2100];

/**
 * @param {string} name
 * @param {Value[]} sample
 */
export function isMeasure(name, sample) {
  const numbers = sample.filter(({ kind }) => kind === "number").map(({ text }) => Number(text));
  const words = name.replace(/(\p{Ll})(\p{Lu})/gu, "$1 $2").toLowerCase().match(/\p{L}+/gu) ?? [];
  if (AGGREGATE.test(name) || !numbers.every(Number.isInteger)) return true;
  if (words.some((word) => AMOUNT.test(word))) return true;
  const last = words.at(-1) ?? "";
  const isIdentifier = words[0] === "id" || (IDENTIFIER.test(last) && !ENDS_LIKE_ID.test(last));
  if (isIdentifier || CALENDAR.test(last)) return false;
  return !numbers.every((number) => number >= FIRST_YEAR && number <= LAST_YEAR);
}
