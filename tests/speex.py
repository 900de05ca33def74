"""SpeexDSP's echo canceller through ctypes (Debian: libspeexdsp1)."""

import ctypes
import ctypes.util

import numpy as np

_SET_SAMPLING_RATE = 24
LIBRARY = ctypes.util.find_library("speexdsp")


def cancel_echo(microphone, loudspeaker, rate, taps):
    speex, frame = ctypes.CDLL(LIBRARY), rate * 16 // 1000
    speex.speex_echo_state_init.restype = ctypes.c_void_p
    state = ctypes.c_void_p(speex.speex_echo_state_init(frame, taps))
    speex.speex_echo_ctl(state, _SET_SAMPLING_RATE, ctypes.byref(ctypes.c_int(rate)))
    size = -(-len(microphone) // frame) * frame
    near, far = (
        np.pad(np.round(x[:size] * 32767), (0, max(0, size - len(x)))).astype(np.int16)
        for x in (microphone, loudspeaker)
    )
    out = np.zeros(size, np.int16)
    for at in range(0, size, frame):
        pointers = (x[at:].ctypes.data_as(ctypes.c_void_p) for x in (near, far, out))
        speex.speex_echo_cancellation(state, *pointers)
    speex.speex_echo_state_destroy(state)
    return out[: len(microphone)] / 32767
