"""Whisper base as a judge. It needs `pip install transformers jiwer`, and fetches the model."""

import re
from functools import cache

import numpy as np

RATE, MODEL = 16000, "openai/whisper-base"
SHIFTS = (0.01, 0.025, 0.07)  # Seconds.
# Whisper's own rule: a transcript that loops or is unlikely is drawn again, at rising heat.
DECODING = {
    "task": "transcribe",
    "language": "en",
    "max_new_tokens": 170,
    "temperature": (0.0, 0.2, 0.4, 0.6, 0.8, 1.0),
    "compression_ratio_threshold": 1.35,
    "logprob_threshold": -1.0,
}


@cache
def _whisper():
    import torch
    from transformers import WhisperForConditionalGeneration, WhisperProcessor

    precision = torch.bfloat16 if torch.cpu.get_capabilities().get("avx512_bf16") else torch.float32
    model = WhisperForConditionalGeneration.from_pretrained(MODEL).to(precision)
    return WhisperProcessor.from_pretrained(MODEL), model


def transcribe(clips):
    """Each has at most 30 s."""
    import torch

    (processor, model), texts = _whisper(), []
    torch.manual_seed(0)
    for at in range(0, len(clips), 6):
        batch = processor(clips[at : at + 6], sampling_rate=RATE, return_tensors="pt")
        tokens = model.generate(batch.input_features.to(model.dtype), **DECODING)
        texts += processor.batch_decode(tokens, skip_special_tokens=True)
    return [re.sub(r"[^\w ]", "", text.lower()) for text in texts]


def missing_words(truth, clips):
    """In percent. On poor speech a shift of 10 ms can halve a transcript, so each clip counts with
    the median of three shifts.
    """
    import jiwer

    missing = []
    for shift in SHIFTS:
        heard = transcribe([np.roll(clip, round(shift * RATE)) for clip in clips])
        missing.append(
            [jiwer.process_words(*pair).deletions for pair in zip(truth, heard, strict=True)]
        )
    return 100 * float(np.median(missing, 0).sum()) / sum(len(text.split()) for text in truth)


def word_errors(truth, heard):
    """In percent of the words in `truth`."""
    import jiwer

    return 100 * jiwer.wer(truth, heard)
