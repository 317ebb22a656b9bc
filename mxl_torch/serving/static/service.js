// Calls to the service, whose failures are put in a user's words.
const PATIENCE = 30_000;
const PLAIN = [
  [/not a known format/, "That file is not a photo. Choose a JPEG, PNG or WebP picture."],
  [/damaged image/, "That photo is damaged and cannot be read. Try another."],
  [/HEIC/, "Photos in the HEIC format cannot be read here. Save it as a JPEG first."],
  [/above the limit/, "That is too large to search by. Try a smaller one."],
  [/no item has the id/, "That item is no longer in the catalogue."],
  [/no label or id matches/, "Nothing in the catalogue has that name."],
  [/no metadata/, "The catalogue no longer has that filter."],
  [/from its own items/, "This catalogue cannot be searched from one of its own items."],
];

async function call(path, options) {
  let response, body;
  try {
    response = await fetch(path, { ...options, signal: AbortSignal.timeout(PATIENCE) });
    body = await response.json();
  } catch {
    throw new Error("The search service is not answering. Try again, or tell whoever runs it.");
  }
  if (response.ok) return body;
  const plain = PLAIN.find(([pattern]) => pattern.test(body.detail));
  throw new Error(plain?.[1] ?? `That did not work: ${body.detail}.`);
}

export const health = () => call("health");
export const thumbnail = (id) => `thumbnail?${new URLSearchParams({ id })}`;

// The body is a photo, or an object with words or an item.
export async function ask(route, body, where, options = {}) {
  const address = new URLSearchParams([...Object.entries(options), ...where.map((one) => ["where", one])]);
  const sent = body instanceof Blob ? body : JSON.stringify(body);
  return (await call(`${route}?${address}`, { method: "POST", body: sent })).results[0];
}
