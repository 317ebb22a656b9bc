// Ids and labels are users' text, so they only ever go into textContent and attributes.
const NEIGHBOURS = 18;
const UNKNOWN_RATE = 0.1;
const part = (id) => document.getElementById(id);
const thumbnail = (id) => `thumbnail?${new URLSearchParams({ id })}`;
let latest = 0;

async function call(path, options) {
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new Error("the service cannot be reached; is mxl serve still running?");
  }
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(body.detail ?? `the service failed with status ${response.status}`);
  return body;
}

const post = async (path, body) => await call(path, { method: "POST", body });
const nearest = async (body) => (await post(`search?k=${NEIGHBOURS}`, body)).results[0].neighbours;

// The index can be replaced at any time, so this is asked before every search.
async function describe() {
  const index = await call("health");
  part("about").textContent = `${index.items.toLocaleString("en")} items in ${index.index}.`;
  part("drop").hidden = !index.images;
  part("words").hidden = !index.text;
  return index;
}

function fail(error) {
  part("status").textContent = "";
  part("error").textContent = `That did not work: ${error.message}`;
}

// An answer that arrives after a later question is dropped.
async function ask(question) {
  const number = ++latest;
  part("error").textContent = "";
  part("status").textContent = "Searching…";
  part("result").ariaBusy = "true";
  try {
    const found = await question(await describe());
    if (number === latest) show(found);
  } catch (error) {
    if (number !== latest) return;
    part("result").hidden = true;
    fail(error);
  }
}

function show({ answer, sureness = "", picture = "", neighbours }) {
  const image = part("picture");
  URL.revokeObjectURL(image.src);
  image.hidden = !picture;
  if (picture) image.src = picture instanceof Blob ? URL.createObjectURL(picture) : picture;
  part("answer").textContent = answer;
  part("sureness").textContent = sureness;
  part("status").textContent = "";
  part("legend").textContent = neighbours.length
    ? "The nearest items, each with its distance. Choose one to search from it."
    : "Nothing was found.";
  part("neighbours").replaceChildren(...neighbours.map(tile));
  Object.assign(part("result"), { hidden: false, ariaBusy: "false" });
  part("answer").focus();
}

function tile(item) {
  const made = part("tile").content.cloneNode(true);
  const [button, image] = [made.querySelector("button"), made.querySelector("img")];
  image.onerror = () => image.remove();
  image.src = thumbnail(item.id);
  made.querySelector(".label").textContent = item.label ?? "";
  made.querySelector(".id").textContent = item.id.split("/").pop();
  made.querySelector(".distance").textContent = item.distance.toFixed(3);
  button.title = item.id;
  button.onclick = () =>
    ask(async () => ({
      answer: `Like ${item.label ?? item.id}`,
      sureness: item.label ? item.id : "",
      picture: thumbnail(item.id),
      neighbours: await nearest(JSON.stringify({ item: item.id })),
    }));
  return made;
}

async function name(file, index) {
  if (!index.labels) return { answer: "Like your photo" };
  const strict = index.lowest_unknown_rate !== null && index.lowest_unknown_rate <= UNKNOWN_RATE;
  const found = await post(strict ? `identify?unknown_rate=${UNKNOWN_RATE}` : "identify", file);
  const { label, confidence, nearest } = found.results[0];
  const percent = Math.floor(100 * confidence);
  const sureness = found.calibrated
    ? `Confidence ${percent}%: a closer match than ${percent}% of unknown things would get.`
    : "This is the nearest item's label. The index cannot tell whether the photo shows something else.";
  return { answer: label ?? (nearest ? `Not sure; nearest is ${nearest.label}` : "Not sure"), sureness };
}

function byPhoto(file) {
  ask(async (index) => {
    if (!file) throw new Error("that is not a file; save the picture first, or copy and paste it");
    if (!file.size) throw new Error(`${file.name} is empty`);
    if (file.size > index.limits.bytes) {
      throw new Error(`${file.name} is above the limit of ${index.limits.bytes / 2 ** 20} MiB`);
    }
    return { ...(await name(file, index)), picture: file, neighbours: await nearest(file) };
  });
}

part("picture").onerror = (event) => (event.target.hidden = true);
part("choose").onclick = () => part("file").click();
part("file").onchange = (event) => {
  if (event.target.files.length) byPhoto(event.target.files[0]);
  event.target.value = "";
};
part("words").onsubmit = (event) => {
  event.preventDefault();
  const text = part("text").value;
  ask(async () => ({ answer: `“${text}”`, neighbours: await nearest(JSON.stringify({ text })) }));
};
document.addEventListener("paste", (event) => {
  if (event.clipboardData.files.length) byPhoto(event.clipboardData.files[0]);
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  byPhoto(event.dataTransfer.files[0]);
});

describe().then((index) => {
  if (!index.images) part("status").textContent = "This index cannot encode photos. Send it signatures through the API.";
}, fail);
