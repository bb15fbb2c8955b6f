"""A user's network. Stored files hold its name and its digest, so never edit it."""

from torch import nn

import agents


class Gated(agents.Network):
    def __init__(self, sizes, width=8):
        super().__init__(sizes, width)
        self.gate = nn.Linear(width, width)

    def encode(self, users):
        codes = super().encode(users)
        return codes * self.gate(codes.mean(dim=1, keepdim=True)).sigmoid()
