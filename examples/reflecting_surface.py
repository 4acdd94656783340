"""The solver as a layer: learn the phases of a reflecting surface from the cell-edge rate.

A base station reaches its users directly, and through a surface whose elements each shift the phase of what
they reflect: H = direct + from_surface · diag(exp(iθ)) · to_surface. Each training step solves for the
beamformers on H, and back-propagates the utility through the solver to θ.

Run `python examples/reflecting_surface.py`.
"""

import torch

import torchpct

USERS, ANTENNAS, ELEMENTS = 6, 4, 32


def main(steps: int = 60) -> tuple[float, float]:
    """Print and return the converged cell-edge rate before and after learning."""
    generator = torch.Generator().manual_seed(0)

    def fading(*shape: int) -> torch.Tensor:
        return torch.randn(shape, dtype=torch.complex128, generator=generator)

    blocked = torch.tensor([1, 1, 1, 1, 0.1, 0.1])[:, None]  # two users stand behind a building
    direct = blocked * fading(USERS, ANTENNAS)
    from_surface, to_surface = 0.08 * fading(USERS, ELEMENTS), fading(ELEMENTS, ANTENNAS)
    phases = torch.zeros(ELEMENTS, dtype=torch.float64, requires_grad=True)
    utility = torchpct.SLqP(count=2)

    def edge_rate(method: str, iterations: int | None = None) -> torch.Tensor:
        channel = direct + (from_surface * torch.exp(1j * phases)) @ to_surface
        network = torchpct.Network(channel[None, :, None, None], noise_power=1.0, max_power=2.0)
        return torchpct.solve(network, utility, method, iterations=iterations).utility.sum()

    with torch.no_grad():
        before = edge_rate("auto").item()
    optimiser = torch.optim.Adam([phases], lr=0.2)
    for step in range(steps):
        rate = edge_rate("mqft", iterations=5)
        optimiser.zero_grad()
        (-rate).backward()
        optimiser.step()
        if step % 10 == 0:
            print(f"step {step:3}  {rate:.3f} bit/s/Hz after five MQFT iterations")
    with torch.no_grad():
        after = edge_rate("auto").item()
    print(f"{utility} at convergence: {before:.3f} bit/s/Hz with equal phases, {after:.3f} with learned ones")
    return before, after


if __name__ == "__main__":
    main()
