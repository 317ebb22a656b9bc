// A search is its address: a `photo` and any `box`, a `text` or an `item`, and any `where`.
// Ids and labels are users' text, so they only ever go into textContent and attributes.
import { draw, keep, kept, partOf, watchMarking } from "./photos.js";
import { ask, health, thumbnail } from "./service.js";

const NEIGHBOURS = 18;
const SURE = 0.9; // the chance that it takes to show one name alone, or to say that none fits
const part = (id) => document.getElementById(id);
const current = () => new URLSearchParams(location.search);
const boxOf = (search) => search.get("box")?.split(",").map(Number);
const percent = (chance) => (chance < 0.005 ? "under 1%" : `${Math.min(99, Math.round(100 * chance))}%`);
let latest = 0;
let offered = "";

// The catalogue can be replaced at any time, so this is asked before every search.
async function describe() {
  const index = await health();
  part("about").textContent = `${index.items.toLocaleString("en")} items in ${index.index}.`;
  part("drop").hidden = !index.images;
  part("purpose").textContent = !index.images
    ? "Type a name to see the items that have it. This catalogue cannot be searched by a photo."
    : `Show a photo of one thing, to see ${index.labels ? "what it is and " : ""}which items look most like it.`;
  part("text").placeholder = index.text ? "Or type a name, or describe it" : "Type a name";
  part("notice").textContent = [
    index.status === "stale" && "The latest changes to the catalogue could not be loaded, so this is the earlier version.",
    index.pictures_missing && "Some of the catalogue's pictures cannot be found, so those items show only their names.",
  ].filter(Boolean).join(" ");
  if (offered !== (offered = JSON.stringify(index.filters))) {
    part("filters").replaceChildren(...Object.entries(index.filters).map(filter));
    showFilters(current());
  }
  return index;
}

function filter([name, values]) {
  const [label, menu] = [document.createElement("label"), document.createElement("select")];
  const options = values.map((value) => new Option({ true: "yes", false: "no" }[value.toLowerCase()] ?? value, `${name}=${value}`));
  menu.append(new Option("any", ""), ...options);
  menu.onchange = () => go(current());
  label.append(`${name} `, menu);
  return label;
}

function showFilters(search) {
  for (const menu of part("filters").querySelectorAll("select")) {
    menu.value = [...menu.options].find((one) => search.getAll("where").includes(one.value))?.value ?? "";
  }
}

// A new search, under the filters that are chosen
function go(query) {
  const search = new URLSearchParams(query);
  search.delete("where");
  for (const menu of part("filters").querySelectorAll("select")) if (menu.value) search.append("where", menu.value);
  return run(search, true);
}

// An answer that arrives after a later question is dropped. An error leaves the last one in place.
async function run(search, isNew) {
  const number = ++latest;
  part("error").textContent = "";
  part("status").textContent = "Searching…";
  part("result").ariaBusy = "true";
  try {
    const found = await answerTo(search, await describe());
    if (number !== latest) return;
    if (isNew && `${search}` !== `${current()}`) history.pushState(null, "", `?${search}`);
    show(found, search);
  } catch (error) {
    if (number !== latest) return;
    part("error").textContent = error.message;
    draw(part("box"), boxOf(current()));
  }
  showFilters(current());
  part("status").textContent = "";
  part("result").ariaBusy = "false";
}

async function answerTo(search, index) {
  const [text, item, key] = ["text", "item", "photo"].map((name) => search.get(name));
  const where = search.getAll("where");
  const nearest = async (body) => (await ask("search", body, where, { k: NEIGHBOURS })).neighbours;
  if (text) {
    const legend = index.text
      ? "Items of that name come first. Any others are only the best guesses, and may not fit."
      : "Items of that name";
    return { answer: `“${text}”`, legend, neighbours: await nearest({ text }) };
  }
  const legend = "The most similar items, from the closest. Choose one to search from it.";
  if (item) return { answer: "Items like this one", sureness: item, picture: thumbnail(item), legend, neighbours: await nearest({ item }) };
  if (!key) return null;
  const photo = await kept(key);
  const body = search.has("box") ? await partOf(photo, boxOf(search)) : photo;
  const named = index.labels ? nameOf(await ask("identify", body, where), where.length) : { answer: "Items like your photo" };
  return { ...named, picture: photo, legend, neighbours: await nearest(body) };
}

// A name, a few candidates, or none
function nameOf({ confidence, candidates, unknown }, isFiltered) {
  if (confidence === null && candidates.length) {
    return { answer: "The closest names", sureness: "This catalogue has too little to tell how likely they are, so it may be none of them.", candidates };
  }
  if (unknown >= SURE || !candidates.length) {
    const answer = isFiltered ? "Probably not among the chosen items" : "Probably not in the catalogue";
    return { answer, sureness: "It is very likely none of the closest items, which are shown below." };
  }
  if (confidence >= SURE) return { answer: candidates[0].label, sureness: `The chance that this is right is about ${percent(confidence)}.` };
  const sureness = `Compare the pictures. The chance that it is none of these is ${percent(unknown)}.`;
  return { answer: `It may be one of these${unknown > confidence ? ", or not in the catalogue" : ""}`, sureness, candidates };
}

function show(found, search) {
  const hadFocus = document.activeElement.closest(".tiles");
  part("result").hidden = !found;
  document.title = `${found ? `${found.answer}: ` : ""}Find it in the catalogue`;
  if (!found) return;
  const { answer, sureness = "", picture, candidates = [], legend, neighbours } = found;
  const [image, isOwn] = [part("picture"), picture instanceof Blob];
  URL.revokeObjectURL(image.src);
  part("photo").hidden = !picture;
  if (picture) image.src = isOwn ? URL.createObjectURL(picture) : picture;
  part("frame").classList.toggle("markable", isOwn);
  part("marking").hidden = !isOwn;
  part("whole").hidden = !search.has("box");
  draw(part("box"), boxOf(search));
  part("answer").textContent = answer;
  part("sureness").textContent = sureness;
  part("candidates").replaceChildren(...candidates.map(tile));
  part("legend").textContent = neighbours.length ? legend : "No item fits.";
  part("neighbours").replaceChildren(...neighbours.map(tile));
  if (hadFocus) part("answer").focus(); // only since the tile that had it is gone
}

function tile(item) {
  const made = part("tile").content.cloneNode(true);
  const [button, image] = [made.querySelector("button"), made.querySelector("img")];
  image.onerror = () => image.replaceWith(Object.assign(document.createElement("span"), { className: "blank quiet", textContent: "No picture" }));
  image.src = thumbnail(item.id);
  made.querySelector(".label").textContent = item.label ?? "";
  made.querySelector(".remark").textContent = typeof item.chance === "number" ? `Chance: ${percent(item.chance)}` : "";
  made.querySelector(".id").textContent = "chance" in item ? "" : item.id.split("/").pop();
  button.title = item.id;
  button.onclick = () => go({ item: item.id });
  return made;
}

async function byPhoto(file) {
  if (file.size) return await go({ photo: await keep(file) });
  part("error").textContent = "That file is empty. Choose a photo.";
}

function restore() {
  part("text").value = current().get("text") ?? "";
  run(current(), false);
}

watchMarking(part("frame"), part("box"), (box) =>
  box ? go({ photo: current().get("photo"), box: box.map((share) => share.toFixed(3)) }) : draw(part("box"), boxOf(current())),
);
part("whole").onclick = () => go({ photo: current().get("photo") });
part("picture").onerror = () => (part("photo").hidden = true);
part("choose").onclick = () => part("file").click();
part("file").onchange = (event) => {
  if (event.target.files.length) byPhoto(event.target.files[0]);
  event.target.value = "";
};
part("words").onsubmit = (event) => {
  event.preventDefault();
  if (part("text").value.trim()) go({ text: part("text").value.toWellFormed() });
};
document.addEventListener("paste", (event) => {
  if (event.clipboardData.files.length) byPhoto(event.clipboardData.files[0]);
});
document.addEventListener("dragover", (event) => {
  event.preventDefault();
  document.body.classList.toggle("dragging", event.dataTransfer.types.includes("Files"));
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  event.preventDefault();
  document.body.classList.remove("dragging");
  if (event.dataTransfer.files.length) byPhoto(event.dataTransfer.files[0]);
});
addEventListener("popstate", restore);
restore();
