// The report's viewer. WebGL draws the cloud. The view is orthographic, so the grid, the paths and
// all marks are plain 2D drawing on a second canvas. viewer.py writes the scene and the controls.
// Every position is in the map frame less `scene.corner`, which keeps it exact in float32.
(() => {
  "use strict";
  const root = document.querySelector(".viewer");
  const part = (name) => root.querySelector(`[name=${name}]`);
  const scene = JSON.parse(root.dataset.scene);
  const [cloudCanvas, canvas] = root.querySelectorAll("canvas");
  const gl = cloudCanvas.getContext("webgl", { antialias: false, depth: false, alpha: false });
  if (!gl) return; // the pictures stay
  const command = root.querySelector(".command code");
  const pen = canvas.getContext("2d");

  const INK = "#e8ecf4", PICKED = "#7dfcff";
  const REACH = 10; // pixels within which the pointer finds a point
  const SLOW_FRAME = 40; // milliseconds; a slower machine moves a sample of the cloud
  const FEWEST = 50000; // points in that sample
  const REST = 250; // milliseconds without a move, after which the whole cloud is drawn
  const FLIGHT = 500; // milliseconds

  const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  const plus = (a, b, times = 1) => a.map((value, i) => value + times * b[i]);
  const scaled = (a, times) => a.map((value) => value * times);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
  const fixed = (value, digits) => (+value.toFixed(digits)).toFixed(digits); // never "-0.0"

  function roundStep(most) {
    const power = 10 ** Math.floor(Math.log10(most));
    return power * ([5, 2].find((step) => step * power <= most) || 1);
  }

  function decoded(base64, Type) {
    const text = atob(base64), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    return new Type(bytes.buffer);
  }

  function rowsOf(base64, width) {
    const values = decoded(base64, Float32Array), rows = [];
    for (let i = 0; i < values.length; i += width) rows.push([...values.subarray(i, i + width)]);
    return rows;
  }

  // All x, then all y, then all z, each in units of `scene.step`.
  const cloud = decoded(document.getElementById("cloud").textContent, Uint16Array);
  const count = cloud.length / 3;
  const cloudPoint = (i) => scene.step.map((step, axis) => step * cloud[axis * count + i]);
  // A row of a line is x, y, z and seconds. NaN breaks the line, or stands for no time.
  const lines = scene.lines.map((line) => ({ ...line, rows: rowsOf(line.rows, 4) }));
  const paths = lines.filter((line) => line.starts.length);
  const sites = scene.sites.map((site) => ({ ...site, rows: rowsOf(site.rows, 3) }));
  const gridImage = new Image();
  const [ACROSS, AWAY, UP] = scene.axes;

  const state = { tool: "pan", picks: [], hover: null, site: null, flight: null, stride: 1 };

  // The camera. `tilt` is 0 from above and a right angle from the side; `pixel` is in metres.

  const camera = { centre: [0, 0, 0], pixel: 1, yaw: 0, tilt: 0 };
  let width = 1, height = 1;

  function basis({ yaw, tilt } = camera) {
    const right = plus(scaled(ACROSS, Math.cos(yaw)), AWAY, Math.sin(yaw));
    const ahead = plus(scaled(AWAY, Math.cos(yaw)), ACROSS, -Math.sin(yaw));
    const up = plus(scaled(ahead, Math.cos(tilt)), UP, Math.sin(tilt));
    return { right, up, back: plus(scaled(UP, Math.cos(tilt)), ahead, -Math.sin(tilt)) };
  }

  // A point's column is dot(across, point) + left, and its row is dot(down, point) + top.
  function projection() {
    const { right, up } = basis();
    const across = scaled(right, 1 / camera.pixel), down = scaled(up, -1 / camera.pixel);
    const left = width / 2 - dot(across, camera.centre);
    const top = height / 2 - dot(down, camera.centre);
    return { across, down, left, top, of: (p) => [dot(across, p) + left, dot(down, p) + top] };
  }

  // The point under a pixel, at the depth of the camera's centre.
  function under([column, row]) {
    const { right, up } = basis();
    const beside = plus(camera.centre, right, (column - width / 2) * camera.pixel);
    return plus(beside, up, (height / 2 - row) * camera.pixel);
  }

  function pan(from, to) {
    camera.centre = plus(camera.centre, plus(under(from), under(to), -1));
  }

  function orbit(from, to) {
    camera.yaw -= (to[0] - from[0]) / 150;
    camera.tilt = clamp(camera.tilt - (to[1] - from[1]) / 150, 0, Math.PI / 2);
  }

  function zoom(factor, at = [width / 2, height / 2]) {
    const held = under(at);
    camera.pixel = clamp(camera.pixel / factor, scene.voxel / 200, 10 * framing(scene.box).pixel);
    camera.centre = plus(camera.centre, plus(held, under(at), -1));
  }

  // The camera that shows these points, and at least `least` metres.
  function framing(points, angles = { yaw: 0, tilt: 0 }, least = 10 * scene.voxel) {
    const [low, high] = [Math.min, Math.max].map((pick) =>
      [0, 1, 2].map((axis) => points.reduce((best, p) => pick(best, p[axis]), points[0][axis])));
    const size = plus(high, low, -1), { right, up } = basis(angles);
    const extent = (along) => Math.max(1.15 * dot(size, along.map(Math.abs)), least);
    const pixel = Math.max(extent(right) / width, extent(up) / height);
    return { centre: plus(low, size, 0.5), pixel, yaw: angles.yaw, tilt: angles.tilt };
  }

  // The whole map. From above, it then turns about a point on the level of the path.
  function overview(angles) {
    const goal = framing(scene.box, angles), drop = scene.level - dot(goal.centre, UP);
    return { ...goal, centre: plus(goal.centre, UP, goal.tilt ? 0 : drop) };
  }

  function flyTo(goal) {
    const isCalm = matchMedia("(prefers-reduced-motion: reduce)").matches;
    camera.yaw -= 2 * Math.PI * Math.round((camera.yaw - goal.yaw) / (2 * Math.PI));
    state.flight = { start: { ...camera }, goal, end: performance.now() + (isCalm ? 0 : FLIGHT) };
    state.hover = null;
    redraw();
  }

  function fly() {
    const { start, goal, end } = state.flight;
    const t = clamp(1 - (end - performance.now()) / FLIGHT, 0, 1), share = t * t * (3 - 2 * t);
    camera.centre = plus(start.centre, plus(goal.centre, start.centre, -1), share);
    camera.pixel = start.pixel * (goal.pixel / start.pixel) ** share;
    for (const angle of ["yaw", "tilt"]) {
      camera[angle] = start[angle] + share * (goal[angle] - start[angle]);
    }
    if (t === 1) state.flight = null;
  }

  // The heights that are shown. A slider at its end also lets the strays beyond it through.
  function slice() {
    if (!scene.heights) return [-1e9, 1e9];
    const stops = [-1e9, ...scene.stops.slice(1, -1), 1e9];
    return ["low", "high"].map((name) => stops[part(name).value]).sort((a, b) => a - b);
  }

  // The cloud, seen through: brighter is denser, so walls show under a ceiling.

  const program = gl.createProgram();
  for (const [kind, source] of [
    [gl.VERTEX_SHADER, `
      attribute float x, y, z;
      uniform vec4 column, row, upward;
      uniform vec2 slice, heights;
      uniform vec3 ramp[${scene.ramp.length}];
      uniform float size;
      varying vec3 colour;
      void main() {
        vec4 point = vec4(x, y, z, 1.0);
        float height = dot(upward, point), last = ${scene.ramp.length - 1}.0;
        float level = last * clamp((height - heights.x) / (heights.y - heights.x), 0.0, 1.0);
        colour = mix(ramp[int(level)], ramp[int(min(level + 1.0, last))], fract(level));
        bool isShown = height >= slice.x && height <= slice.y;
        gl_Position = vec4(dot(column, point), dot(row, point), isShown ? 0.0 : 2.0, 1.0);
        gl_PointSize = size;
      }`],
    [gl.FRAGMENT_SHADER, `
      precision mediump float;
      uniform float alpha;
      varying vec3 colour;
      void main() { gl_FragColor = vec4(colour, alpha); }`],
  ]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, source);
    gl.compileShader(shader);
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) return;
  const uniform = (name) => gl.getUniformLocation(program, name);
  const perUnit = (along) => along.map((value, axis) => value * scene.step[axis]);
  gl.useProgram(program);
  gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
  gl.bufferData(gl.ARRAY_BUFFER, cloud, gl.STATIC_DRAW);
  gl.uniform3fv(uniform("ramp"), scene.ramp.flat());
  gl.uniform2fv(uniform("heights"), scene.heights || [-2e9, 3e9]); // a flat map has one colour
  gl.uniform4f(uniform("upward"), ...perUnit(UP), 0);
  gl.clearColor(...scene.background, 1);
  gl.enable(gl.BLEND);
  gl.blendFunc(gl.SRC_ALPHA, gl.ONE_MINUS_SRC_ALPHA);

  function drawCloud(view, stride) {
    gl.viewport(0, 0, cloudCanvas.width, cloudCanvas.height);
    gl.clear(gl.COLOR_BUFFER_BIT);
    if (!part("cloud").checked) return;
    const ratio = cloudCanvas.width / width, spacing = scene.spacing / camera.pixel * ratio;
    const size = Math.round(clamp(spacing, scene.heights ? 1 : 1.5 * ratio, 4 * ratio));
    const layers = (size / spacing) ** 2 / stride; // the points that one surface puts on a pixel
    gl.uniform1f(uniform("size"), size);
    gl.uniform1f(uniform("alpha"), scene.heights ? clamp(0.35 / layers, 0.03, 0.8) : 1);
    gl.uniform2fv(uniform("slice"), slice());
    const column = [...perUnit(view.across), view.left - width / 2];
    const row = [...perUnit(view.down), view.top - height / 2];
    gl.uniform4fv(uniform("column"), scaled(column, 2 / width));
    gl.uniform4fv(uniform("row"), scaled(row, -2 / height));
    ["x", "y", "z"].forEach((name, axis) => {
      const place = gl.getAttribLocation(program, name);
      gl.enableVertexAttribArray(place);
      gl.vertexAttribPointer(place, 1, gl.UNSIGNED_SHORT, false, 2 * stride, 2 * count * axis);
    });
    gl.drawArrays(gl.POINTS, 0, Math.floor(count / stride));
  }

  // What lies on top of it.

  function stroke(pixels, colour, thickness) {
    pen.beginPath();
    let last = null;
    for (const [x, y] of pixels) {
      if (Number.isNaN(x)) last = null;
      else if (!last || Math.abs(x - last[0]) + Math.abs(y - last[1]) > 1) {
        if (!last) pen.moveTo(x + 0.01, y); // so that a single pose shows as a dot
        pen.lineTo(x, y);
        last = [x, y];
      }
    }
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness }).stroke();
  }

  function circles(pixels, radius, colour, isFilled) {
    pen.beginPath();
    for (const [x, y] of pixels) {
      pen.moveTo(x + radius, y);
      pen.arc(x, y, radius, 0, 2 * Math.PI);
    }
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour, lineWidth: 2 });
    if (isFilled) pen.fill();
    else pen.stroke();
  }

  function label(text, [x, y], colour = INK) {
    Object.assign(pen, { strokeStyle: "#0e121b", fillStyle: colour, lineWidth: 4 });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }

  function drawGrid({ across, down, of }) {
    const { corner, cell } = scene.grid;
    pen.save();
    pen.transform(...scaled([across[0], down[0], -across[1], -down[1]], cell), ...of(corner));
    pen.imageSmoothingEnabled = cell < camera.pixel;
    pen.drawImage(gridImage, 0, 0);
    pen.restore();
  }

  // Round times are placed first, and finer ones wherever there is room left.
  function drawTimes(rows, pixels, colour, taken) {
    const isSeen = ([x, y]) => x > 0 && x < width - 50 && y > 20 && y < height - 30;
    const isFree = ([x, y]) =>
      taken.every(([a, b]) => Math.abs(x - a) > 90 || Math.abs(y - b) > 50);
    const seen = [...rows.keys()].filter((i) => rows[i][3] >= 0 && isSeen(pixels[i]));
    for (const step of [600, 60, 10, 5, 1]) {
      for (const i of seen) {
        const isRound = !i || Math.floor(rows[i][3] / step) > Math.floor(rows[i - 1][3] / step);
        if (!isRound || !isFree(pixels[i])) continue;
        taken.push(pixels[i]);
        circles([pixels[i]], 2.5, colour, true);
        label(`${Math.floor(rows[i][3])} s`, plus(pixels[i], [7, -7]), colour);
      }
    }
  }

  function drawLines(view) {
    const taken = [], projected = lines.map((line) => line.rows.map(view.of));
    lines.forEach((line, i) => stroke(projected[i], line.colour, line.width));
    for (const line of [...paths].reverse()) { // the uppermost has the first choice of room
      const pixels = projected[lines.indexOf(line)];
      circles(pixels.slice(0, 1), 6, line.colour, false);
      circles(pixels.slice(-1), 4, line.colour, true);
      drawTimes(line.rows, pixels, line.colour, taken);
    }
  }

  function drawSites(view) {
    for (const site of sites) {
      const pixels = site.rows.map(view.of), isFew = pixels.length < 30;
      if (site === state.site) circles(pixels, isFew ? 14 : 5, PICKED, false);
      if (site.colour && part("trouble").checked) circles(pixels, isFew ? 6 : 2, site.colour, true);
    }
  }

  function drawScaleAndAxes({ across, down }) {
    const metres = roundStep(camera.pixel * Math.min(width / 3, 180));
    const end = 16 + metres / camera.pixel, level = height - 14, origin = [width - 56, height - 26];
    stroke([[16, level - 5], [16, level], [end, level], [end, level - 5]], INK, 1);
    label(`${+metres.toPrecision(1)} m`, [end + 8, level]);
    ["x", "y", "z"].forEach((name, axis) => {
      const along = scaled([across[axis], down[axis]], camera.pixel);
      if (Math.hypot(...along) < 0.2) return;
      stroke([origin, plus(origin, along, 24)], INK, 1.5);
      label(name, plus(plus(origin, [-3, 4]), along, 33));
    });
  }

  // Picking. A pick is a `point`, and for one on a path its `seconds`, `stamp` and `run`.

  function pathPick(at, view, reach = REACH / 2, avoided = new Set()) {
    let best = null, nearest = reach;
    for (const { rows, starts, runs } of paths) {
      let piece = 0;
      rows.forEach((row, index) => {
        piece += Number.isNaN(row[0]);
        const [x, y] = view.of(row), distance = Math.hypot(x - at[0], y - at[1]);
        if (!(distance <= nearest) || avoided.has(row)) return;
        const times = { seconds: row[3], stamp: starts[piece] + row[3], run: runs[piece] };
        [best, nearest] = [{ point: row.slice(0, 3), rows, index, ...times }, distance];
      });
    }
    return best;
  }

  // Two visits lie on top of each other, so the second time is never of the first one's visit.
  function timePick(at, view) {
    const avoided = new Set(), [first, second] = state.picks;
    for (const step of first && !second ? [-1, 1] : []) {
      const isNear = (row) => row && apart(view.of(row), view.of(first.point)) < 5 * REACH;
      for (let i = first.index; isNear(first.rows[i]); i += step) avoided.add(first.rows[i]);
    }
    const found = pathPick(at, view, 2 * REACH, avoided);
    return found?.run ? found : null;
  }

  function cloudPick(at, view) {
    const [a, b, c] = perUnit(view.across), [d, e, f] = perUnit(view.down), [low, high] = slice();
    const left = view.left - at[0], top = view.top - at[1], [g, h, k] = perUnit(UP);
    let best = -1, nearest = REACH ** 2;
    for (let i = 0; i < count; i++) {
      const x = cloud[i], y = cloud[count + i], z = cloud[2 * count + i];
      const dx = a * x + b * y + c * z + left, dy = d * x + e * y + f * z + top;
      if (dx * dx + dy * dy >= nearest) continue;
      const level = g * x + h * y + k * z;
      if (level >= low && level <= high) [best, nearest] = [i, dx * dx + dy * dy];
    }
    return best < 0 ? null : { point: cloudPoint(best) };
  }

  // Where there is no point: on the level of the path, unless that is seen edge on.
  function levelPick(at) {
    const point = under(at), { back } = basis(), steepness = dot(back, UP);
    if (steepness < 0.1) return null;
    return { point: plus(point, back, (scene.level - dot(point, UP)) / steepness), isLevel: true };
  }

  function pick(at) {
    const view = projection();
    if (tools[state.tool].pick) return tools[state.tool].pick(at, view);
    return (part("path").checked && pathPick(at, view))
      || (part("cloud").checked && cloudPick(at, view))
      || levelPick(at);
  }

  function described({ point, seconds, stamp, run, isLevel }) {
    const words = plus(point, scene.corner)
      .map((value, axis) => `${"xyz"[axis]} ${fixed(value, scene.digits)}`)
      .filter((_, axis) => !(UP[axis] && (isLevel || !scene.heights)));
    const ofRun = run && scene.edit?.runs > 1 ? ` of run ${run}` : "";
    const time = seconds >= 0 ? `, at ${fixed(seconds, 1)} s${ofRun} (stamp ${fixed(stamp, 2)})` : "";
    return `${words.join(", ")} m${time}`;
  }

  const planOf = ({ point }) => plus(point, scene.corner).slice(0, 2).map((v) => fixed(v, scene.digits));
  const timeOf = ({ seconds, run }) => fixed(seconds, 1) + (scene.edit.runs > 1 ? `@${run}` : "");

  const loopTool = (hint, text) => ({
    drag: pan,
    picks: 2,
    pick: timePick,
    hint,
    show(picks, view) {
      stroke(picks.map(({ point }) => view.of(point)), PICKED, 2);
      return text;
    },
    values: (picks) => picks.map(timeOf),
  });

  // A tool says what a drag does, and how many picks it takes. Given them, it draws itself and
  // returns the text to show. A button named `tool`, with its key as the value, selects it. One with
  // `values` stands for the option of `mbga edit` that has its name.
  const tools = {
    pan: { drag: pan, picks: 0, hint: "Drag to pan. Scroll or pinch to zoom." },
    orbit: { drag: orbit, picks: 0, hint: "Drag to orbit. Scroll or pinch to zoom." },
    ruler: {
      drag: pan,
      picks: 2,
      hint: "Click or tap two points to measure between them.",
      show([from, to], view) {
        const step = plus(to.point, from.point, -1), rise = dot(step, UP);
        const metres = (value) => `${fixed(value, scene.digits)} m`;
        const level = metres(Math.hypot(...plus(step, UP, -rise)));
        const ends = [view.of(from.point), view.of(to.point)];
        // From above, the two heights cannot be seen, so they must not change the length.
        const length = camera.tilt ? metres(Math.hypot(...step)) : level;
        stroke(ends, PICKED, 2);
        label(length, plus(scaled(plus(...ends), 0.5), [8, -8]), PICKED);
        if (!scene.heights || from.isLevel || to.isLevel) return `Ruler: ${length}`;
        const rest = `${metres(Math.abs(rise))} in height, ${metres(Math.hypot(...step))} in all`;
        return `Ruler: ${level} on the level, ${rest}`;
      },
    },
    origin: {
      drag: pan,
      picks: 2,
      hint: "Click or tap the new origin, and then a point that its x axis points to.",
      show([from, to], view) {
        const [x, y] = plus(to.point, from.point, -1), centre = view.of(from.point);
        const length = Math.hypot(x, y) || 1, left = 40 * camera.pixel / length;
        for (const [name, step] of [["x", [x, y, 0]], ["y", [-y * left, x * left, 0]]]) {
          const end = view.of(plus(from.point, step));
          stroke([centre, end], PICKED, 2);
          label(name, plus(end, [8, -8]), PICKED);
        }
        return "This command puts the origin there:";
      },
      values([from, to]) {
        const [x, y] = plus(to.point, from.point, -1);
        return [...planOf(from), fixed(Math.atan2(y, x), 4)];
      },
    },
    erase: {
      drag: pan,
      picks: 2,
      pick: levelPick, // a corner must not snap onto what it is to enclose
      hint: "From above, click or tap two opposite corners of the region.",
      show([{ point: [a, b, z] }, { point: [c, d] }], view) {
        stroke([[a, b], [c, b], [c, d], [a, d], [a, b]].map((xy) => view.of([...xy, z])), PICKED, 2);
        return "This command erases the region, at every height:";
      },
      values: (picks) => picks.flatMap(planOf),
    },
    join: loopTool(
      "Click or tap the path at two visits to one place.", "This command closes a loop there:"),
    unjoin: loopTool(
      "Click or tap the path at both ends of a wrong loop.", "This command removes that loop:"),
  };

  // A later save moves this page into run_001 or the like, together with its map.
  function commandFor(values) {
    const { map, output, name, runs } = scene.edit, [folder] = location.pathname.split("/").slice(-2);
    const kept = runs && /^run_\d+$/.test(folder) && folder !== name ? `/${folder}` : "";
    return `mbga edit ${map}${kept} -o ${output} --${state.tool} ${values.join(",")}`;
  }

  function showCommand() {
    const { values, picks } = tools[state.tool];
    const text = values && state.picks.length === picks ? commandFor(values(state.picks)) : "";
    if (command.textContent === text) return; // or the user's selection would be lost
    [command.textContent, part("copy").textContent] = [text, "Copy"];
    command.parentNode.hidden = !text;
    command.parentNode.scrollIntoView({ block: "nearest" });
  }

  async function copyCommand() {
    getSelection().selectAllChildren(command);
    const isCopied = await navigator.clipboard?.writeText(command.textContent).then(() => true, () => false);
    part("copy").textContent = isCopied ? "Copied" : "Press Ctrl+C";
  }

  function drawTool(view) {
    const tool = tools[state.tool];
    const picks = [...state.picks, ...(state.picks.length && state.hover ? [state.hover] : [])];
    circles(state.picks.map(({ point }) => view.of(point)), 4, PICKED, true);
    if (state.hover) circles([view.of(state.hover.point)], 5, PICKED, false);
    part("pointer").value = state.hover ? described(state.hover) : "Point or tap for coordinates.";
    const isWhole = tool.show && picks.length >= tool.picks;
    const text = isWhole && tool.show(picks.slice(0, tool.picks), view);
    showCommand();
    part("result").value = text && !(tool.values && !command.textContent) ? text : tool.hint;
  }

  // Frames are drawn only on demand, and the cloud only if its view has changed.

  let isDue = false, drawn = "", lastMove = 0, settling = 0, pointer = null;

  function redraw() {
    if (!isDue) requestAnimationFrame(frame);
    isDue = true;
    root.ariaBusy = "true";
  }

  // A frame follows each drawing of the cloud, so the time between the two is what that took.
  function adaptStride(took) {
    const change = took > SLOW_FRAME ? Math.max(took / SLOW_FRAME, 2) : took < SLOW_FRAME / 2 ? 0.8 : 1;
    state.stride = clamp(Math.floor(change * state.stride), 1, Math.ceil(count / FEWEST));
  }

  function frame(now) {
    isDue = false;
    if (state.flight) fly();
    const view = projection();
    const key = JSON.stringify([camera, slice(), width, height, part("cloud").checked]);
    if (lastMove) adaptStride(now - lastMove);
    lastMove = 0;
    if (key !== drawn) {
      drawCloud(view, settling ? state.stride : 1);
      const isWhole = !settling || state.stride === 1;
      [drawn, lastMove] = [key, now];
      clearTimeout(settling);
      settling = setTimeout(function settle() {
        // While a slow frame is still being drawn, the user may not have stopped.
        settling = isDue && lastMove ? setTimeout(settle, REST) : 0;
        if (!settling && !isWhole) drawCloud(projection(), 1);
        redraw();
      }, REST);
    }
    if (pointer) [state.hover, pointer] = [pick(pointer), null];
    pen.setTransform(canvas.width / width, 0, 0, canvas.height / height, 0, 0);
    pen.clearRect(0, 0, width, height);
    Object.assign(pen, { font: "13px system-ui, sans-serif", lineJoin: "round", lineCap: "round" });
    if (gridImage.naturalWidth && part("grid").checked) drawGrid(view);
    if (part("path").checked) drawLines(view);
    drawSites(view);
    drawTool(view);
    drawScaleAndAxes(view);
    if (state.flight || lastMove) redraw();
    root.ariaBusy = String(isDue || settling > 0);
  }

  function resize() {
    if (!canvas.clientWidth) return;
    [width, height] = [canvas.clientWidth, canvas.clientHeight];
    for (const each of [cloudCanvas, canvas]) {
      each.width = Math.round(width * devicePixelRatio);
      each.height = Math.round(height * devicePixelRatio);
    }
    drawn = "";
    redraw();
  }

  // Input.

  const fingers = new Map();
  let travel = 0;
  const pixelOf = (event) => [event.offsetX, event.offsetY];
  const apart = (a, b) => Math.hypot(...plus(a, b, -1));

  function on(target, name, action) {
    target.addEventListener(name, (event) => { action(event); redraw(); }, { passive: false });
  }

  on(canvas, "pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    travel = fingers.size ? Infinity : 0;
    fingers.set(event.pointerId, pixelOf(event));
    state.flight = null;
  });
  on(canvas, "pointermove", (event) => {
    const to = pixelOf(event), from = fingers.get(event.pointerId);
    if (!from) return void (pointer = to);
    const [, other] = [...fingers].find(([id]) => id !== event.pointerId) || [];
    if (other) {
      const middle = (end) => scaled(plus(end, other), 0.5);
      pan(middle(from), middle(to));
      zoom((apart(to, other) + 1) / (apart(from, other) + 1), middle(to));
    } else {
      const drag = tools[state.tool].drag, isOther = event.shiftKey || event.buttons > 1;
      (isOther ? (drag === pan ? orbit : pan) : drag)(from, to);
    }
    travel += apart(from, to);
    fingers.set(event.pointerId, to);
  });
  on(canvas, "pointerup", (event) => {
    if (!fingers.delete(event.pointerId) || travel > REACH / 2) return;
    const wanted = tools[state.tool].picks;
    state.hover = pick(pixelOf(event));
    if (!wanted || !state.hover) return;
    state.picks = [...(state.picks.length < wanted ? state.picks : []), state.hover];
  });
  on(canvas, "pointercancel", (event) => fingers.delete(event.pointerId));
  on(canvas, "contextmenu", (event) => event.preventDefault());
  on(canvas, "wheel", (event) => {
    event.preventDefault();
    state.flight = null;
    zoom(Math.exp(-event.deltaY / (event.deltaMode ? 15 : 400)), pixelOf(event));
  });
  on(canvas, "keydown", (event) => {
    const steps = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
    const step = steps[event.key], factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (event.key === "Escape") state.picks = [];
    if (event.ctrlKey || event.metaKey || event.altKey || !(step || factor)) return;
    event.preventDefault();
    if (step) (event.shiftKey ? orbit : tools[state.tool].drag)([0, 0], scaled(step, 40));
    else zoom(factor);
  });

  const views = {
    above: { yaw: 0, tilt: 0 },
    side: { yaw: 0, tilt: Math.PI / 2 },
    slanted: { yaw: -0.5, tilt: 1 },
  };
  on(root, "click", ({ target: { name, value } }) => {
    if (name === "view") flyTo(overview(views[value]));
    if (name === "zoom") zoom(+value);
    if (name === "copy") copyCommand();
  });
  on(root, "input", ({ target: { name, value } }) => {
    if (name === "tool") Object.assign(state, { tool: value, picks: [] });
    if (name !== "low" && name !== "high") return;
    const [low, high] = slice().map((at) => clamp(at, ...scene.heights) + dot(scene.corner, UP));
    part("slice").value = `${fixed(low, scene.digits)} to ${fixed(high, scene.digits)} m`;
  });

  for (const finding of document.querySelectorAll("[data-site]")) {
    on(finding, "click", () => {
      state.site = sites[finding.dataset.site];
      root.scrollIntoView({ block: "nearest" });
      flyTo(framing(state.site.rows, views.above, 80 * scene.voxel));
    });
  }

  const show = (isShown) => document.body.classList.toggle("viewing", isShown);
  cloudCanvas.addEventListener("webglcontextlost", () => show(false));
  show(true);
  resize();
  Object.assign(camera, overview(views.above));
  new ResizeObserver(resize).observe(canvas);
  gridImage.onload = redraw;
  if (scene.grid) gridImage.src = scene.grid.source;
})();
