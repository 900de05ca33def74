"""SpeexDSP's echo canceller through ctypes (Debian: libspeexdsp1)."""

import ctypes
import ctypes.util

import numpy as np

_SET_SAMPLING_RATE, _SET_ECHO_STATE = 24, 24  # Of the canceller, and of the preprocessor.
LIBRARY = ctypes.util.find_library("speexdsp")


def cancel_echo(microphone, loudspeaker, rate, taps, suppress=False):
    """With `suppress`, its preprocessor takes out the noise and what is left of the echo."""
    speex, frame = ctypes.CDLL(LIBRARY), rate * 16 // 1000
    speex.speex_echo_state_init.restype = ctypes.c_void_p
    state = ctypes.c_void_p(speex.speex_echo_state_init(frame, taps))
    speex.speex_echo_ctl(state, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
    speex.speex_preprocess_state_init.restype = ctypes.c_void_p
    suppressor = ctypes.c_void_p(speex.speex_preprocess_state_init(frame, rate))
    speex.speex_preprocess_ctl(suppressor, _SET_ECHO_STATE, state)
    size = -(-len(microphone) // frame) * frame
    near, far = (
        np.pad(np.round(x[:size] * 32767), (0, max(0, size - len(x)))).astype(np.int16)
        for x in (microphone, loudspeaker)
    )
    out = np.zeros(size, np.int16)
    for at in range(0, size, frame):
        pointers = [x[at:].ctypes.data_as(ctypes.c_void_p) for x in (near, far, out)]
        speex.speex_echo_cancellation(state, *pointers)
        if suppress:
            speex.speex_preprocess_run(suppressor, pointers[-1])
    speex.speex_preprocess_state_destroy(suppressor)
    speex.speex_echo_state_destroy(state)
    late = frame if suppress else 0
    return np.pad(out[late:], (0, late))[: len(microphone)] / 32767
