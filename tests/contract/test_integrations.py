"""The adapters, with frames pushed through the frameworks' own classes. `make test-integrations`"""

import asyncio

import numpy as np
import pytest

from neuroekf_cli import Stream
from tests.support import decibels, needs, sample, snr_gain

RATE = 16000
NOISY = np.rint(32768 * sample("noisy")[:48000]).astype("<i2")


@needs("pipecat")
def test_a_pipecat_transport_filters_its_input_until_it_is_told_not_to():
    from pipecat.frames.frames import FilterEnableFrame, InputAudioRawFrame
    from pipecat.tests.utils import SleepFrame, run_test
    from pipecat.transports.base_input import BaseInputTransport
    from pipecat.transports.base_transport import TransportParams

    from neuroekf_cli.integrations.pipecat import NeuroEKFFilter

    class Transport(BaseInputTransport):
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)

        async def process_frame(self, frame, direction):
            if isinstance(frame, InputAudioRawFrame):
                await self.push_audio_frame(frame)
            else:
                await super().process_frame(frame, direction)

    def audio(samples):
        return [InputAudioRawFrame(part.tobytes(), RATE, 1) for part in samples.reshape(-1, 320)]

    denoiser = NeuroEKFFilter()
    transport = Transport(
        TransportParams(audio_in_enabled=True, audio_in_sample_rate=RATE, audio_in_filter=denoiser)
    )
    frames = [*audio(NOISY), SleepFrame(5), FilterEnableFrame(False), SleepFrame(1)]
    frames += [*audio(NOISY[:640]), SleepFrame(1)]
    twin = Stream(RATE, method="live-ekf")
    received = asyncio.run(run_test(transport, frames_to_send=frames))[0]
    heard = b"".join(frame.audio for frame in received if isinstance(frame, InputAudioRawFrame))
    denoised = b"".join(twin.delayed(part.tobytes()) for part in NOISY.reshape(-1, 320))
    assert heard == denoised + NOISY[:640].tobytes() and denoiser.stream is None


@needs("livekit")
def test_a_livekit_stream_is_denoised():
    from livekit import rtc

    from neuroekf_cli.integrations.livekit import NeuroEKFProcessor

    async def through_a_track(processor):
        source = rtc.AudioSource(RATE, 1, queue_size_ms=0)
        track = rtc.LocalAudioTrack.create_audio_track("microphone", source)
        stream = rtc.AudioStream(track, sample_rate=RATE, noise_cancellation=processor)
        parts = []
        for part in NOISY.reshape(-1, 160):
            await source.capture_frame(rtc.AudioFrame(part.tobytes(), RATE, 1, len(part)))
            parts.append((await asyncio.wait_for(anext(stream), 60)).frame.data)
        await stream.aclose()
        await source.aclose()
        return np.concatenate(parts) / 32768

    processor = NeuroEKFProcessor()
    heard = asyncio.run(through_a_track(processor))[processor.stream.latency :]
    assert snr_gain(sample("clean")[: len(heard)], NOISY[: len(heard)] / 32768, heard) > 5
    processor.enabled = False
    assert decibels(NOISY / 32768, asyncio.run(through_a_track(processor))) == pytest.approx(
        0, abs=0.01
    )

    processor.enabled = True
    stereo = rtc.AudioFrame(NOISY[:1920].tobytes(), 48000, 2, 960, userdata={"mine": 1})
    result = processor._process(stereo)
    assert (result.num_channels, result.samples_per_channel, result.userdata) == (
        2,
        960,
        {"mine": 1},
    )
