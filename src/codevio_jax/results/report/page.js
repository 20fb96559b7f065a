// Draws the data that page.py embeds. Text is only ever set as text, never parsed as markup.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const plotConfig = { responsive: true, displaylogo: false, showSendToCloud: false };

async function unpack(base64, Type) {
  const { writable, readable } = new DecompressionStream("deflate");
  const writer = writable.getWriter();
  writer.write(Uint8Array.from(atob(base64), (character) => character.charCodeAt(0)));
  writer.close();
  return new Type(await new Response(readable).arrayBuffer());
}

async function loadPlotly() {
  const source = new TextDecoder().decode(await unpack(byId("plotly").textContent, Uint8Array));
  document.body.append(element("script", "", source));
}

function drawPlots() {
  const config = { ...plotConfig, displayModeBar: false };
  return Promise.all(Object.entries(data.plots).map(([id, plot]) => Plotly.newPlot(id, plot.data, plot.layout, config)));
}

// The map. Triangles that face away from the viewer are left out, which opens a room like a doll's house.

function faces(map, triangle, eye) {
  const [x, y, z] = map.positions;
  const [i, j, k] = map.triangles.map((corner) => corner[triangle]);
  const [ax, ay, az, bx, by, bz] = [x[j] - x[i], y[j] - y[i], z[j] - z[i], x[k] - x[i], y[k] - y[i], z[k] - z[i]];
  return (ay * bz - az * by) * eye.x + (az * bx - ax * bz) * eye.y + (ax * by - ay * bx) * eye.z > 0;
}

function mapTrace(map, eye) {
  const cutaway = byId("cutaway").checked;
  const shown = map.triangles[0].map((_, triangle) => !cutaway || faces(map, triangle, eye));
  const [i, j, k] = map.triangles.map((corner) => corner.filter((_, triangle) => shown[triangle]));
  const [x, y, z] = map.positions;
  const colouring = byId("colouring").value;
  const paint =
    colouring === "image"
      ? { vertexcolor: map.colours }
      : { intensity: { height: z, sigma: map.sigma }[colouring], ...data.map.colourings[colouring] };
  // Without the epsilons at zero, plotly takes small triangles for degenerate and leaves them unlit.
  const lighting = { ambient: 0.7, diffuse: 0.45, specular: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 };
  // Given no triangles, plotly would make up its own.
  return { type: "mesh3d", visible: i.length > 0, x, y, z, i, j, k, ...paint, lighting, hoverinfo: "skip" };
}

function zoomOnlyAfterClick(scene) {
  // Otherwise the scene would catch the wheel of someone who is scrolling down the page.
  let active = false;
  scene.addEventListener("pointerdown", () => (active = true), true);
  scene.addEventListener("pointerleave", () => (active = false));
  scene.addEventListener("wheel", (event) => active || event.stopPropagation(), true);
}

async function drawScene() {
  const scene = byId("scene");
  const { data: paths, layout } = data.scene;
  zoomOnlyAfterClick(scene);
  if (!data.map) return Plotly.newPlot(scene, paths, layout, plotConfig);
  const rgb = await unpack(data.map.colours, Uint8Array);
  const map = {
    positions: await Promise.all(data.map.positions.map((axis) => unpack(axis, Float32Array))),
    triangles: await Promise.all(data.map.triangles.map((corner) => unpack(corner, Uint16Array))),
    colours: Array.from({ length: rgb.length / 3 }, (_, n) => `rgb(${rgb.subarray(3 * n, 3 * n + 3)})`),
    sigma: await unpack(data.map.sigma, Float32Array),
  };
  const direction = ({ eye, center }) => ({ x: eye.x - center.x, y: eye.y - center.y, z: eye.z - center.z });
  const draw = () => Plotly.react(scene, [mapTrace(map, direction(layout.scene.camera)), ...paths], layout, plotConfig);
  await draw();
  let pending;
  scene.on("plotly_relayout", () => {
    clearTimeout(pending);
    if (byId("cutaway").checked) pending = setTimeout(draw, 400);
  });
  scene.addEventListener("pointerdown", () => clearTimeout(pending), true); // A redraw would undo the drag so far.
  byId("cutaway").onchange = byId("colouring").onchange = draw;
  byId("map-controls").hidden = false;
}

// The keyframes.

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function svgElement(tag, attributes) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function picture(panel) {
  const [width, height] = [100, 100 / data.keyframes.aspect];
  const svg = svgElement("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": panel.title });
  svg.append(svgElement("image", { href: panel.jpeg, width, height, preserveAspectRatio: "none" }));
  for (const [x, y, colour, ring] of panel.points ?? []) {
    const paint = ring ? { r: 1, fill: "none", stroke: colour, "stroke-width": 0.45 } : { r: 0.8, fill: colour };
    svg.append(svgElement("circle", { cx: x * width, cy: y * height, ...paint }));
  }
  return svg;
}

function figure(panel) {
  const bar = element("div", "colour-bar");
  bar.style.background = `linear-gradient(to right, ${data.keyframes.palettes[panel.palette].join()})`;
  const ticks = element("div", "ticks", ...panel.ticks.map((tick) => element("span", "", tick)));
  const caption = element("figcaption", "", element("h3", "", panel.title), element("small", "", panel.remark));
  return element("figure", "", caption, picture(panel), bar, ticks);
}

function drawKeyframes() {
  if (!data.keyframes) return;
  const { frames } = data.keyframes;
  const slider = byId("keyframe");
  const show = (index) => {
    slider.value = index;
    byId("keyframe-label").textContent = frames[index].label;
    byId("previous").disabled = index === 0;
    byId("next").disabled = index === frames.length - 1;
    byId("panels").replaceChildren(...frames[index].columns.map((column) => element("div", "", ...column.map(figure))));
  };
  slider.max = frames.length - 1;
  slider.oninput = () => show(slider.valueAsNumber);
  byId("previous").onclick = () => show(slider.valueAsNumber - 1);
  byId("next").onclick = () => show(slider.valueAsNumber + 1);
  byId("keyframes").hidden = false;
  show(Math.floor(frames.length / 2));
}

drawKeyframes();
loadPlotly()
  .then(() => Promise.all([drawPlots(), drawScene()]))
  .then(() => (document.body.dataset.drawn = "true"));
