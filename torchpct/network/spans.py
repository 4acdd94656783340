"""An uplink whose stations have no more antennas than the signals that they hear can span."""

from dataclasses import replace

import torch

from torchpct.network.system import System


def narrowed(system: System) -> System:
    """A system in which all beams have the same SINRs, with at most BM receive antennas. For detached ones.

    A station hears [H_1 … H_B] = QR in white noise, so Qᴴy holds all that y does. With clusters, each
    user gets a station of its own. Other systems are returned as they are.
    """
    if system.stations is None:
        return system
    *_, users, receive, antennas = system.channel.shape
    listening = receive if system.apertures is None else int(system.apertures.sum(-1).max())
    if listening <= users * antennas:
        return system
    heard = system.channel.transpose(3, 4).flatten(4)
    if system.apertures is None:
        factor = torch.linalg.qr(heard, mode="r").R
    else:
        own = system.stations[:, None, :, None]
        factors = (
            torch.linalg.qr(
                heard.take_along_dim(station[..., None], 2) * mask[:, None, :, :, None], mode="r"
            ).R
            for station, mask in zip(own.split(1, 2), system.apertures.split(1, 1), strict=True)
        )
        factor = torch.cat(list(factors), 2)
        error = None if system.error is None else system.error.take_along_dim(own, 2)
        system = replace(system, stations=system.serving, apertures=None, error=error)
    return replace(system, coupling=factor.unflatten(4, (users, antennas)).transpose(3, 4).contiguous())
