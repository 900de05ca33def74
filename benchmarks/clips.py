"""Where `--split` cuts, beside Silero VAD's segments: python -m benchmarks.clips

It needs `pip install transformers` and `pip install --no-deps silero-vad`. The words of dev/wild
are model-labelled: they are where wav2vec 2.0 hears letters.
"""

import sys
import types
import warnings

import numpy as np
import torch

from benchmarks.extension import RATE, mono
from neuroekf_cli import split
from tests.support import DEV

STEP, WINDOW, CONTEXT = 320, 900, 50  # Samples in one of wav2vec's steps, and then steps.
SPACE, LONGEST_GAP = 4, 25  # The token between words. Those under it are no letters.


def word_spans(model, samples):
    """(words, 2), in seconds."""
    tokens = []
    for at in range(0, len(samples) - 3 * STEP, WINDOW * STEP):
        first = max(0, at - CONTEXT * STEP)
        part = samples[first : at + (WINDOW + CONTEXT) * STEP]
        with torch.no_grad(), torch.autocast("cpu"):
            logits = model(torch.tensor((part - part.mean()) / part.std()).float()[None]).logits
        tokens += logits[0].argmax(-1).tolist()[(at - first) // STEP :][:WINDOW]
    (letters,) = np.nonzero(np.array(tokens) > SPACE)
    spaces = np.cumsum(np.array(tokens) == SPACE)[letters]
    ends = np.flatnonzero((np.diff(spaces) > 0) | (np.diff(letters) > LONGEST_GAP))
    return np.c_[letters[np.r_[0, ends + 1]], letters[np.r_[ends, -1]] + 1] * STEP / RATE


def ours(samples, seconds):
    return np.array([clip[1:] for clip in split(samples, RATE, seconds, preset="dataset")])


def silero(samples, seconds):
    sys.modules.setdefault("torchaudio", types.ModuleType("torchaudio"))  # It only reads files.
    from silero_vad import get_speech_timestamps, load_silero_vad

    found = get_speech_timestamps(
        torch.tensor(samples).float(), load_silero_vad(onnx=True), max_speech_duration_s=seconds
    )
    return np.array([[clip["start"], clip["end"]] for clip in found]) / RATE


def within(times, spans):
    return int(((spans[:, :1] < times) & (times < spans[:, 1:])).any(0).sum())


if __name__ == "__main__":
    from transformers import Wav2Vec2ForCTC

    warnings.simplefilter("ignore")
    network = Wav2Vec2ForCTC.from_pretrained("facebook/wav2vec2-base-960h").eval()
    paths = [path for path in sorted((DEV / "wild").iterdir()) if path.suffix != ".tsv"]
    recordings = [(x, word_spans(network, x)) for x in map(mono, paths)]
    for longest in (15, 5):
        for splitter in (ours, silero):
            counts = np.zeros(4, int)
            for x, words in recordings:
                clips = splitter(x, longest)
                counts += (
                    within(clips.ravel(), words),
                    clips.size,
                    within(words.mean(1), clips),
                    len(words),
                )
            said = "{} of {} edges lie in a word, and {} of {} words in a clip".format(*counts)
            print(f"{splitter.__name__}, {longest} s: {said}", flush=True)
