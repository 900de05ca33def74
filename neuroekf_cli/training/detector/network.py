"""The detectors. Each gives a row for each step: see `scene.detector` for its columns."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, relu, silu

from neuroekf_cli.scene.bands import BANDS, FRAMES_PER_STEP, PLANES
from neuroekf_cli.scene.live import LIVE_PLANES
from neuroekf_cli.training.layers import normalised, quiet

WIDTH, _HEADS = 96, 4
_FULLEST_CELL = 20  # A stream outlasts any scene in training, and a cell could add up without end.


def _outputs(decoded: Tensor) -> Tensor:
    """Four logits, and the logarithms of four shares of the power."""
    classes, shares = (2 * decoded.float()).split([4, 4], -1)
    return torch.cat([classes, shares.log_softmax(-1)], -1)


class Front(nn.Module):
    """What each step sounds like: (frames, batch, PLANES, BANDS) to (steps, batch, WIDTH)."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(PLANES, 16, (4, 5), (FRAMES_PER_STEP, 2), (1, 2)),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3, (1, 2), 1),
            nn.ReLU(),
            nn.Conv2d(32, 48, 3, (1, 2), 1),
            nn.ReLU(),
            nn.Conv2d(48, 64, 3, (1, 2), 1),
            nn.ReLU(),
        )
        for layer in self.layers:
            if isinstance(layer, nn.Conv2d):
                nn.init.kaiming_normal_(layer.weight)
        self.gather = nn.Linear(64 * BANDS // 16, WIDTH)

    def forward(self, features: Tensor) -> Tensor:
        planes = features.permute(1, 2, 0, 3).contiguous(memory_format=torch.channels_last)
        return normalised(self.gather(self.layers(planes).permute(2, 0, 3, 1).flatten(2)))


class _Attention(nn.Module):
    """Each step looks for its like, and so learns whether its sound also lies under the talk."""

    def __init__(self) -> None:
        super().__init__()
        self.query, self.key, self.value = (nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(3))
        self.inner, self.out = nn.Linear(2 * WIDTH, 2 * WIDTH), quiet(2 * WIDTH, WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        steps, batch, _ = x.shape
        own = normalised(x)
        query, key, value = (
            layer(rows).reshape(-1, batch * _HEADS, WIDTH // _HEADS).transpose(0, 1)
            for layer, rows in ((self.query, own), (self.key, own[::3]), (self.value, own[::3]))
        )
        weights = (query @ key.transpose(1, 2) * (WIDTH // _HEADS) ** -0.5).softmax(-1)
        found = (weights @ value).transpose(0, 1).reshape(steps, batch, WIDTH)
        return x + self.out(silu(self.inner(torch.cat([own, found], -1))))


def _against_the_talk(levels: Tensor, first_guess: Tensor) -> Tensor:
    """Each step's level over that of the words, and over what lies under the words.

    A laugh is about as loud as the talk, and far louder than what is heard under it. A dog is
    as loud in the pauses as under the talk. Attention could learn that, but only very slowly.
    """
    power = torch.exp(3 * (levels - 1)).mean(-1, keepdim=True)
    spoken, share = first_guess[..., :1].sigmoid() ** 2, first_guess[..., 4:5].exp()
    talk = spoken.sum(0, keepdim=True) + 1e-3
    under = power * (1 - share).clamp(min=1e-4)

    def usual(powers: Tensor, order: float) -> Tensor:
        """The logarithm of their mean of that order, while someone speaks."""
        return (
            torch.log((spoken * (powers + 1e-9) ** order).sum(0, keepdim=True) / talk + 1e-9)
            / order
        )

    lasting = avg_pool1d(under.permute(1, 2, 0), 25, 1, 12).permute(2, 0, 1)
    references = torch.cat([usual(power * share, 1), *(usual(under, p) for p in (0.25, 1, 2))], -1)
    over = [torch.log(own + 1e-9) - references for own in (under, lasting)]
    enough = (talk / 20).tanh()
    return torch.cat([*over, torch.ones_like(power)], -1).clamp(-6, 6) / 2 * enough


class Context(nn.Module):
    """What each step is, given all in view. It takes the front's rows, each with its levels.

    It gives its outputs, and then the first guess that they rest on.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sound, self.level = nn.Linear(WIDTH, WIDTH), nn.Linear(FRAMES_PER_STEP, WIDTH)
        self.early, self.late = (nn.LSTM(WIDTH, WIDTH // 2, bidirectional=True) for _ in range(2))
        self.guess = nn.Sequential(
            nn.Linear(WIDTH, WIDTH // 2), nn.ReLU(), nn.Linear(WIDTH // 2, 8)
        )
        self.compare = nn.Sequential(
            nn.Linear(9, WIDTH // 2), nn.SiLU(), nn.Linear(WIDTH // 2, WIDTH)
        )
        self.attention = nn.Sequential(_Attention())
        self.merge, self.decode = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 8)

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        x = silu(self.sound(rows[..., :WIDTH]) + self.level(rows[..., WIDTH:]))
        x = x + self.early(normalised(x))[0]
        first_guess = _outputs(self.guess(normalised(x)))
        compared = _against_the_talk(rows[..., WIDTH:].float(), first_guess.detach())
        x = self.attention(x + 2 * self.compare(compared))
        x = x + self.late(normalised(x))[0]
        return _outputs(self.decode(relu(self.merge(x)))), first_guess


class Detector(nn.Module):
    """In two graphs, since the context's views overlap and the front's need not."""

    def __init__(self) -> None:
        super().__init__()
        self.front, self.context = Front(), Context()

    def forward(self, features: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        return self.context(torch.cat([self.front(features), levels], -1))


class LiveDetector(nn.Module):
    """It takes `scene.live.LiveFeatures`. Given a state, it gives the next one too."""

    def __init__(self) -> None:
        super().__init__()
        self.front = nn.Sequential()
        for inputs, outputs, size in (
            (LIVE_PLANES - 1, 24, 5),
            (24, 32, 3),
            (32, 48, 3),
            (48, 64, 3),
        ):
            layer = nn.Conv2d(inputs, outputs, (1, size), (1, 2), (0, size // 2))
            nn.init.kaiming_normal_(layer.weight)
            self.front.extend([layer, nn.ReLU()])
        self.gather, self.level = (
            nn.Linear(64 * BANDS // 16, WIDTH),
            nn.Linear(FRAMES_PER_STEP, WIDTH),
        )
        self.memories = nn.ModuleList(nn.LSTM(WIDTH, WIDTH) for _ in range(2))
        self.merge, self.decode = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 8)

    @staticmethod
    def first_state() -> dict[str, Tensor]:
        return {f"{part}{layer}": torch.zeros(1, 1, WIDTH) for layer in range(2) for part in "hc"}

    def forward(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        planes = (
            features[:, :, :-1].permute(1, 2, 0, 3).contiguous(memory_format=torch.channels_last)
        )
        sound = normalised(self.gather(self.front(planes).permute(2, 0, 3, 1).flatten(2)))
        x, carried = sound + self.level(features[:, :, -1, :FRAMES_PER_STEP]), []
        for layer, memory in enumerate(self.memories):
            remembered, (h, c) = memory(normalised(x), state[2 * layer : 2 * layer + 2] or None)
            x = x + 2 * remembered
            carried += [h, c.clamp(-_FULLEST_CELL, _FULLEST_CELL)]
        outputs = _outputs(self.decode(relu(self.merge(x))))
        return (outputs, *carried) if state else (outputs,)
