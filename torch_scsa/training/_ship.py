"""Put the latest checkpoint under a folder of runs into the package: the end of `make weights`."""

import sys
from pathlib import Path

import torch

from torch_scsa import SCSAConvNet, load_checkpoint, nn
from torch_scsa.training._runs import last_checkpoint

if __name__ == "__main__":
    path = last_checkpoint(Path(sys.argv[1]))
    net = None if path is None else load_checkpoint(path)
    if not isinstance(net, SCSAConvNet):
        raise SystemExit(f"{sys.argv[1]} holds no checkpoint of a SCSAConvNet")
    # Half precision halves the file.
    weights = {name: value.detach().half() for name, value in net.learned.items()}
    torch.save(weights, Path(nn.__file__).with_name("convnet.pt"))
