"""`Stream.speech_probability` beside Silero VAD: python -m benchmarks.words

It needs `pip install --no-deps silero-vad`. Both hear the talk of the worst cases under their
backgrounds, 32 ms at a time, and say yes above 0.5.
"""

import importlib.util
from pathlib import Path

import numpy as np
import onnxruntime

from neuroekf_cli.dsp.runs import closed, widened
from neuroekf_cli.scene.live import WordsMeter
from tests.quality.worst_cases import RATE, backgrounds

FRAME, CONTEXT = 512, 64


def ours(frames):
    meter, chances = WordsMeter(RATE, 1), []
    for frame in frames:
        meter.add(frame[:, None])
        chances.append(meter.chance())
    return np.array(chances)


def silero(frames):
    folder = importlib.util.find_spec("silero_vad").submodule_search_locations[0]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(Path(folder, "data", "silero_vad.onnx"), options)
    state, heard, chances = np.zeros((2, 1, 128), "f"), np.zeros(CONTEXT, "f"), []
    for frame in frames:
        heard = np.r_[heard[-CONTEXT:], frame].astype("f")
        chance, state = session.run(
            None, {"input": heard[None], "state": state, "sr": np.array(RATE)}
        )
        chances.append(chance.item())
    return np.array(chances)


def errors(judge, cases):
    """In percent: of the frames with words, and of those at least 0.25 s from any."""
    missed, invented = [], []
    for case in cases:
        frames, talk = (x[: len(x) // FRAME * FRAME].reshape(-1, FRAME) for x in case[1:])
        power = np.mean(talk**2, 1)
        words, said = closed(power > power.max() / 300, 6), judge(frames) > 0.5
        missed += list(~said[words])
        invented += list(said[~widened(words, 8)])
    return 100 * np.mean(missed), 100 * np.mean(invented)


if __name__ == "__main__":
    for judge in (ours, silero):
        print(
            "{}: {:.1f}% missed, {:.1f}% false alarms".format(
                judge.__name__, *errors(judge, backgrounds())
            )
        )
