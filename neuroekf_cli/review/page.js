const RUN_UP = 0.5;  // Seconds played before a moment.
const players = [];
let active = null;  // The player that was last used.

function clock(seconds) {
  const whole = Math.floor(seconds), two = number => String(number).padStart(2, "0");
  const [h, m, s] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60, whole % 60];
  return h ? `${h}:${two(m)}:${two(s)}` : `${m}:${two(s)}`;
}

function flip(button) {
  button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
}

// One version of a recording. Its `time` is the original's, whatever was cut out of it.
class Version {
  constructor(audio) {
    this.audio = audio;
    this.cuts = JSON.parse(audio.dataset.cuts);
    this.source = audio.dataset.source;
    this.loading = null;
  }

  get name() {
    if (this.source.startsWith("data:")) return "this audio";
    try { return decodeURIComponent(this.source); } catch { return this.source; }
  }

  originalTime(own) {
    let time = own;
    for (const [start, end] of this.cuts) if (time >= start) time += end - start;
    return time;
  }

  ownTime(time) {
    const cut = ([start, end]) => Math.max(0, Math.min(time, end) - start);
    return time - this.cuts.reduce((sum, each) => sum + cut(each), 0);
  }

  get time() {
    return this.originalTime(this.audio.currentTime);
  }

  set time(time) {
    this.audio.currentTime = this.ownTime(time);
  }

  // A browser cannot seek in what a server sends without ranges, so that is fetched whole.
  async address(onWait) {
    if (this.source.startsWith("data:") || !location.protocol.startsWith("http")) return this.source;
    const response = await fetch(this.source, {headers: {Range: "bytes=0-0"}, cache: "no-store"});
    if (!response.ok) throw new Error(response.statusText);
    if (response.status === 206) return this.source;
    onWait();
    return URL.createObjectURL(await response.blob());
  }

  // After a failure it tries again, since the file may be back.
  load(onWait) {
    if (this.audio.error) this.loading = null;
    return this.loading ??= this.address(onWait).then(address => new Promise((resolve, reject) => {
      this.audio.onloadedmetadata = resolve;
      this.audio.addEventListener("error", reject, {once: true});
      this.audio.preload = "auto";
      this.audio.src = address;
    })).catch(error => {
      this.loading = null;
      throw error;
    });
  }
}

function setUpPlayer(section) {
  const one = selector => section.querySelector(selector);
  const all = selector => [...section.querySelectorAll(selector)];
  const timeline = one(".timeline"), buttons = all("button[data-version]"), links = all(".moments a");
  const length = Number(timeline.getAttribute("aria-valuemax")), offset = Number(section.dataset.offset);
  const versions = Object.fromEntries(all("audio").map(audio => [audio.dataset.version, new Version(audio)]));
  const match = one(".match"), message = one("[role=alert]");
  // What the listener asked for. The audio follows, and is `settled` once it has.
  let version = versions.enhanced, position = 0, playing = false;
  let settled = false, turn = 0, moment = -1, frame = 0;

  const now = () => settled ? Math.min(length, version.time) : position;

  function say(text) {
    message.textContent = text;
    message.hidden = !text;
  }

  function draw() {
    one(".playhead").style.left = `${100 * now() / length}%`;
    one("time").textContent = clock(offset + now());
    one(".play").textContent = playing ? "Pause" : "Play";
    timeline.setAttribute("aria-valuenow", now().toFixed(2));
    timeline.setAttribute("aria-valuetext", clock(offset + now()));
    cancelAnimationFrame(frame);
    if (playing) frame = requestAnimationFrame(draw);
  }

  function fail() {
    stop();
    say(`The browser cannot play ${version.name}. If it was moved, put it back and press Play.`);
  }

  function setVolume() {
    const {audio} = version;
    const volume = match?.getAttribute("aria-pressed") === "false" ? 1 : Number(audio.dataset.volume);
    audio.volume = volume;
    if (Math.abs(audio.volume - volume) > 0.01) say("This browser cannot match the versions' loudness.");
  }

  // Every change goes through here: halt, change what is asked for, and make the audio follow.
  async function change(alter) {
    version.audio.pause();
    position = now();
    settled = false;
    alter();
    const mine = ++turn;
    draw();
    if (!playing) return;
    try {
      await version.load(() => say(`Loading all of ${version.name}, since this server cannot send parts of it.`));
      if (mine !== turn) return;
      say("");
      setVolume();
      version.time = position;
      // Playing from the end would start a shorter version again.
      if (version.audio.currentTime >= version.audio.duration - 0.01) return finish();
      settled = true;
      await version.audio.play();
    } catch (error) {
      if (mine === turn) ["AbortError", "NotAllowedError"].includes(error.name) ? stop() : fail();
    }
  }

  const stop = () => change(() => playing = false);
  const finish = () => change(() => [playing, position] = [false, length]);
  const within = time => Math.min(length, Math.max(0, time));
  const seek = time => change(() => position = within(time));

  function play(time) {
    for (const other of players) if (other !== player && other.isPlaying()) other.stop();
    change(() => [playing, position] = [true, within(time ?? (position < length - 0.05 ? position : 0))]);
  }

  function choose(role) {
    for (const button of buttons) button.setAttribute("aria-pressed", button.dataset.version === role);
    for (const strip of all(".strip")) strip.classList.toggle("heard", strip.dataset.version === role);
    for (const audio of all("audio")) audio.hidden = audio.dataset.version !== role;
    change(() => version = versions[role]);
  }

  function visit(index) {
    if (!links[index]) return;
    links[moment]?.removeAttribute("aria-current");
    links[moment = index].setAttribute("aria-current", "true");
    play(links[index].dataset.time - offset - RUN_UP);
  }

  const toggle = () => playing ? stop() : play();

  // A version that plays moves by its own time. Else a step back into a cut would return to its end.
  const jump = by => () => seek(playing ? version.originalTime(version.ownTime(now()) + by) : now() + by);

  function actionFor({key, target}) {
    const step = length < 60 ? 1 : 5;
    return {
      " ": toggle, ArrowLeft: jump(-step), ArrowRight: jump(step),
      ...(target === timeline && {
        PageDown: jump(-60), PageUp: jump(60), Home: jump(-length), End: jump(length),
      }),
      ...Object.fromEntries(buttons.map((button, index) => [index + 1, button.onclick])),
      n: () => visit(moment + 1), p: () => visit(moment - 1),
    }[key.length === 1 ? key.toLowerCase() : key];
  }

  const player = {section, stop, actionFor, isPlaying: () => playing};
  for (const each of Object.values(versions)) {
    const whenHeard = action => () => each === version && settled && action();
    each.audio.onended = whenHeard(() => each.audio.ended && finish());
    each.audio.onerror = whenHeard(fail);
    // A headset's button pauses and plays the audio itself.
    each.audio.onpause = whenHeard(() => each.audio.paused && !each.audio.ended && stop());
    each.audio.onplay = () => !playing && !each.audio.paused && (each.audio.pause(), play());
  }
  for (const event of ["pointerdown", "focusin"]) section.addEventListener(event, () => active = player);
  one(".play").onclick = toggle;
  if (match) match.onclick = () => {
    flip(match);
    setVolume();
  };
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
  choose("enhanced");

  function followLink() {  // #file-0@12.5
    const [id, time] = location.hash.slice(1).split("@");
    if (id !== section.id) return;
    section.focus();
    active = player;
    if (Number.isFinite(Number(time))) seek(time - offset - RUN_UP);
  }
  addEventListener("hashchange", followLink);
  followLink();
  players.push(player);
}

// The one that plays, else the last used if it is in view, else the one most in view.
function addressed() {
  function inView({section}) {
    const {top, bottom} = section.getBoundingClientRect();
    return Math.min(bottom, innerHeight) - Math.max(top, 0);
  }
  return players.find(player => player.isPlaying())
    ?? (active && inView(active) > 0 ? active : players.reduce((a, b) => inView(b) > inView(a) ? b : a));
}

function setUpKeys() {
  document.onkeydown = event => {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const action = addressed().actionFor(event);
    if (!action) return;
    event.preventDefault();
    if (!(event.repeat && event.key === " ")) action();
  };
  // Else some browsers also press the button that has the focus.
  document.onkeyup = event => { if (event.key === " ") event.preventDefault(); };
}

function setUpSorting() {
  const headings = document.querySelectorAll("thead th"), body = document.querySelector("tbody");
  const byGain = document.querySelector("#by-gain");
  let sorted = null;

  function sort(column, sign) {
    sorted = [column, sign];
    for (const other of headings) other.removeAttribute("aria-sort");
    headings[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const field = byGain?.getAttribute("aria-pressed") === "true" && headings[column].dataset.key ? "gain" : "value";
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
  if (byGain) byGain.onclick = () => {
    flip(byGain);
    if (sorted) sort(...sorted);
  };
}

setUpSorting();
document.querySelectorAll("section").forEach(setUpPlayer);
if (players.length) setUpKeys();
