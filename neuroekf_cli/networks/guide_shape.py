"""The guide network's dimensions, shared by its PyTorch and its Numba form."""

BINS = 256  # Up to 8 kHz, 31.25 Hz apart.
ROW_GROUPS = ((1, 64), (2, 32), (4, 32))  # (bins in a row, rows): harmonics matter most low down.
ROWS = 128
PATCH = 4  # Rows in a band.
BANDS = ROWS // PATCH
FEATURES = 5
OUTPUTS = 4  # For each row: mask offset, mask slope, log q, log r.
FINE = 48  # Channels at the frame rate.
WIDTH = 96  # Channels in the trunk, which runs at half the frame rate.
HIDDEN = 128  # Units inside a convolution layer.
SQUEEZED = 16  # Channels a band hands to the full-band layer.
WIDE = 192  # Channels of the full-band layer.
TRUNK = ("conv", "time", "freq", "full", "time", "conv")

COMPRESSION = 0.3  # The filter works on magnitude to this power.
POWER_FLOOR = 1e-8  # Relative to the window's mean power.
MASK_CEILING = 1.02  # Above 1, so that the sigmoid can leave clean speech alone.
LOG_VARIANCE_RANGE = (-9.0, 3.0)
ORDER = 5  # Inputs, and tanh units, of the NAR model. The smoothing lag is one less.
