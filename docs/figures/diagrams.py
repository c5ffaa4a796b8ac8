"""Draw the two block diagrams of the theory page."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.patches import FancyBboxPatch

HERE = Path(__file__).resolve().parent
PAPERS, OURS, PLANT = "#dbe9f6", "#fde3c4", "#e6e6e6"
WIDTH, HEIGHT = 2.0, 0.9


def draw(name, blocks, wires):
    """A block is (x, y, text, colour). A wire is its label, that label's place, and its corners."""
    figure, axis = plt.subplots(figsize=(10, 4.2), layout="constrained")
    for x, y, text, colour in blocks:
        corner = x - WIDTH / 2, y - HEIGHT / 2
        axis.add_patch(FancyBboxPatch(corner, WIDTH, HEIGHT, "round,pad=0.02", fc=colour))
        axis.text(x, y, text, ha="center", va="center")
    for label, place, *corners in wires:
        axis.plot(*zip(*corners, strict=True), "k", lw=1)
        arrow = {"arrowstyle": "-|>", "color": "k", "shrinkA": 0, "shrinkB": 0}
        axis.annotate("", corners[-1], corners[-2], arrowprops=arrow)
        axis.text(*place, label, ha="center", va="bottom")
    axis.set(xlim=(-1.9, 11.2), ylim=(-2.7, 2.7), aspect="equal")
    axis.set_axis_off()
    figure.savefig(HERE / f"{name}.png", dpi=90)
    plt.close(figure)


def algorithm_1():
    blocks = [
        (0, 0, "Noise estimate\n(5)", PAPERS),
        (3, 0, "Prediction\n(6), (7)", PAPERS),
        (6, 0, "Gradient step\n(8)", PAPERS),
        (9, 0, "Correction\n(9) to (11)", PAPERS),
        (4.5, -2, "Plant", PLANT),
    ]
    wires = [
        (r"$\tilde y - \hat e$", (1.5, 0.05), (1, 0), (2, 0)),
        (r"$\hat z^\mu$", (4.5, 0.05), (4, 0), (5, 0)),
        ("$z^s$", (7.5, 0.05), (7, 0), (8, 0)),
        (r"$\alpha$", (7.5, -0.95), (3, -0.47), (3, -1), (9, -1), (9, -0.47)),
        ("last cost $L$", (6, 1.15), (6, 1.1), (6, 0.47)),
        (r"$\alpha + \beta$, a sample later", (6, 2.05), (9, 0.47), (9, 2), (0, 2), (0, 0.47)),
        ("", (0, 0), (3, 2), (3, 0.47)),
        ("input $u$", (8, -1.95), (10, 0), (10.7, 0), (10.7, -2), (5.5, -2)),
        (r"reading $\tilde y$", (1, -1.95), (3.5, -2), (-1.6, -2), (-1.6, 0), (-1, 0)),
    ]
    draw("algorithm_1", blocks, wires)


def extensions():
    blocks = [
        (0, 2, "Fit of a noisy log,\nand tuning", OURS),
        (0, 0, "Estimator of the\nstate and loads", OURS),
        (3, 0, "Target: best\nsteady state", PAPERS),
        (6, 0, "Plan: a QP\nwithin limits", PAPERS),
        (9, 0, "Feedback, and\nhard limits", OURS),
        (4.5, 2, "Cost, limits\nand preview", OURS),
        (9, 2, "Supervision,\nadaptation", OURS),
        (4.5, -2, "Plant", PLANT),
    ]
    wires = [
        ("once", (0.4, 0.9), (0, 1.53), (0, 0.47)),
        ("loads", (1.5, 0.05), (1, 0), (2, 0)),
        ("$z^s$", (4.5, 0.05), (4, 0), (5, 0)),
        ("", (0, 0), (7, 0), (8, 0)),
        ("", (0, 0), (3.5, 2), (3, 2), (3, 0.47)),
        ("", (0, 0), (5.5, 2), (6, 2), (6, 0.47)),
        ("fallback", (9.55, 0.9), (9, 1.53), (9, 0.47)),
        ("estimated state", (4.5, -0.95), (0, -0.47), (0, -1), (9, -1), (9, -0.47)),
        ("input $u$", (8, -1.95), (10, 0), (10.7, 0), (10.7, -2), (5.5, -2)),
        (r"reading $\tilde y$", (1, -1.95), (3.5, -2), (-1.6, -2), (-1.6, 0), (-1, 0)),
    ]
    draw("extensions", blocks, wires)


if __name__ == "__main__":
    plt.switch_backend("Agg")
    algorithm_1()
    extensions()
