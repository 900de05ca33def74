const RUN_UP = 0.5;  // Seconds played before a moment.

function clock(seconds) {
  const whole = Math.floor(seconds), two = number => String(number).padStart(2, "0");
  const [h, m, s] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  return h ? `${h}:${two(m)}:${two(s)}` : `${m}:${two(s)}`;
}

function setUpPlayer(section) {
  const one = selector => section.querySelector(selector);
  const all = selector => [...section.querySelectorAll(selector)];
  const timeline = one(".timeline"), buttons = all("button[data-version]"), links = all(".moments a");
  const length = Number(timeline.getAttribute("aria-valuemax"));
  let audio = one("audio:not([hidden])"), moment = -1, frame = 0;

  // Times are the enhanced version's. Another version may lead or lag it.
  const now = () => Math.min(length, Math.max(0, audio.currentTime - audio.dataset.lead));

  function draw() {
    one(".playhead").style.left = `${100 * now() / length}%`;
    one("time").textContent = clock(now());
    one(".play").textContent = audio.paused ? "Play" : "Pause";
    timeline.setAttribute("aria-valuenow", now().toFixed(1));
    timeline.setAttribute("aria-valuetext", clock(now()));
    cancelAnimationFrame(frame);
    if (!audio.paused) frame = requestAnimationFrame(draw);
  }

  function seek(time) {
    audio.currentTime = Math.max(0, Math.min(length, Math.max(0, time)) + Number(audio.dataset.lead));
    draw();
  }

  function play() {
    // A failed load reports itself as an error event, and an interrupted start is no fault.
    audio.play().catch(() => audio.pause());
  }

  const toggle = () => audio.paused ? play() : audio.pause();

  function choose(version) {
    const from = audio, time = now();
    audio = one(`audio[data-version=${version}]`);
    for (const button of buttons) button.setAttribute("aria-pressed", button.dataset.version === version);
    for (const strip of all(".strip")) strip.classList.toggle("heard", strip.dataset.version === version);
    if (from === audio) return;
    [from.hidden, audio.hidden] = [true, false];
    seek(time);
    if (!from.paused) play();
    from.pause();
  }

  function visit(index) {
    if (!links[index]) return;
    links[moment]?.removeAttribute("aria-current");
    links[moment = index].setAttribute("aria-current", "true");
    seek(links[index].dataset.time - RUN_UP);
    play();
  }

  for (const each of all("audio")) {
    for (const event of ["play", "pause", "seeked", "timeupdate"]) each.addEventListener(event, draw);
    each.addEventListener("error", () => {
      const source = each.getAttribute("src"), alert = one(".alert");
      const name = source.startsWith("data:") ? "this audio" : source;
      alert.textContent = `The browser cannot play ${name}. If it was moved, put it back or write the report again.`;
      alert.hidden = false;
    });
  }
  one(".play").onclick = toggle;
  for (const button of buttons) button.onclick = () => choose(button.dataset.version);
  links.forEach((link, index) => link.onclick = event => {
    event.preventDefault();
    history.replaceState(null, "", link.hash);
    visit(index);
  });
  timeline.onclick = event => {
    const box = timeline.getBoundingClientRect();
    seek(length * (event.clientX - box.left) / box.width);
  };
  section.onkeydown = event => {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const step = length < 60 ? 1 : 5, jump = by => () => seek(now() + by);
    const action = {
      ArrowLeft: jump(-step), ArrowRight: jump(step),
      ...(event.target === timeline && {
        PageDown: jump(-60), PageUp: jump(60), Home: jump(-length), End: jump(length),
      }),
      ...(event.target.tagName !== "BUTTON" && {" ": toggle}),
      ...Object.fromEntries(buttons.map((button, index) => [index + 1, button.onclick])),
      n: () => visit(moment + 1), p: () => visit(moment - 1),
    }[event.key.length === 1 ? event.key.toLowerCase() : event.key];
    if (!action) return;
    event.preventDefault();
    action();
  };
  choose("enhanced");

  function followLink() {  // #file-0@12.5
    const [id, time] = location.hash.slice(1).split("@");
    if (id !== section.id || !Number.isFinite(Number(time))) return;
    section.focus();
    seek(time - RUN_UP);
  }
  addEventListener("hashchange", followLink);
  followLink();
}

function setUpSorting() {
  const headings = document.querySelectorAll("thead th"), body = document.querySelector("tbody");
  const byGain = document.querySelector("#by-gain");
  let sorted = null;

  function sort(column, sign) {
    sorted = [column, sign];
    for (const other of headings) other.removeAttribute("aria-sort");
    headings[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const field = byGain?.checked && headings[column].dataset.key ? "gain" : "value";
    const names = new Intl.Collator(undefined, {numeric: true});
    body.append(...[...body.rows].sort((one, two) => {
      const [a, b] = [one.cells[column], two.cells[column]];
      if (column === 0) return sign * names.compare(a.textContent, b.textContent);
      const [x, y] = [a.dataset[field], b.dataset[field]];  // Unscored files go last either way.
      return x === undefined || y === undefined ? (x === undefined) - (y === undefined) : sign * (x - y);
    }));
  }

  headings.forEach((heading, column) => heading.onclick = () =>
    sort(column, heading.getAttribute("aria-sort") === "ascending" ? -1 : 1));
  if (byGain) byGain.onchange = () => sorted && sort(...sorted);
}

setUpSorting();
document.querySelectorAll("section").forEach(setUpPlayer);
document.addEventListener("play", ({target}) => {
  for (const audio of document.querySelectorAll("audio")) if (audio !== target) audio.pause();
}, true);
