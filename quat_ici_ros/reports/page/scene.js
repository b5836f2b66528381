// Turns and zooms each scene. The projection is the one in scene.py.
for (const svg of document.querySelectorAll("svg.scene")) {
  const home = JSON.parse(svg.dataset.view);
  const shapes = [...svg.querySelectorAll("[data-xyz]")].map((node) => [node, JSON.parse(node.dataset.xyz)]);
  let [azimuth, elevation, zoom, eye] = home;

  const draw = () => {
    const [cosA, sinA] = [Math.cos(azimuth), Math.sin(azimuth)];
    const [cosE, sinE] = [Math.cos(elevation), Math.sin(elevation)];
    const project = (xyz) => {
      const flat = [];
      for (let i = 0; i < xyz.length; i += 3) {
        const towards = xyz[i] * cosA + xyz[i + 1] * sinA;
        const right = xyz[i + 1] * cosA - xyz[i] * sinA;
        const up = xyz[i + 2] * cosE - towards * sinE;
        const scale = zoom / (1 - (towards * cosE + xyz[i + 2] * sinE) / eye);
        flat.push((right * scale).toFixed(1), (-up * scale).toFixed(1));
      }
      return flat;
    };
    for (const [node, pieces] of shapes) {
      if (node.tagName === "text") {
        const [x, y] = project(pieces[0]);
        node.setAttribute("x", x);
        node.setAttribute("y", y);
      } else {
        node.setAttribute("d", pieces.map((piece) => `M${project(piece).join(" ")}h0`).join(""));
      }
    }
  };

  svg.addEventListener("pointerdown", (event) => svg.setPointerCapture(event.pointerId));
  svg.addEventListener("pointermove", (event) => {
    if (!event.buttons) return;
    azimuth -= event.movementX / 150;
    elevation = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, elevation + event.movementY / 150));
    draw();
  });
  svg.addEventListener("wheel", (event) => {
    if (!event.ctrlKey) return; // a plain wheel scrolls the page
    event.preventDefault();
    zoom = Math.max(home[2] / 4, Math.min(home[2] * 20, zoom * Math.exp(-event.deltaY / 400)));
    draw();
  }, { passive: false });
  svg.addEventListener("dblclick", () => {
    [azimuth, elevation, zoom] = home;
    draw();
  });
}
