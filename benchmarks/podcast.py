"""The figures of the podcast preset, and the README's picture."""

import argparse
import tempfile
from contextlib import chdir
from pathlib import Path

import soundfile as sf

from neuroekf_cli import enhance_file
from tests.quality.conversations import CASTS, RATE, conversation, spread
from tests.quality.damage import add_clicks
from tests.support import ROOT, ebur128, white


def evenness(folder):
    raw, done = folder / "raw.wav", folder / "done.wav"
    print("Host, guest, turn in s: host over guest before and after, LUFS, true peak")
    for number, (host, guest, _, turn) in enumerate(CASTS):
        talk = conversation(number)
        sf.write(raw, talk.samples, RATE)
        enhance_file(raw, done, preset="podcast", overwrite=True)
        figures = [spread(raw, talk.talker), spread(done, talk.talker), *ebur128(done)]
        print(f"{host}, {guest}, {turn}:", *(f"{figure:.1f}" for figure in figures), flush=True)


def picture(folder):
    talk = conversation(0, 15).samples
    clicked = talk + 0.3 * (add_clicks(talk, RATE, ["burst"]) - talk)
    sf.write(folder / "interview.wav", clicked + white(talk, 1e-3), RATE)
    plot = ROOT / "docs" / "podcast.png"
    with chdir(folder):  # The picture shows the input's name.
        print(enhance_file("interview.wav", preset="podcast", plot=plot, overwrite=True)["stages"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["evenness", "picture"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if "evenness" in given.parts:
            evenness(Path(name))
        if "picture" in given.parts:
            picture(Path(name))
