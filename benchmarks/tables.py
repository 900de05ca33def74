"""The denoisers' figures as the tables of the README and the benchmark page."""

import re

COST, WORST = "cost", "worst cases"
LABELS = {
    "noisy": "Noisy input",
    "default": "**neuroekf**",
    "inf": "… `--max-reduction inf`",
    "isolate": "… `--isolate`",
    "live-ekf": "… `--method live-ekf`",
    "lsa": "… `--method lsa`",
    "deepfilternet3": "DeepFilterNet3",
    "rnnoise": "RNNoise",
    "gtcrn": "GTCRN",
    "afftdn": "ffmpeg `afftdn`",
    "noisereduce": "noisereduce",
}
SETS = {
    "vbdemand48": "VoiceBank",
    "real48": "Real",
    "vbdemand": "VoiceBank",
    "dns2020": "DNS",
    "real": "Real",
    "scenes": "Scenes",
}
SCORES = {  # The heading, and the digits.
    "distill": ("Distill-MOS", 2),
    "dnsmos": ("DNSMOS", 2),
    "pesq": ("PESQ", 2),
    "stoi": ("STOI", 3),
    "si_sdr": ("SI-SDR", 1),
    "treble": ("treble SNR", 1),
}
COSTS = {
    "cpu": ("CPU s for a minute", 2),
    "episode": ("CPU s for an hour's episode", 0),
    "growth": ("Growth", 1),
    "cold": ("CPU s for a 10 s file", 1),
    "memory": ("Memory, MB", 0),
}
WORST_CASES = {
    "staying": ("Backgrounds that stay, of 44", 0),
    "going": ("Human sounds that go, of 25", 0),
    "words": ("Words that go, %", 1),
    "snr": ("SNR under the backgrounds", 1),
}
HEADLINE = {
    (WORST, "staying"): WORST_CASES["staying"][0],
    (WORST, "going"): WORST_CASES["going"][0],
    (WORST, "words"): WORST_CASES["words"][0],
    ("real48", "distill"): "Distill-MOS: real recordings",
    ("vbdemand48", "distill"): "Distill-MOS: studio voices",
    (COST, "episode"): COSTS["episode"][0],
}


def _table(corner, rows, columns):
    """`columns` gives the heading for each (set, key). The best score in each is bold."""
    cells = {name: [LABELS[name]] for name in rows}
    for group, key in columns:
        digits = (SCORES | COSTS | WORST_CASES)[key][1]
        values = {n: round(r[group][key], digits) for n, r in rows.items() if key in r[group]}
        for name, row in cells.items():
            text = f"{values[name]:.{digits}f}" if name in values else ""
            row.append(
                f"**{text}**"
                if key in SCORES and values.get(name) == max(values.values())
                else text
            )
    lines = [[corner, *columns.values()], ["---"] * (1 + len(columns))]
    lines += [row for row in cells.values() if any(row[1:])]
    return "\n".join(f"| {' | '.join(line)} |".replace("  ", " ") for line in lines)


def _columns(rows, names):
    return {
        (name, key): f"{SETS.get(name, name)}: {heading}"
        for name in names
        for key, (heading, _) in SCORES.items()
        if any(key in row[name] for row in rows.values())
    }


def make(rows, rates):
    made = []
    if all(group in (COST, WORST, *rates) for group, _ in HEADLINE):
        leading = {name: row for name, row in rows.items() if name not in ("lsa", "inf")}
        made.append(_table("Denoiser", leading, HEADLINE))
    if any(row[WORST] for row in rows.values()):
        columns = {(WORST, key): heading for key, (heading, _) in WORST_CASES.items()}
        made.append(_table("Worst cases", rows, columns))
    for rate in sorted(set(rates.values()), reverse=True):
        columns = _columns(rows, [name for name in rates if rates[name] == rate])
        made.append(_table(f"At {rate / 1000:g} kHz", rows, columns))
    costs = {(COST, key): heading for key, (heading, _) in COSTS.items()}
    return [*made, _table("Cost at 48 kHz", rows, costs)]


def defeats(rows, rates, peers):
    """Each score in which a peer beats the default, and each time that outgrows the length."""
    lines = []
    for group, key in _columns(rows, rates) if "default" in rows else ():
        ours = rows["default"][group][key]
        for name in (name for name in peers if name in rows and rows[name][group][key] > ours):
            lead = rows[name][group][key] - ours
            lines.append(f"{LABELS[name]} leads the default by {lead:.3f} in {key} on {group}.")
    for name in (name for name, row in rows.items() if row[COST].get("growth", 1) > 1.3):
        lines.append(f"{LABELS[name]}: its time grew faster than the length. Check how it is fed.")
    return "\n".join(lines)


def write_into(pages, made):
    """A table replaces the one that has the same first heading."""
    for page in pages:
        text = page.read_text("utf-8")
        for table in made:
            corner = re.escape(table[: table.index("|", 1) + 1])
            text = re.sub(rf"^{corner}.*(\n\|.*)*", lambda _, new=table: new, text, flags=re.M)
        page.write_text(text, "utf-8")
