"""Where training runs."""

from __future__ import annotations

import torch

from neuroekf_cli.errors import NeuroEKFError


def chosen_device(name: str) -> str:
    present = torch.accelerator.current_accelerator(check_available=True)
    count = torch.accelerator.device_count() if present else 0
    known = ["cpu", *([present.type] if present else [])]
    known += [f"{known[-1]}:{index}" for index in range(count)]
    if name == "auto":
        return known[1 if present else 0]
    if name not in known:
        raise NeuroEKFError(
            f"--device {name}: PyTorch finds no such device here. Choose {' or '.join(known)}."
        )
    return name
