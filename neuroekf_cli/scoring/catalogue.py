"""Every score's key, and how it is shown to people."""

from __future__ import annotations

from typing import NamedTuple

# For each key its value, or in words why it has none.
Outcome = dict[str, float | str]
SILENT = "it is digital silence"


class Score(NamedTuple):
    heading: str
    unit: str
    digits: int
    meaning: str
    scale: float = 1  # From the JSON's unit to `unit`.

    @property
    def title(self) -> str:
        return f"{self.heading} ({self.unit})" if self.unit else self.heading

    def show(self, value: float, signed: bool = False) -> str:
        return f"{value * self.scale:{'+' if signed else ''}z.{self.digits}f}"


AGAINST_CLEAN = {
    "snr": Score("SNR", "dB", 1, "The clean signal's power over the error's."),
    "seg_snr": Score("Segmental SNR", "dB", 1, "The mean SNR of 32 ms frames."),
    "si_sdr": Score("SI-SDR", "dB", 1, "SNR that forgives a change of level."),
    "lsd": Score("Spectral distance", "dB", 1, "How far the spectra differ. Lower is better."),
    "stoi": Score("Intelligibility", "STOI, 0–1", 3, "Predicts how many words are understood."),
    "estoi": Score("Intelligibility", "ESTOI, 0–1", 3, "The same, for fluctuating noise."),
    "pesq_wb": Score("Quality", "PESQ, 1–4.6", 2, "Predicts listeners' ratings, up to 8 kHz."),
    "pesq_nb": Score("Telephone quality", "PESQ, 1–4.5", 2, "The same, in the telephone band."),
    "treble_snr": Score("Treble SNR", "dB", 1, "SNR from 8 to 16 kHz, which PESQ does not hear."),
}
DNSMOS = {
    "dnsmos_ovrl": Score("Overall quality", "DNSMOS, 1–5", 2, "Good speech scores 3 or more."),
    "dnsmos_sig": Score("Voice quality", "DNSMOS, 1–5", 2, "Falls when the voice is distorted."),
    "dnsmos_bak": Score("Background", "DNSMOS, 1–5", 2, "Falls when noise intrudes."),
}
ALONE = DNSMOS | {
    "speech_share": Score("Speech", "% of time", 0, "How much of the time someone speaks.", 100),
    "music_share": Score("Music", "% of time", 0, "How much is programme music.", 100),
    "clipped_share": Score("Clipped", "% of samples", 2, "Samples piled at a ceiling.", 100),
    "bandwidth": Score("Bandwidth", "kHz", 1, "The highest frequency with content.", 1e-3),
    "lufs": Score("Loudness", "LUFS", 1, "Integrated loudness. Podcasts aim for −16."),
    "true_peak": Score("True peak", "dBTP", 1, "The highest peak, between samples too."),
    "seconds": Score("Length", "s", 1, "How long the recording is."),
    "rate": Score("Sample rate", "Hz", 0, "Samples in a second."),
    "channels": Score("Channels", "", 0, "1 is mono, and 2 is stereo."),
}
LEVELS = {
    "speech_level": Score("Speech level", "dBFS", 1, "The level of the speech alone."),
    "noise_floor": Score("Noise floor", "dBFS", 1, "The level of the quietest tenth."),
    "estimated_snr": Score("Estimated SNR", "dB", 1, "The speech's power over the noise's."),
}
SCORES = AGAINST_CLEAN | ALONE | LEVELS


def keys(has_clean: bool, has_noisy: bool) -> list[str]:
    plain = AGAINST_CLEAN | ALONE if has_clean else ALONE | LEVELS
    suffixes = ("", "_noisy", "_gain") if has_noisy else ("",)
    return [key + suffix for suffix in suffixes for key in plain]
