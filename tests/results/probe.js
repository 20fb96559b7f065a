// Put into a copy of the report by test_report.py. Uses the page, and leaves what it found in an attribute.
(() => {
  const problems = [];
  addEventListener("error", (event) => problems.push(event.message));
  addEventListener("unhandledrejection", (event) => problems.push(String(event.reason)));
  addEventListener("securitypolicyviolation", (event) => problems.push(`blocked ${event.blockedURI}`));
  const all = (selector) => [...document.querySelectorAll(selector)];
  const texts = (selector) => all(selector).map((node) => node.textContent);

  function beforeAndAfterClick(id, read) {
    const control = document.getElementById(id);
    if (!control.checkVisibility()) return null;
    const before = read();
    control.click();
    return [before, read()];
  }

  async function trianglesSeenFromBelow() {
    const scene = document.getElementById("scene");
    if (!document.getElementById("cutaway").checkVisibility()) return null;
    document.getElementById("cutaway").click();
    await Plotly.relayout(scene, { "scene.camera.eye": { x: 1, y: 0, z: -2 } });
    await new Promise((resume) => setTimeout(resume, 600));
    return scene.data[0].i.length;
  }

  async function look() {
    if (!document.body.dataset.drawn) problems.push("the page did not finish drawing");
    document.body.dataset.probe = JSON.stringify({
      name: texts("h1")[0],
      listed: texts("#verdict li"),
      stage: texts("#estimator-8 .ytick text")[0],
      markupRan: Boolean(window.ran) || all("main img, main b").length > 0,
      requests: performance.getEntriesByType("resource").length,
      sections: texts("section:not([hidden]) h2"),
      plots: all(".plots figure").length,
      drawnPlots: all(".plots figure").filter((figure) => figure.querySelector(".trace path")).length,
      webgl: all("#scene canvas").length > 0 && all(".no-webgl").length === 0,
      uploadButton: all(".modebar-btn").some((button) => /share|cloud/i.test(button.dataset.title)),
      panels: texts("#panels h3"),
      keyframeLabels: beforeAndAfterClick("next", () => texts("#keyframe-label")[0]),
      triangles: beforeAndAfterClick("cutaway", () => document.getElementById("scene").data[0].i.length),
      colour: document.getElementById("scene").data[0].vertexcolor?.[0],
      fromBelow: await trianglesSeenFromBelow(),
      problems,
    });
  }

  addEventListener("load", () => setTimeout(look, 500));
})();
