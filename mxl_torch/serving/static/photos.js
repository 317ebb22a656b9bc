// Uploaded photos. The last few stay in this browser, so that Back and a reload can show them.
const KEPT = 20;
const LONGEST_SIDE = 2048;
const recent = new Map(); // which serves alone where the browser gives no storage

const done = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });

async function shelf() {
  const opening = indexedDB.open("photos");
  opening.onupgradeneeded = () => opening.result.createObjectStore("photos");
  return (await done(opening)).transaction("photos", "readwrite").objectStore("photos");
}

// Returns the photo's key. Keys rise with time.
export async function keep(file) {
  const key = Date.now().toString(36) + Math.random().toString(36).slice(2, 6);
  const photo = new Blob([await file.arrayBuffer()], { type: file.type });
  recent.set(key, photo);
  if (recent.size > KEPT) recent.delete(recent.keys().next().value);
  try {
    const store = await shelf();
    store.put(photo, key);
    for (const old of (await done(store.getAllKeys())).slice(0, -KEPT)) store.delete(old);
  } catch (error) {
    console.warn("The photo is kept only until this page is left.", error);
  }
  return key;
}

export async function kept(key) {
  const photo = recent.get(key) ?? (await shelf().then((store) => done(store.get(key))).catch(() => null));
  if (!photo) throw new Error("The photo of this search is not in this browser. Choose it again.");
  return photo;
}

// A box is left, top, right and bottom, as shares of the upright photo.
export async function partOf(photo, [left, top, right, bottom]) {
  const image = await createImageBitmap(photo);
  const [width, height] = [(right - left) * image.width, (bottom - top) * image.height];
  const scale = Math.min(1, LONGEST_SIDE / Math.max(width, height));
  const canvas = new OffscreenCanvas(Math.ceil(width * scale), Math.ceil(height * scale));
  const source = [left * image.width, top * image.height, width, height];
  canvas.getContext("2d").drawImage(image, ...source, 0, 0, canvas.width, canvas.height);
  return await canvas.convertToBlob();
}

export function draw(outline, box) {
  outline.hidden = !box;
  if (box) outline.style.inset = [box[1], 1 - box[2], 1 - box[3], box[0]].map((s) => `${100 * s}%`).join(" ");
}

// Calls `marked` with the box that is dragged over the frame, or with null after a mere click.
export function watchMarking(frame, outline, marked) {
  const SLIP = 16; // pixels
  frame.onpointerdown = (down) => {
    if (!frame.classList.contains("markable")) return;
    const area = frame.getBoundingClientRect();
    const shares = (a, b, start, size) => [a, b].map((at) => Math.min(1, Math.max(0, (at - start) / size))).sort((x, y) => x - y);
    const boxTo = (to) => {
      const [left, right] = shares(down.clientX, to.clientX, area.left, area.width);
      const [top, bottom] = shares(down.clientY, to.clientY, area.top, area.height);
      const isSlip = (right - left) * area.width < SLIP || (bottom - top) * area.height < SLIP;
      return isSlip ? null : [left, top, right, bottom];
    };
    frame.setPointerCapture(down.pointerId);
    frame.onpointermove = (event) => draw(outline, boxTo(event));
    frame.onpointerup = frame.onpointercancel = (event) => {
      frame.onpointermove = frame.onpointerup = frame.onpointercancel = null;
      marked(event.type === "pointerup" ? boxTo(event) : null);
    };
  };
}
