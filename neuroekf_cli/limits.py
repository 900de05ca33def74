"""Sizes past which input is refused, before anything large is allocated."""

from numbers import Integral, Real

from neuroekf_cli.errors import NeuroEKFError, SettingError, flag

MIN_RATE, MAX_RATE = 8000, 192000
MAX_CHANNELS = 64
MAX_TRACKS = 32
MAX_JINGLE_SECONDS = 600
MAX_SAMPLE = 1e15  # Larger values are damage, and their squares would overflow single precision.
MAX_ORDER = 64
MAX_HIDDEN = 64
MAX_DIRECT_HIDDEN = 1024
MAX_WEIGHTS = 1000  # Of a NAR model: its trainers and filters are quadratic in this.
MAX_LAG_MS = 64.0
MAX_TAPS = 65536
MAX_RLS_TAPS = 2048
MAX_DELAY = 1_000_000
MAX_STATES = 64
MAX_NAMED_COLUMNS = 256  # Of `kalman`'s named models, which take each column by itself.
MAX_JOBS = 256
MAX_MODEL_BYTES = 64 << 20
MAX_TEXT_BYTES = 64 << 20
MAX_LOADED_SAMPLES = 100_000_000  # For the commands that hold a whole signal in memory.


def check_whole(name: str, value: object, low: int, high: int) -> None:
    """None passes."""
    if value is not None and not (isinstance(value, Integral) and low <= int(value) <= high):
        raise SettingError(
            f"{flag(name)} must be a whole number from {low} to {high}, not {value}."
        )


def check_number(name: str, value: object, low: float, high: float) -> None:
    """None passes."""
    if value is not None and not (isinstance(value, Real) and low <= float(value) <= high):
        raise SettingError(f"{flag(name)} must be a number from {low:g} to {high:g}, not {value}.")


def check_peak(peak: float) -> None:
    """For the filters that square a signal in its own unit."""
    if 0 < peak < 1e-100:
        raise NeuroEKFError("values that are all under 1e-100 are too small. Use a smaller unit.")


def check_tracks(count: int) -> None:
    if count > MAX_TRACKS:
        raise NeuroEKFError(
            f"{count} tracks are over the limit of {MAX_TRACKS}. Mix them in groups first."
        )


def check_audio(rate: float, channels: int) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise NeuroEKFError(
            f"a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz. Resample it first."
        )
    if not 1 <= channels <= MAX_CHANNELS:
        raise NeuroEKFError(
            f"{channels} channels is outside 1 to {MAX_CHANNELS}. Split the recording first."
        )
